"""The scores given the outcomes alone, which are Gaussian.

Everything here is on the working scale: outcomes are standardised, scores have unit prior
variance, and the subject is the last axis. The `score` axis holds the shared scores and then each
outcome's specific ones. One outcome sees only the `column` axis (1, shared, its own specific).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.small_matrices import inverse_factor, product, transpose


class VisitSums(NamedTuple):
    """All that the likelihood needs of each subject's measurements y, with B the basis there."""

    gram: Tensor
    """B'B as its band: (outcome, band, subject)."""
    cross: Tensor
    """B'y: (outcome, basis, subject)."""
    square: Tensor
    """y'y: (outcome, subject)."""
    size: Tensor
    """The number of measurements: (outcome, subject)."""


class Loadings(NamedTuple):
    """The MFMM's parameters, with each eigenfunction times its score's standard deviation."""

    mean: Tensor
    """α: (outcome, basis)."""
    shared: Tensor
    """Θ₀D₀^½: (basis, rank)."""
    specific: Tensor
    """Θ₁D₁^½: (basis, rank)."""
    scale: Tensor
    """β: (outcome)."""
    log_noise: Tensor
    """log σ²: (outcome)."""

    @property
    def shared_rank(self) -> int:
        return self.shared.shape[1]

    def curves(self) -> Tensor:
        """W (outcome, basis, column): outcome j is B W_j (1, ξ, ζ_j) plus noise."""
        random = self.scale[:, None, None] * torch.cat([self.shared, self.specific], 1)
        return torch.cat([self.mean[..., None], random], -1)


class GaussianScores(NamedTuple):
    """η | y ~ N(mean, V), with V = RR' + blockdiag(0, S_j S_j'): linear in the outcomes."""

    mean: Tensor
    """(score, subject)"""
    shared_factor: Tensor
    """R: (score, shared rank, subject)."""
    specific_factor: Tensor
    """S: (outcome, specific rank, specific rank, subject)."""
    log_density: Tensor
    """log f(y): (subject)."""

    @property
    def shared_rank(self) -> int:
        return self.shared_factor.shape[1]

    def times_covariance(self, weight: Tensor) -> Tensor:
        """Vγ (score, subject) for γ (score)."""
        factor = self.specific_factor
        own = weight[self.shared_rank :].view(*factor.shape[:2], 1, 1)
        specific = product(factor, product(transpose(factor), own)).flatten(0, 2)
        shared = (self.shared_factor * torch.tensordot(weight, self.shared_factor, 1)).sum(1)
        return shared + _after_zeros(specific, self.shared_rank)

    def covariance(self) -> Tensor:
        """V in full: (score, score, subject)."""
        blocks = product(self.specific_factor, transpose(self.specific_factor))
        return product(self.shared_factor, transpose(self.shared_factor)) + self.embed(blocks)

    def embed(self, blocks: Tensor) -> Tensor:
        """blockdiag(0, blocks): (outcome, rank, rank, ...) -> (score, score, ...)."""
        diagonal = torch.diag_embed(blocks.movedim(0, -1), dim1=0, dim2=2)
        square = diagonal.flatten(2, 3).flatten(0, 1)
        return _after_zeros(_after_zeros(square, self.shared_rank), self.shared_rank, axis=1)

    def by_outcome(self, *vectors: Tensor) -> Tensor:
        """Vectors (score, subject) and the factors of V, as each outcome sees them.

        The result is (outcome, column, vector, subject), with the columns of R and of S_j after
        the given vectors. The first vector is a value of the scores, so its constant entry is 1;
        the others are directions, so theirs is 0.
        """
        n_outcomes, rank = self.specific_factor.shape[:2]
        dense = torch.cat([torch.stack(vectors, 1), self.shared_factor], 1)
        first, count = 1 + self.shared_rank, dense.shape[1]
        local = dense.new_zeros(n_outcomes, first + rank, count + rank, dense.shape[-1])
        local[:, 0, 0] = 1
        local[:, 1:first, :count] = dense[: self.shared_rank]
        local[:, first:, :count] = dense[self.shared_rank :].unflatten(0, (n_outcomes, rank))
        local[:, first:, count:] = self.specific_factor
        return local


def condition(loadings: Loadings, sums: VisitSums, band_to_gram: Tensor) -> GaussianScores:
    """Condition the scores on the outcomes.

    The specific scores are independent given the shared ones, so the precision matrix is an
    arrow: eliminate each outcome's block, solve for the shared scores, and substitute back.
    """
    curves = loadings.curves()
    weighted = curves.mT * (-loadings.log_noise).exp()[:, None, None]
    pairs = weighted[:, None] @ band_to_gram @ curves[:, None]
    quadratic = (pairs.flatten(2).mT @ sums.gram).unflatten(1, pairs.shape[2:])
    projected = weighted @ sums.cross
    linear = (projected - quadratic[:, 0])[:, :, None]
    misfit = (-loadings.log_noise).exp() @ sums.square - (projected[:, 0] + linear[:, 0, 0]).sum(0)

    shared, specific = slice(1, 1 + loadings.shared_rank), slice(1 + loadings.shared_rank, None)
    own, own_log_det = inverse_factor(quadratic[:, specific, specific])
    coupling = product(transpose(own), quadratic[:, specific, shared])
    own_pull = product(transpose(own), linear[:, specific])

    common, common_log_det = inverse_factor(
        (quadratic[:, shared, shared] - product(transpose(coupling), coupling)).sum(0)
    )
    common_pull = product(
        transpose(common), (linear[:, shared] - product(transpose(coupling), own_pull)).sum(0)
    )

    factor = torch.cat([common, -product(own, product(coupling, common)).flatten(0, 1)])
    own_mean = _after_zeros(product(own, own_pull).flatten(0, 2), loadings.shared_rank)
    explained = own_pull.square().sum((0, 1, 2)) + common_pull.square().sum((0, 1))
    normaliser = (loadings.log_noise + math.log(2 * math.pi)) @ sums.size
    return GaussianScores(
        mean=product(factor, common_pull)[:, 0] + own_mean,
        shared_factor=factor,
        specific_factor=own,
        log_density=own_log_det.sum(0) + common_log_det + (explained - misfit - normaliser) / 2,
    )


def _after_zeros(tensor: Tensor, count: int, axis: int = 0) -> Tensor:
    shape = list(tensor.shape)
    shape[axis] = count
    return torch.cat([tensor.new_zeros(shape), tensor], axis)
