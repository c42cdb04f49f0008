"""Covariance surfaces, by bivariate penalised splines on the products of residuals.

Subject i's products rᵢsᵢ' of two outcomes' residuals are fitted by BᵢΘBᵢ', over all ordered pairs
of visits. The normal equations are Kronecker products of the subject's sums, so the pairs are
never formed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfjm.comparators.smoother import Roughness, smooth
from torchfjm.comparators.subject_sums import Series, Sums, subject_sums


class AutoCovariance(NamedTuple):
    surface: np.ndarray
    """(basis, basis) Θ"""
    noise_variance: float
    """σ², as least squares gives it: it may be negative."""


def cross_covariance(first: Series, second: Series, roughness: Roughness) -> np.ndarray:
    """Θ (basis, basis), with Cov(first(s), second(t)) = b(s)'Θb(t)."""
    n_basis = first.design.shape[1]

    def gradients(candidates: np.ndarray) -> Iterator[np.ndarray]:
        for rows, columns in zip(subject_sums(first), subject_sums(second), strict=True):
            yield _surface_gradients(rows, columns, candidates)

    normal, right = _normal_equations(first, second)
    return smooth(normal, right, _on_both_axes(roughness), gradients).reshape(n_basis, n_basis)


def auto_covariance(series: Series, roughness: Roughness) -> AutoCovariance:
    """The same fit of an outcome with itself, where a residual's own square also holds σ²."""
    n_basis = series.design.shape[1]
    # A square's weight is the product of two equal weights, like any other pair's.
    squares = series._replace(weight=series.weight**2)
    constant = squares._replace(design=np.ones((len(series.values), 1)), values=series.values**2)

    def gradients(candidates: np.ndarray) -> Iterator[np.ndarray]:
        surfaces, noise = candidates[:, :-1], candidates[:, -1:]
        for sums, own, level in zip(*map(subject_sums, (series, squares, constant)), strict=True):
            diagonal = own.gram.reshape(-1, n_basis**2)
            of_surface = _surface_gradients(sums, sums, surfaces) - noise[..., None] * diagonal
            of_noise = level.moment.ravel() - surfaces @ diagonal.T - noise * level.gram.ravel()
            yield np.dstack([of_surface, of_noise])

    normal, right = _normal_equations(series, series)
    border = (series.design.T * squares.weight @ series.design).reshape(-1, 1)
    coefficients = smooth(
        np.block([[normal, border], [border.T, squares.weight.sum()]]),
        np.append(right, constant.weight @ constant.values),
        Roughness(*(np.pad(each, (0, 1)) for each in _on_both_axes(roughness))),
        gradients,
    )
    surface = coefficients[:-1].reshape(n_basis, n_basis)
    return AutoCovariance((surface + surface.T) / 2, float(coefficients[-1]))


def _normal_equations(first: Series, second: Series) -> tuple[np.ndarray, np.ndarray]:
    """X'X = Σᵢ gramᵢ ⊗ gramᵢ and X'y = Σᵢ momentᵢ ⊗ momentᵢ, for Θ flattened by rows."""
    n_basis = first.design.shape[1]
    normal, right = np.zeros((n_basis,) * 4), np.zeros((n_basis,) * 2)
    for rows, columns in zip(subject_sums(first), subject_sums(second), strict=True):
        normal += np.tensordot(rows.gram, columns.gram, (0, 0))
        right += rows.moment.T @ columns.moment
    return normal.swapaxes(1, 2).reshape(n_basis**2, -1), right.ravel()


def _surface_gradients(rows: Sums, columns: Sums, candidates: np.ndarray) -> np.ndarray:
    """Bᵢ'(rᵢsᵢ' - BᵢΘBᵢ')Bᵢ, flattened: (candidate, subject, coefficient)."""
    n_subjects, n_basis = rows.moment.shape
    surfaces = candidates.reshape(-1, 1, n_basis, n_basis)
    products = rows.moment[:, :, None] * columns.moment[:, None, :]
    return (products - rows.gram @ surfaces @ columns.gram).reshape(-1, n_subjects, n_basis**2)


def _on_both_axes(roughness: Roughness) -> Roughness:
    """The basis is orthonormal, so integrating over the other axis leaves an identity."""
    identity = np.eye(len(roughness.slope))
    return Roughness(*(np.kron(each, identity) + np.kron(identity, each) for each in roughness))
