"""The scores given the outcomes alone, which are Gaussian (the paper's appendix C).

Everything here is on the working scale, with the subject as the last axis. The `score` axis holds
the shared scores and then each outcome's specific ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.families.sums import VisitSums
from torchfjm.nn.small_matrices import inverse_factor, product, transpose
from torchfjm.nn.trajectories.loadings import Loadings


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

    def times_covariance(self, forms: Tensor) -> Tensor:
        """VΓ' (score, form, subject) for linear forms Γ (form, score)."""
        factor, dense = self.specific_factor, self.shared_factor
        own = forms.T[self.shared_rank :].reshape(*factor.shape[:2], len(forms), 1)
        specific = product(factor, product(transpose(factor), own)).flatten(0, 1)
        shared = product(dense, transpose(torch.tensordot(forms, dense, 1)))
        return shared + _after_zeros(specific, self.shared_rank)

    def specific_blocks(self) -> Tensor:
        """S_j S_j': (outcome, rank, rank, subject)."""
        return product(self.specific_factor, transpose(self.specific_factor))

    def covariance(self) -> Tensor:
        """V in full: (score, score, subject)."""
        dense = product(self.shared_factor, transpose(self.shared_factor))
        return dense + self.embed(self.specific_blocks())

    def embed(self, blocks: Tensor) -> Tensor:
        """blockdiag(0, blocks): (outcome, rank, rank, ...) -> (score, score, ...)."""
        diagonal = torch.diag_embed(blocks.movedim(0, -1), dim1=0, dim2=2)
        square = diagonal.flatten(2, 3).flatten(0, 1)
        return _after_zeros(_after_zeros(square, self.shared_rank), self.shared_rank, axis=1)

    def by_outcome(self, vectors: Tensor) -> Tensor:
        """What each outcome sees, (ξ, ζ_j): (score, ...) -> (outcome, rank, ...)."""
        n_outcomes, rank = self.specific_factor.shape[:2]
        shared, own = vectors[: self.shared_rank], vectors[self.shared_rank :]
        own = own.reshape(n_outcomes, rank, *vectors.shape[1:])
        return torch.cat([shared.expand(n_outcomes, *shared.shape), own], 1)

    def column_moments(
        self, fixed: Tensor, mean: Tensor, change: Tensor, directions: Tensor
    ) -> tuple[Tensor, Tensor]:
        """E[w] (outcome, column, subject), and E[ww'] with one more column.

        They are for scores with this `mean`, and the covariance V + change directions'.
        """
        random = self.by_outcome(mean)
        first = torch.cat([fixed.expand(len(random), -1, -1), random], 1)
        second = first[:, :, None] * first[:, None]
        left = self.by_outcome(torch.cat([change, self.shared_factor], 1))
        right = self.by_outcome(torch.cat([directions, self.shared_factor], 1))
        covariance, own = second[:, len(fixed) :, len(fixed) :], self.shared_rank
        covariance += product(left, transpose(right))
        covariance[:, own:, own:] += self.specific_blocks()
        return first, second


class Conditioner:
    """Conditions the scores on the outcomes, for one set of loadings and any subjects."""

    def __init__(self, loadings: Loadings, band_to_gram: Tensor) -> None:
        curves = loadings.curves()
        self.columns, self.precision = loadings.columns, (-loadings.log_noise).exp()
        self.normaliser = loadings.log_noise + math.log(2 * math.pi)
        self.weighted = curves.mT * self.precision[:, None, None]
        self.pairs = torch.einsum("jda,pab,jbe->jdep", self.weighted, band_to_gram, curves)

    def __call__(self, sums: VisitSums) -> GaussianScores:
        fixed, shared, specific = self.columns
        quadratic = (self.pairs.flatten(1, 2) @ sums.gram).unflatten(1, self.pairs.shape[1:3])
        projected, known = (self.weighted @ sums.cross)[:, :, None], sums.fixed[:, None]
        linear = projected - product(quadratic[:, :, fixed], known)
        fitted = ((projected[:, fixed] + linear[:, fixed]) * known).sum((0, 1, 2))
        misfit = self.precision @ sums.square - fitted + self.normaliser @ sums.size
        own = quadratic[:, specific]
        scores = eliminate(
            quadratic[:, shared, shared],
            own[:, :, shared],
            own[:, :, specific],
            linear[:, fixed.stop :],
        )
        return scores._replace(log_density=scores.log_density - misfit / 2)


def eliminate(shared: Tensor, between: Tensor, specific: Tensor, linear: Tensor) -> GaussianScores:
    """The scores' posterior, by block elimination of its arrowhead precision matrix.

    It gives appendix C's E(η | y) and Cov(η | y) without inverting Cov(y). The arguments are each
    outcome's blocks of the precision, and its `linear` term (outcome, rank, 1, subject).

    The specific scores are independent given the shared ones. So eliminate each outcome's block,
    solve for the shared scores, and substitute back. The result's `log_density` is only the part
    that the scores bring.
    """
    on_shared, on_specific = linear.tensor_split([shared.shape[1]], 1)
    own, own_log_det = inverse_factor(specific)
    coupling, own_linear = product(transpose(own), between), product(transpose(own), on_specific)

    left = shared - product(transpose(coupling), coupling)
    right = on_shared - product(transpose(coupling), own_linear)
    common, common_log_det = inverse_factor(left.sum(0))
    common_linear = product(transpose(common), right.sum(0))

    factor = torch.cat([common, product(own, product(coupling, -common)).flatten(0, 1)])
    own_mean = _after_zeros(product(own, own_linear).flatten(0, 2), len(common))
    fitted = own_linear.square().sum((0, 1, 2)) + common_linear.square().sum((0, 1))
    return GaussianScores(
        mean=product(factor, common_linear)[:, 0] + own_mean,
        shared_factor=factor,
        specific_factor=own,
        log_density=own_log_det.sum(0) + common_log_det + fitted / 2,
    )


def _after_zeros(tensor: Tensor, count: int, axis: int = 0) -> Tensor:
    shape = list(tensor.shape)
    shape[axis] = count
    return torch.cat([tensor.new_zeros(shape), tensor], axis)
