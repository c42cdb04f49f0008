"""From the outcomes' covariances to the shared and the specific one (appendix A)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse.csgraph import connected_components

from torchfjm.comparators.marginal import Marginal
from torchfjm.errors import InputError


class Decomposition(NamedTuple):
    """C_jk = β_j β_k C₀ + [j = k] β_j² C₁, on the standardised scale."""

    scale: np.ndarray
    """(outcome) β, with β₁ = 1."""
    shared: np.ndarray
    """(basis, basis) C₀"""
    specific: np.ndarray
    """(basis, basis) C₁"""


def decompose(marginal: Marginal) -> Decomposition:
    """Least squares over the observed pairs of outcomes, with negative eigenvalues dropped.

    The appendix finds each β by regression on the first outcome's covariances, so its answer
    depends on which comes first. Here β minimises the misfit of all the surfaces at once, which
    solves the same equations, for two outcomes or more. With one outcome everything is shared.
    """
    covariance, own = np.nan_to_num(marginal.covariance), np.eye(len(marginal.mean), dtype=bool)
    if len(own) == 1:
        shared = positive_part(covariance[0, 0])
        return Decomposition(np.ones(1), shared, np.zeros_like(shared))
    cross = marginal.observed & ~own
    _check_linked(cross)

    def misfit(scale: np.ndarray) -> np.ndarray:
        residuals = [_regress(covariance, scale, pairs).residuals for pairs in (cross, own)]
        # The surfaces fix β only up to a factor; the last term picks one that favours no outcome.
        return np.append(np.concatenate(residuals), scale @ scale - 1)

    scale = least_squares(misfit, _rough_scale(covariance), ftol=1e-14, gtol=1e-14).x
    scale = scale / scale[0]
    shared = positive_part(_regress(covariance, scale, cross).surface)
    specific = positive_part(_regress(covariance, scale, own).surface - shared)
    return Decomposition(scale, shared, specific)


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """The nearest positive semi-definite matrix to a symmetric one."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(min=0) @ vectors.T


class _Regression(NamedTuple):
    surface: np.ndarray
    """(basis, basis)"""
    residuals: np.ndarray
    """(pair, basis, basis)"""


def _regress(covariance: np.ndarray, scale: np.ndarray, pairs: np.ndarray) -> _Regression:
    """Fit C_jk = β_j β_k C over the `pairs` (outcome, outcome) that a mask chooses."""
    products, surfaces = np.outer(scale, scale)[pairs], covariance[pairs]
    surface = np.tensordot(products, surfaces, 1) / (products @ products)
    return _Regression(surface, surfaces - products[:, None, None] * surface)


def _rough_scale(covariance: np.ndarray) -> np.ndarray:
    """Sizes from the auto-covariances, and the signs that give C₀ a positive trace."""
    traces = np.trace(covariance, axis1=2, axis2=3)
    leading = np.linalg.eigh(traces - np.diag(traces.diagonal())).eigenvectors[:, -1]
    sizes = np.linalg.norm(covariance.diagonal(), axis=(0, 1))
    return np.copysign(np.sqrt(sizes / sizes.sum()), leading)


def _check_linked(cross: np.ndarray) -> None:
    _, group = connected_components(cross)
    if apart := (np.flatnonzero(group != group[0]) + 1).tolist():
        raise InputError(
            f"No subject has both one of the outcomes in positions {apart} and one of the others, "
            "so what they share is unknown. Fit the two sets of outcomes separately."
        )
