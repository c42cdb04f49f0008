"""Intervals from resampling the subjects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfjm.levels import tail
from torchfjm.metrics.inputs import check_positive_integer

MOST_UNDEFINED = 0.1
"""With a larger share of NaN resamples, the rest are too selected to give an interval."""


class Interval(NamedTuple):
    """The limits that `bootstrap_interval` gives.

    Args:
        lower: The lower percentile of the resampled statistic.
        upper: Its upper percentile.

    Examples:
        >>> torchfjm.metrics.bootstrap_interval(lambda rows: len(rows), n_subjects=10)
        Interval(lower=10.0, upper=10.0)
    """

    lower: float
    upper: float


def bootstrap_interval(
    statistic: Callable[[np.ndarray], float],
    n_subjects: int,
    resamples: int = 200,
    seed: int = 0,
    level: float = 0.95,
) -> Interval:
    """An interval for any statistic, by the percentile bootstrap over subjects.

    Args:
        statistic: A function from the positions of the resampled subjects, which may repeat, to a
            number.
        n_subjects: The number of subjects to draw from, with replacement.
        resamples: The number of resamples.
        seed: The seed of the resampling. One seed gives the same subjects to every statistic.
        level: The coverage of the limits.

    Returns:
        The `lower` and `upper` limits. Resamples that give NaN are ignored, but if over a tenth do,
        both limits are NaN.

    Examples:
        >>> age = cohort.covariates[:, 0]
        >>> limits = torchfjm.metrics.bootstrap_interval(lambda rows: age[rows].mean(), len(age))
        >>> round(limits.lower), round(limits.upper)
        (49, 51)
    """
    check_positive_integer("n_subjects", n_subjects)
    check_positive_integer("resamples", resamples)
    return percentile_limits(resample(statistic, n_subjects, resamples, seed), level)


def resample(
    statistic: Callable[[np.ndarray], float], n_subjects: int, resamples: int, seed: int
) -> np.ndarray:
    """Its value in each resample. One seed gives the same subjects to every statistic."""
    rng = np.random.default_rng(seed)
    draws = [statistic(rng.integers(n_subjects, size=n_subjects)) for _ in range(resamples)]
    return np.array(draws, float)


def percentile_limits(draws: np.ndarray, level: float = 0.95) -> Interval:
    if not len(draws) or np.isnan(draws).mean() > MOST_UNDEFINED:
        return Interval(float("nan"), float("nan"))
    return Interval(*np.nanquantile(draws, [tail(level), 1 - tail(level)]).tolist())
