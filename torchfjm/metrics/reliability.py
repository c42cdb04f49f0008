"""Calibration: whether events happen as often as they were forecast."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.metrics.inputs import as_forecasts, check_positive_integer, check_probabilities
from torchfjm.metrics.survival import incidence


class Calibration(NamedTuple):
    """Every field is (group), from the lowest risks to the highest."""

    n: np.ndarray
    predicted: np.ndarray
    """The mean risk."""
    observed: np.ndarray
    """The `incidence` at the end of the window, with its 95% limits in `lower` and `upper`."""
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
) -> Calibration:
    """Forecast against observed risk in (landmark, landmark + horizon], by quantile of risk.

    It uses the subjects with duration > landmark. Equal risks stay in one group, so that the order
    of the rows cannot matter; there may then be fewer than `groups`.
    """
    check_positive_integer("cause", cause)
    check_positive_integer("groups", groups)
    duration, event, risk, end = as_forecasts(duration, event, risk, landmark, horizon)
    check_probabilities(risk)
    group = groups * np.searchsorted(np.sort(risk), risk, "left") // len(risk)
    members = [group == label for label in np.unique(group)]
    observed = [incidence(duration[each], event[each], end, cause) for each in members]
    return Calibration(
        np.array([each.sum() for each in members], dtype=np.int64),
        np.array([risk[each].mean() for each in members]),
        *np.reshape(observed, (-1, 3)).T,
    )
