"""Intervals from resampling the subjects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfjm.metrics.inputs import check_positive_integer

MOST_UNDEFINED = 0.1
"""With a larger share of NaN resamples, the rest are too selected to give an interval."""


class Interval(NamedTuple):
    lower: float
    upper: float


def bootstrap_interval(
    statistic: Callable[[np.ndarray], float], n_subjects: int, resamples: int = 200, seed: int = 0
) -> Interval:
    """Percentile 95% limits of `statistic(indices)`, over subjects drawn with replacement.

    Resamples that give NaN are ignored; if over a tenth do, both limits are NaN.
    """
    check_positive_integer("n_subjects", n_subjects)
    check_positive_integer("resamples", resamples)
    return percentile_limits(resample(statistic, n_subjects, resamples, seed))


def resample(
    statistic: Callable[[np.ndarray], float], n_subjects: int, resamples: int, seed: int
) -> np.ndarray:
    """Its value in each resample. One seed gives the same subjects to every statistic."""
    rng = np.random.default_rng(seed)
    draws = [statistic(rng.integers(n_subjects, size=n_subjects)) for _ in range(resamples)]
    return np.array(draws, float)


def percentile_limits(draws: np.ndarray) -> Interval:
    if not len(draws) or np.isnan(draws).mean() > MOST_UNDEFINED:
        return Interval(float("nan"), float("nan"))
    return Interval(*np.nanquantile(draws, [0.025, 0.975]).tolist())
