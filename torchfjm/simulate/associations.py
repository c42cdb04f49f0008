"""What a hazard can see of an outcome's curve: its value, its slope and its average so far."""

from collections.abc import Callable

import numpy as np

Curve = Callable[[np.ndarray], np.ndarray]
"""From times (time) to values (..., time)."""

_STEP = 1e-6  # of the study's length


def value(curve: Curve, times: np.ndarray, end: float) -> np.ndarray:
    return curve(times)


def slope(curve: Curve, times: np.ndarray, end: float) -> np.ndarray:
    """A central difference, kept within the study, since a curve need not be defined outside."""
    before, later = ((times + sign * _STEP * end).clip(0, end) for sign in (-1, 1))
    return (curve(later) - curve(before)) / (later - before)


def average(curve: Curve, times: np.ndarray, end: float) -> np.ndarray:
    """The integral from 0 to t, over t."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    return np.stack([curve(times * (1 + node) / 2) for node in nodes], axis=-1) @ weights / 2


ASSOCIATIONS = {"value": value, "slope": slope, "average": average}
