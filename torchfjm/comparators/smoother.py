"""Penalised least squares, smoothed as far as leaving out whole subjects supports."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

SMOOTHING = np.logspace(0, -8, 17)
"""The candidates for λ, smoothest first, as multiples of the mean diagonal of X'X."""
FLATTENING, RIDGE = 1e-6, 1e-8
"""The weights of a penalty on the slope, and of a ridge.

They are too weak to move what the data determine. They make the rest flat, and then small.
"""
TIE = 1e-6
"""Criteria this close, relatively, count as equal."""


class Roughness(NamedTuple):
    """Quadratic forms (coefficient, coefficient) for the integrated squared derivatives."""

    slope: np.ndarray
    curvature: np.ndarray


def smooth(
    normal: np.ndarray,
    right: np.ndarray,
    roughness: Roughness,
    gradients: Callable[[np.ndarray], Iterable[np.ndarray]],
) -> np.ndarray:
    """The θ that minimises |y - Xθ|² + λ θ'Sθ, from `normal` = X'X and `right` = X'y.

    λ minimises Li, Xiao and Luo's approximation to leave-one-subject-out cross-validation,

        |y - Xθ|² + 2 Σᵢ gᵢ' (X'X + λS)⁻¹ gᵢ,   gᵢ = Xᵢ'(yᵢ - Xᵢθ).

    `gradients` maps θ (candidate, coefficient) to chunks of g (candidate, subject, coefficient).
    """
    axes, gains = _inverses(normal, roughness)
    candidates = gains * (right @ axes) @ axes.T
    misfit = np.sum(candidates * (candidates @ normal - 2 * right), axis=1)
    optimism = sum(np.sum((chunk @ axes) ** 2, axis=1) for chunk in gradients(candidates))
    criterion = misfit + 2 * np.sum(gains * optimism, axis=1)
    # With few distinct times every λ fits alike, and rounding must not be what chooses.
    best = criterion <= criterion.min() + TIE * np.abs(criterion.min())
    return candidates[best.argmax()]


def _inverses(normal: np.ndarray, roughness: Roughness) -> tuple[np.ndarray, np.ndarray]:
    """V and d (candidate, coefficient), such that (X'X + λS)⁻¹ = V diag(d) V' for every λ."""
    size = normal.diagonal().mean()
    settled = normal + size * (FLATTENING * roughness.slope + RIDGE * np.eye(len(normal)))
    # X'X alone is often singular, so diagonalise against the sum at a middling λ.
    middle = np.median(SMOOTHING)
    penalty = size * middle * roughness.curvature
    share, axes = eigh(penalty, settled + penalty)
    share = share.clip(0, 1)
    return axes, 1 / (1 - share + SMOOTHING[:, None] / middle * share)
