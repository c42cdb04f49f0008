"""The outcomes' means and covariances, estimated with no regard to the event (section 3.1)."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch

from torchfjm.comparators.covariance import auto_covariance, cross_covariance
from torchfjm.comparators.smoother import Roughness, smooth
from torchfjm.comparators.subject_sums import Series, subject_sums
from torchfjm.errors import InputError
from torchfjm.nn import SplineBasis
from torchfjm.parallel import in_threads

NOISE_FLOOR = 1e-3
"""The least noise variance of a standardised outcome."""


class Marginal(NamedTuple):
    """The first two moments of the outcomes, as coefficients of the basis b."""

    mean: np.ndarray
    """(outcome, basis)"""
    covariance: np.ndarray
    """(outcome, outcome, basis, basis) C_jk(s, t) = b(s)' covariance[j, k] b(t), without the noise.

    It need not be positive semi-definite, and is NaN for a pair that is not `observed`.
    """
    noise_variance: np.ndarray
    """(outcome) σ², at least `NOISE_FLOOR`."""

    @property
    def observed(self) -> np.ndarray:
        """(outcome, outcome) Whether any subject has both outcomes, at whichever visits."""
        return ~np.isnan(self.covariance).any(axis=(2, 3))


def estimate_marginal(
    subject: np.ndarray, time: np.ndarray, values: np.ndarray, basis: SplineBasis
) -> Marginal:
    """Smooth each outcome, and then the products of residuals within subjects.

    `subject` (visit) is sorted, and `values` (visit, outcome) standardised, with NaN for missing.
    It takes three distinct times to tell noise from a random slope: with fewer, the flattest
    surface that fits is returned, and the rest is called noise.
    """
    seen = ~np.isnan(values)
    if not seen.any(axis=0).all():
        raise InputError("An outcome has no measured value. Leave it out.")
    design = basis(torch.as_tensor(time.copy(), device=basis.domain.device)).numpy(force=True)
    roughness = Roughness(*(basis.roughness(order).numpy(force=True) for order in (1, 2)))
    counts = np.stack([np.bincount(subject, each) for each in seen.T])

    means, residuals = [], []
    for column, present, count in zip(np.nan_to_num(values).T, seen.T, counts, strict=True):
        # Each subject counts once in the mean, however many visits they have.
        share = present / count[subject].clip(min=1)
        means.append(_mean(Series(subject, design, column, share), roughness))
        weight = present * _damping(count)[subject]
        residuals.append(Series(subject, design, column - design @ means[-1], weight))

    covariance = np.full((len(means), len(means), basis.n_basis, basis.n_basis), np.nan)
    noise_variance = np.empty(len(means))

    def fill_in(pair: tuple[int, int]) -> None:
        j, k = pair
        if j == k:
            covariance[j, j], noise_variance[j] = auto_covariance(residuals[j], roughness)
        elif counts[j] @ counts[k]:
            covariance[j, k] = cross_covariance(residuals[j], residuals[k], roughness)
            covariance[k, j] = covariance[j, k].T

    list(in_threads(fill_in, combinations_with_replacement(range(len(means)), 2)))
    return Marginal(np.stack(means), covariance, noise_variance.clip(min=NOISE_FLOOR))


def _mean(series: Series, roughness: Roughness) -> np.ndarray:
    def gradients(candidates: np.ndarray) -> Iterator[np.ndarray]:
        for gram, moment in subject_sums(series):
            yield moment - np.tensordot(candidates, gram, (1, 1))

    weighted = series.design.T * series.weight
    return smooth(weighted @ series.design, weighted @ series.values, roughness, gradients)


def _damping(count: np.ndarray) -> np.ndarray:
    """(subject) Weights that are 1, except for those with far more visits than the others.

    Products grow as the square of the visits, so one such subject would outvote a whole cohort.
    """
    most = 2 * np.quantile(count[count > 0], 0.9)
    return most / np.maximum(count, most)
