"""The complete data's log density as a sum of terms, each with its derivatives at the nodes.

A term sees the scores through one block f = Ωv of curve coefficients, where v is all the columns.
It may also have `direct` parameters, such as a noise variance or a baseline's coefficients.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.families.series import Series
from torchfjm.nn.likelihoods.general import RowPosterior
from torchfjm.nn.likelihoods.sampled import SampledLikelihood
from torchfjm.nn.parameters import Parameters


class Nodes(NamedTuple):
    weights: Tensor
    """(subject, node)"""
    columns: Tensor
    """v: (subject, node, column)."""

    def mean_with_columns(self, values: Tensor) -> Tensor:
        """E[values v'] (subject, value, column), from `values` (subject, node, value)."""
        return values.mT @ (self.columns * self.weights[..., None])


class Second(NamedTuple):
    """A term's expected second derivatives."""

    curves: Tensor
    """E[∂²/∂f∂f' ⊗ vv']: (subject, function × column, function × column)."""
    mixed: Tensor
    """E[∂²/∂f∂direct' ⊗ v]: (subject, function × column, direct)."""
    direct: Tensor
    """Summed over the subjects: (direct, direct)."""


class Term(ABC):
    block: slice
    """Its rows of Ω."""
    direct: Tensor
    """The positions of its direct parameters, in the vector of all the parameters."""
    slope: Tensor
    """∂/∂f: (subject, node, function)."""
    direct_slope: Tensor
    """(subject, node, direct). Unless `second` is wanted, only its mean need be right."""

    @abstractmethod
    def second(self, nodes: Nodes, squares: Tensor) -> Second:
        """`squares` is the weights times vv': (subject, node, column × column)."""

    def stiffness(self) -> Tensor | None:
        """Roughly -∂²/∂f∂f' (subject, function, function), if that can be large."""
        return None


class GaussianTerm(Term):
    """The measurements of one outcome that are in sums."""

    def __init__(
        self, likelihood: SampledLikelihood, posterior: RowPosterior, at: int, nodes: Nodes
    ) -> None:
        sums, basis = posterior.subjects.sums, likelihood.model.mfmm.basis
        precision = (-likelihood.parameters.loadings.log_noise[at]).exp()
        self.gram = precision * torch.tensordot(sums.gram[at].T, basis.band_to_gram, 1)
        curves, cross = (
            nodes.columns @ likelihood.curves[at].T,
            precision * sums.cross[at].T[:, None],
        )
        self.slope = cross - curves @ self.gram
        self.misfit = precision * sums.square[at, :, None] - ((cross + self.slope) * curves).sum(2)
        self.direct_slope = (self.misfit - sums.size[at, :, None])[..., None] / 2

    def second(self, nodes: Nodes, squares: Tensor) -> Second:
        curves = _kronecker(-self.gram.flatten(1)[:, None], squares.sum(1, keepdim=True))
        mixed = -nodes.mean_with_columns(self.slope).flatten(1)[..., None]
        return Second(curves, mixed, -(nodes.weights * self.misfit).sum().view(1, 1) / 2)

    def stiffness(self) -> Tensor:
        return self.gram


class FamilyTerm(Term):
    """Listed measurements, which autograd differentiates. It has log σ² and `shape` as direct."""

    def __init__(
        self,
        likelihood: SampledLikelihood,
        posterior: RowPosterior,
        series: Series,
        precision: Tensor,
        twice: bool,
    ) -> None:
        risk, own = posterior.risk, likelihood.own[series.outcome]
        self.functions = series.functions * likelihood.model.mfmm.outcomes.spread[series.outcome]
        self.precision = precision[:, : series.seen.shape[1], None]
        self.units = torch.ones_like(own[0, 0]).index_fill(0, own.new_zeros(1).long(), 0.5)
        self.predictors = likelihood.predictors(series, risk.columns, risk.nodes).requires_grad_()
        # With a copy of the parameters for each node, the gradient is one for each node.
        self.own = (own.expand(*risk.weights.shape, -1) if twice else own).clone().requires_grad_()
        with torch.enable_grad():
            terms = likelihood.log_densities(series, self.predictors, self.own)
            self.first = self._gradient(terms if twice else terms * risk.weights, twice)
        in_rows, in_own = (x.detach() for x in self.first)
        self.slope, self.direct_slope = in_rows @ self.functions, in_own * self.units
        if not twice:
            self.slope /= risk.weights[..., None]
            self.direct_slope = self.direct_slope.expand(*risk.weights.shape, -1) / len(risk.nodes)

    def second(self, nodes: Nodes, squares: Tensor) -> Second:
        with torch.enable_grad():
            bends, _ = self._gradient(self.first[0])
            by_own = [self._gradient(slope) for slope in self.first[1].unbind(2)]
        mixed = [self.functions.mT @ nodes.mean_with_columns(in_rows) for in_rows, _ in by_own]
        direct = torch.stack([torch.tensordot(nodes.weights, in_own, 2) for _, in_own in by_own])
        return Second(
            _kronecker(_pairs(self.functions), bends.mT @ squares),
            torch.stack(mixed, 3).flatten(1, 2) * self.units,
            direct * self.units * self.units[:, None],
        )

    def stiffness(self) -> Tensor:
        return self.functions.mT @ (self.functions * self.precision)

    def _gradient(self, terms: Tensor, create_graph: bool = False) -> tuple[Tensor, ...]:
        inputs = self.predictors, self.own
        if not terms.requires_grad:
            return tuple(map(torch.zeros_like, inputs))
        return torch.autograd.grad(
            terms.sum(), inputs, None, True, create_graph, materialize_grads=True
        )


class HazardTerm(Term):
    """One cause's rows. It has the covariates' coefficients and the baseline's as direct."""

    def __init__(self, posterior: RowPosterior, cause: int, weights: Tensor | None) -> None:
        rows = posterior.subjects.follow_up
        self.functions, self.covariates = rows.functions, rows.by_row()
        self.design, self.rates = rows.baselines[cause], posterior.risk.rates[:, :, cause]
        residuals = -self.rates
        residuals[..., rows.at_events] += rows.events[:, None, cause]
        self.slope = residuals @ self.functions
        self.direct_slope = self._to_direct(residuals if weights is None else weights @ residuals)

    def second(self, nodes: Nodes, squares: Tensor) -> Second:
        first = -nodes.mean_with_columns(self.rates)
        by_row = (self.functions[..., None] * first[:, :, None]).flatten(2)
        expected = first[..., 0]  # the first column is 1
        top = self._to_direct((self.covariates * expected[..., None]).mT).sum(0)
        bottom = torch.cat([top[:, len(top) :].T, self.design.gram(expected)], 1)
        curves = _kronecker(_pairs(self.functions), -self.rates.mT @ squares)
        return Second(curves, self._to_direct(by_row.mT), torch.cat([top, bottom]))

    def _to_direct(self, by_row: Tensor) -> Tensor:
        return torch.cat([by_row @ self.covariates, self.design.transposed(by_row)], 2)


def terms_of(
    likelihood: SampledLikelihood,
    posterior: RowPosterior,
    nodes: Nodes,
    places: Parameters,
    twice: bool,
) -> Iterator[Term]:
    """All but the scores' prior. `places` holds each parameter's position as its value."""
    model, subjects = likelihood.model, posterior.subjects
    family, n_basis = model.mfmm.family, model.mfmm.basis.n_basis

    def placed(term: Term, start: int, *direct: Tensor) -> Term:
        term.block, term.direct = slice(start, start + term.slope.shape[2]), torch.cat(direct)
        return term

    noise, shape = places.loadings.log_noise[:, None], places.loadings.shape
    for at, each in enumerate(family.each):
        if each.in_sums:
            yield placed(GaussianTerm(likelihood, posterior, at, nodes), at * n_basis, noise[at])
    assert subjects.proposal is not None
    for series, precision in zip(subjects.listed.rows, subjects.proposal.precisions, strict=True):
        term, at = FamilyTerm(likelihood, posterior, series, precision, twice), series.outcome
        yield placed(term, at * n_basis, noise[at], shape[family.place(at)])
    for cause, baseline in enumerate(model.baselines_of(places)):
        start = len(noise) * n_basis + cause * likelihood.association.shape[1]
        hazard = HazardTerm(posterior, cause, None if twice else nodes.weights[:, None])
        yield placed(hazard, start, model.split(places.weight)[0][cause], baseline)


def _pairs(functions: Tensor) -> Tensor:
    return (functions[..., None] * functions[:, :, None]).flatten(2)


def _kronecker(left: Tensor, right: Tensor) -> Tensor:
    """Σ over rows of A ⊗ B, from square matrices that are flattened: (subject, row, entry)."""
    a, b = (round(x.shape[2] ** 0.5) for x in (left, right))
    return (left.mT @ right).view(-1, a, a, b, b).transpose(2, 3).reshape(-1, a * b, a * b)
