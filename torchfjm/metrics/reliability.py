"""Calibration: whether events happen as often as they were forecast."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.metrics.inputs import as_forecasts, check_positive_integer, check_probabilities
from torchfjm.metrics.survival import incidence


class Calibration(NamedTuple):
    """The table that `calibration` gives. Every field is (group), from the lowest risks upwards.

    Args:
        n: The number of subjects in the group.
        predicted: Their mean forecast risk.
        observed: Their Aalen-Johansen `incidence` at the end of the window.
        lower: Its lower limit.
        upper: Its upper limit.

    Examples:
        >>> duration, event, risk = [1, 2, 6, 7], [1, 1, 0, 0], [0.9, 0.3, 0.4, 0.1]
        >>> table = torchfjm.metrics.calibration(duration, event, risk, 0, 5, groups=2)
        >>> pd.DataFrame(table._asdict()).round(2)
           n  predicted  observed  lower  upper
        0  2       0.20       0.5   0.09   0.99
        1  2       0.65       0.5   0.09   0.99
    """

    n: np.ndarray
    predicted: np.ndarray
    observed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def calibration(
    duration: ArrayLike,
    event: ArrayLike,
    risk: ArrayLike,
    landmark: float,
    horizon: float,
    cause: int = 1,
    groups: int = 5,
    weights: ArrayLike | None = None,
    level: float = 0.95,
) -> Calibration:
    """The forecast risk against the observed risk in a window, in groups by quantile of risk.

    Args:
        duration: Each subject's time of the event or of censoring: (subject).
        event: 0 for censoring, or else the number of the cause, from 1: (subject).
        risk: Each subject's forecast probability of that cause within the window: (subject).
        landmark: The start of the window. Only subjects who are followed past it are used, so the
            others' risks may be NaN.
        horizon: The length of the window, which is (landmark, landmark + horizon].
        cause: The number of the cause that was forecast.
        groups: The number of groups. Equal risks stay in one group, so that the order of the rows
            cannot matter, and there may then be fewer.
        weights: Each subject's sampling weight, by default 1: (subject).
        level: The coverage of the limits.

    Returns:
        A `Calibration`, whose fields `n`, `predicted`, `observed`, `lower` and `upper` are each
        (group).

    Examples:
        >>> duration, event, risk = [1, 2, 6, 7], [1, 1, 0, 0], [0.9, 0.3, 0.4, 0.1]
        >>> table = torchfjm.metrics.calibration(duration, event, risk, 0, 5, groups=2)
        >>> table.predicted, table.observed
        (array([0.2 , 0.65]), array([0.5, 0.5]))
    """
    check_positive_integer("cause", cause)
    check_positive_integer("groups", groups)
    duration, event, risk, end, weights = as_forecasts(
        duration, event, risk, landmark, horizon, weights
    )
    check_probabilities(risk)
    group = groups * np.searchsorted(np.sort(risk), risk, "left") // len(risk)
    members = [group == label for label in np.unique(group)]
    observed = [
        incidence(duration[each], event[each], end, cause, None, weights[each], level)
        for each in members
    ]
    return Calibration(
        np.array([each.sum() for each in members], dtype=np.int64),
        np.array([np.average(risk[each], weights=weights[each]) for each in members]),
        *np.reshape(observed, (-1, 3)).T,
    )
