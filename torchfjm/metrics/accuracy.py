"""The AUC and Brier score of forecasts for the window (landmark, landmark + horizon].

Both use the subjects with duration > landmark. `event` is 0 for censored, or else the cause.
A case has the event of `cause` in the window; a control is event-free at its end, or has a
competing event in it. Those censored in the window are neither, and the others stand in for them
with weight 1 / G(min(duration, end)), where G is the Kaplan-Meier curve of censoring. As in
scikit-survival, G(t) includes the censorings at t itself.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.metrics.inputs import (
    Forecasts,
    as_forecasts,
    check_positive_integer,
    check_probabilities,
)
from torchfjm.metrics.ranking import TIE
from torchfjm.metrics.survival import uncensored_probability


class Weights(NamedTuple):
    """(subject) Each one's weight as a case and as a control; at most one is not zero."""

    case: np.ndarray
    control: np.ndarray


def auc(
    duration: ArrayLike,
    event: ArrayLike,
    risk: ArrayLike,
    landmark: float,
    horizon: float,
    cause: int = 1,
) -> float:
    """The chance that a case has a higher risk than a control. Equal risks count a half.

    NaN if there is no case, no control, or follow-up ends in censoring within the window.
    """
    forecasts = as_forecasts(duration, event, risk, landmark, horizon)
    weights = _censoring_weights(forecasts, cause)
    if weights is None:
        return float("nan")
    order = np.argsort(forecasts.risk)
    ascending = forecasts.risk[order]
    level = np.append(0, np.cumsum(np.diff(ascending) > TIE))
    cases, controls = (np.bincount(level, weight[order]) for weight in weights)
    return float(cases @ (controls.cumsum() - controls / 2) / (cases.sum() * controls.sum()))


def brier_score(
    duration: ArrayLike,
    event: ArrayLike,
    risk: ArrayLike,
    landmark: float,
    horizon: float,
    cause: int = 1,
) -> float:
    """The mean squared distance of `risk` from 1 for a case, and from 0 for a control.

    NaN if there is no case, no control, or follow-up ends in censoring within the window.
    """
    forecasts = as_forecasts(duration, event, risk, landmark, horizon)
    check_probabilities(forecasts.risk)
    weights = _censoring_weights(forecasts, cause)
    if weights is None:
        return float("nan")
    errors = weights.case * (1 - forecasts.risk) ** 2 + weights.control * forecasts.risk**2
    return float(errors.mean())


def _censoring_weights(forecasts: Forecasts, cause: int) -> Weights | None:
    """None where the window cannot be scored."""
    check_positive_integer("cause", cause)
    duration, event, _, end = forecasts
    case = (duration <= end) & (event == cause)
    control = ~case & ((duration > end) | (event > 0))
    uncensored = uncensored_probability(duration, event, np.minimum(duration, end))
    if not (case.any() and control.any() and uncensored.all()):
        return None
    return Weights(case / uncensored, control / uncensored)
