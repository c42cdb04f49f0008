"""The AUC and Brier score of forecasts for the window (landmark, landmark + horizon].

Both use the subjects with duration > landmark. `event` is 0 for censored, or else the cause.
A case has the event of `cause` in the window; a control is event-free at its end, or has a
competing event in it. One who is censored at the very end is event-free then, and so a control.
Those censored earlier are neither, and the others stand in for them with weight 1 / G(t-), at
t = min(duration, end). G is the Kaplan-Meier curve of censoring. Its left limit is the chance
that a subject's state at t is seen, since a censoring at t hides nothing that happens by t.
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
from torchfjm.metrics.ranking import ranks_among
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
    weights: ArrayLike | None = None,
) -> float:
    """The time-dependent AUC: the chance that a case has a higher risk than a control.

    A case has the event of `cause` in the window. A control is event-free at its end, or has a
    competing event in it. Both are weighted by the inverse probability of censoring, from
    Kaplan-Meier. Equal risks count a half.

    Args:
        duration: Each subject's time of the event or of censoring: (subject).
        event: 0 for censoring, or else the number of the cause, from 1: (subject).
        risk: Any number that is higher for a subject at greater risk in the window: (subject).
        landmark: The start of the window. Only subjects who are followed past it are used, so the
            others' risks may be NaN.
        horizon: The length of the window, which is (landmark, landmark + horizon].
        cause: The number of the cause that was forecast.
        weights: Each subject's sampling weight, by default 1: (subject).

    Returns:
        The AUC, where 0.5 is a coin toss. It is NaN if there is no case or no control, or if
        follow-up ends in censoring before the window does.

    Examples:
        Of the four pairs of a case and a control, three are in the right order.

        >>> duration, event, risk = [1, 2, 6, 7], [1, 1, 0, 0], [0.9, 0.3, 0.4, 0.1]
        >>> torchfjm.metrics.auc(duration, event, risk, landmark=0, horizon=5)
        0.75
    """
    forecasts = as_forecasts(duration, event, risk, landmark, horizon, weights)
    found = censoring_weights(forecasts, cause)
    if isinstance(found, str):
        return float("nan")
    order = np.argsort(forecasts.risk)
    controls, is_case = np.append(0, found.control[order].cumsum()), found.case > 0
    below, not_above = ranks_among(forecasts.risk[order], forecasts.risk[is_case])
    beaten = (controls[below] + controls[not_above]) / 2
    return float(np.average(beaten, weights=found.case[is_case]) / controls[-1])


def brier_score(
    duration: ArrayLike,
    event: ArrayLike,
    risk: ArrayLike,
    landmark: float,
    horizon: float,
    cause: int = 1,
    weights: ArrayLike | None = None,
) -> float:
    """The Brier score: the mean squared distance of the risk from 1 for a case and 0 for a control.

    The cases, the controls and their weights for censoring are those of `auc`.

    Args:
        duration: Each subject's time of the event or of censoring: (subject).
        event: 0 for censoring, or else the number of the cause, from 1: (subject).
        risk: Each subject's forecast probability of that cause within the window: (subject).
        landmark: The start of the window. Only subjects who are followed past it are used, so the
            others' risks may be NaN.
        horizon: The length of the window, which is (landmark, landmark + horizon].
        cause: The number of the cause that was forecast.
        weights: Each subject's sampling weight, by default 1: (subject).

    Returns:
        The score, where lower is better. It is NaN whenever `auc` is.

    Examples:
        >>> duration, event, risk = [1, 2, 6, 7], [1, 1, 0, 0], [0.9, 0.3, 0.4, 0.1]
        >>> round(torchfjm.metrics.brier_score(duration, event, risk, landmark=0, horizon=5), 4)
        0.1675
    """
    forecasts = as_forecasts(duration, event, risk, landmark, horizon, weights)
    check_probabilities(forecasts.risk)
    found = censoring_weights(forecasts, cause)
    if isinstance(found, str):
        return float("nan")
    errors = found.case * (1 - forecasts.risk) ** 2 + found.control * forecasts.risk**2
    return float(errors.sum() / forecasts.weights.sum())


def why_unscored(
    duration: ArrayLike, event: ArrayLike, landmark: float, horizon: float, cause: int = 1
) -> str | None:
    """Why `auc` and `brier_score` are NaN for this window, as a clause, or None if they are not."""
    forecasts = as_forecasts(duration, event, np.zeros(np.shape(duration)), landmark, horizon)
    weights = censoring_weights(forecasts, cause)
    return weights if isinstance(weights, str) else None


def censoring_weights(forecasts: Forecasts, cause: int) -> Weights | str:
    """The weights, or else the reason why the window cannot be scored."""
    check_positive_integer("cause", cause)
    duration, event, _, end, sampling = forecasts
    case = (duration <= end) & (event == cause)
    control = ~case & ((duration >= end) | (event > 0))
    if not case.any():
        return "nobody at risk has the event in it"
    uncensored = uncensored_probability(
        duration, event, np.append(np.minimum(duration, end), end), sampling
    )
    if not uncensored[-1]:
        return f"follow-up ends at {duration.max():.10g}, before the window does"
    if not control.any():
        return "everybody who is followed through it has the event, so there is no control"
    return Weights(*(x * sampling / uncensored[:-1] for x in (case, control)))
