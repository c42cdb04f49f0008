"""The scores given the outcomes alone, which are Gaussian (the paper's appendix C).

Everything here is on the working scale, with the subject as the last axis. The `score` axis holds
the shared scores and then each outcome's specific ones.
"""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.nn.integrate.sums import VisitSums
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.small_matrices import inverse_factor, log_determinant, product, transpose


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

    def root(self, vectors: Tensor, how: Literal["", "transposed", "inverse"] = "") -> Tensor:
        """Times F = (R, blockdiag S), where FF' = V: (subject, score, any) -> the same.

        Any rows after the scores' are left as they are.
        """
        dense, own, rank = self.shared_factor, self.specific_factor, self.shared_rank
        shared, specific, rest = vectors.movedim(0, -1).tensor_split([rank, len(dense)])

        def times(blocks: Tensor, rows: Tensor) -> Tensor:
            shape = *own.shape[:2], *rows.shape[1:]
            return product(blocks, rows.reshape(shape)).flatten(0, 1)

        if how == "transposed":
            both = vectors[:, : len(dense)]
            shared = (dense.permute(2, 1, 0) @ both).movedim(0, -1)
            parts = [shared, times(transpose(own), specific)]
        elif how == "inverse":
            solved = torch.linalg.solve(dense[:rank].movedim(-1, 0), vectors[:, :rank])
            specific = specific - product(dense[rank:], shared := solved.movedim(0, -1))
            parts = [shared, times(torch.linalg.inv(own.movedim(-1, 1)).movedim(1, -1), specific)]
        else:
            found = (dense.movedim(-1, 0) @ vectors[:, :rank]).movedim(0, -1)
            parts = [found[:rank], found[rank:] + times(own, specific)]
        return torch.cat([*parts, rest.expand(-1, -1, dense.shape[2])]).movedim(-1, 0)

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

    def __init__(self, loadings: MixedParameters, band_to_gram: Tensor) -> None:
        curves = loadings.curves()
        self.columns, self.precision = loadings.columns, (-loadings.log_noise).exp()
        self.normaliser = loadings.log_noise + math.log(2 * math.pi)
        self.weighted = curves.mT * self.precision[:, None, None]
        self.pairs = torch.einsum("jda,pab,jbe->jdep", self.weighted, band_to_gram, curves)

    def __call__(self, sums: VisitSums, centre: Tensor | None = None) -> GaussianScores:
        """With the means and deviations (2, term, subject) of a `centre`'s effects, those are not
        among the `fixed` ones, but come first among the shared scores.
        """
        fixed, shared, specific = self.columns
        quadratic = (self.pairs.flatten(1, 2) @ sums.gram).unflatten(1, self.pairs.shape[1:3])
        projected, known = (self.weighted @ sums.cross)[:, :, None], sums.fixed[:, None]
        known = known if centre is None else torch.cat([known, centre[0, :, None]])
        linear = projected - product(quadratic[:, :, fixed], known)
        fitted = ((projected[:, fixed] + linear[:, fixed]) * known).sum((0, 1, 2))
        misfit = self.precision @ sums.square - fitted + self.normaliser @ sums.size
        if centre is not None:
            shared = slice(len(sums.fixed), shared.stop)
            unit = pad(centre[1], (0, 0, shared.start, linear.shape[1] - fixed.stop), value=1.0)
            quadratic, linear = quadratic * unit * unit[:, None], linear * unit[:, None]
        own = quadratic[:, specific]
        scores = eliminate(
            quadratic[:, shared, shared],
            own[:, :, shared],
            own[:, :, specific],
            linear[:, shared.start :],
        ).scores()
        if centre is not None:
            later = (0, 0, 0, len(scores.mean) - centre.shape[1])
            mean, unit = pad(centre[0], later), pad(centre[1], later, value=1.0)
            factor = unit[:, None] * scores.shared_factor
            scores = scores._replace(mean=mean + unit * scores.mean, shared_factor=factor)
        return scores._replace(log_density=scores.log_density - misfit / 2)


class Elimination(NamedTuple):
    """The scores' precision matrix in factors, and their linear term divided by those."""

    own: Tensor
    """S, the factor of the specific scores given the shared: (outcome, rank, rank, subject)."""
    coupling: Tensor
    """S' times their precision with the shared scores: (outcome, rank, shared rank, subject)."""
    common: Tensor
    """The factor of the shared scores' covariance: (shared rank, shared rank, subject)."""
    own_linear: Tensor
    common_linear: Tensor

    def scores(self) -> GaussianScores:
        """By substituting back. Their `log_density` is only the part that the scores bring."""
        own, coupling, common, own_linear, common_linear = self
        factor = torch.cat([common, product(own, product(coupling, -common)).flatten(0, 1)])
        own_mean = _after_zeros(product(own, own_linear).flatten(0, 2), len(common))
        fitted = own_linear.square().sum((0, 1, 2)) + common_linear.square().sum((0, 1))
        return GaussianScores(
            mean=product(factor, common_linear)[:, 0] + own_mean,
            shared_factor=factor,
            specific_factor=own,
            log_density=log_determinant(own).sum(0) + log_determinant(common) + fitted / 2,
        )

    def along(self, form: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a linear form γ (score, subject) of the scores, without finding the scores.

        Returns its mean (subject), γ'R (1, shared rank, subject) and γ_j'S_j (outcome, 1, rank,
        subject). The squares of the last two add up to its variance.
        """
        shared, specific = form.tensor_split([len(self.common)])
        specific = specific.view(len(self.own), 1, self.own.shape[1], form.shape[1])
        on_specific = product(specific, self.own)
        on_shared = product(shared - product(on_specific, self.coupling).sum(0), self.common)
        mean = product(on_shared, self.common_linear) + product(on_specific, self.own_linear).sum(0)
        return mean[0, 0], on_shared, on_specific


def eliminate(shared: Tensor, between: Tensor, specific: Tensor, linear: Tensor) -> Elimination:
    """Block elimination of the arrowhead precision matrix of the scores' posterior.

    It leads to appendix C's E(η | y) and Cov(η | y) without inverting Cov(y). The arguments are
    each outcome's blocks of the precision, and its `linear` term (outcome, rank, 1, subject).
    The specific scores are independent given the shared ones, so each outcome's block is
    eliminated alone, which leaves a small system for the shared scores.
    """
    on_shared, on_specific = linear.tensor_split([shared.shape[1]], 1)
    own = inverse_factor(specific)
    coupling, own_linear = product(transpose(own), between), product(transpose(own), on_specific)
    left = shared.sum(0) - product(transpose(coupling), coupling).sum(0)
    right = on_shared.sum(0) - product(transpose(coupling), own_linear).sum(0)
    common = inverse_factor(left)
    return Elimination(own, coupling, common, own_linear, product(transpose(common), right))


def _after_zeros(tensor: Tensor, count: int, axis: int = 0) -> Tensor:
    shape = list(tensor.shape)
    shape[axis] = count
    return torch.cat([tensor.new_zeros(shape), tensor], axis)
