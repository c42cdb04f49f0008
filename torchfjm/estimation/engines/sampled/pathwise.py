"""The gradient and the Hessian of a sampled likelihood, with the nodes moving with the parameters.

Fisher's and Louis's identities hold the scores still. Where a subject's visits pin their curves,
that makes the complete data's score large, and the information a small difference of large terms,
which sampling error swamps. So when the curves' coefficients Ω change by Δ, the scores move by
-RΔv, the least-squares change that keeps the curves at the visits as they were. The likelihood is
the same for any R, and the identities are applied after that change of variables.
"""

from copy import copy
from typing import Self

import torch
from torch import Tensor

from torchfjm.estimation import derivatives
from torchfjm.estimation.engines.general.interval import interval_hessian
from torchfjm.estimation.engines.sampled.terms import Nodes, Term, terms_of
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.general import RowPosterior
from torchfjm.nn.likelihoods.sampled import SampledLikelihood
from torchfjm.nn.parameters import Parameters

ENTRIES_AT_ONCE = 2**21


def all_curves(model: JointModel, parameters: Parameters) -> Tensor:
    """Ω (function, column): each outcome's curves, and then each cause's association."""
    loadings, features = parameters.loadings, model.split(parameters.weight)[1]
    association = model.association.coefficients(loadings, features)
    curves = loadings.curves_of_all_columns(model.association.n_frailties)
    return torch.cat([curves.flatten(0, 1), association.flatten(0, 1)])


class Pathwise:
    """Adds up subjects' terms. The Hessian, if `twice`, lacks only that of Ω itself in θ."""

    def __init__(self, likelihood: SampledLikelihood, twice: bool) -> None:
        self.likelihood, self.twice = likelihood, twice
        model, parameters = likelihood.model, likelihood.parameters
        self.curves, self.n_fixed = all_curves(model, parameters), parameters.loadings.mean.shape[2]
        vector = parameters.to_vector()
        self.places = parameters.places()
        self.in_curves, self.in_direct = torch.zeros_like(self.curves), torch.zeros_like(vector)
        """The gradient in Ω, and what is direct of that in each parameter."""
        self.hessian = vector.new_zeros(2 * [len(vector) * twice])
        self.most = 2**30
        """How many subjects to `add` at once."""
        if twice:
            self.chain = derivatives.jacobian(
                lambda x: all_curves(model, parameters.from_theta(x)), parameters.to_theta()
            )
            """dΩ/dθ: (function, column, entry)."""
            self.most = max(1, ENTRIES_AT_ONCE // max(self.chain.numel(), 256 * len(vector)))

    @property
    def sums(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.in_curves, self.in_direct, self.hessian

    def emptied(self) -> Self:
        """One with sums of its own, for another thread."""
        other = copy(self)
        other.in_curves, other.in_direct, other.hessian = map(torch.zeros_like, self.sums)
        return other

    def add(self, posterior: RowPosterior) -> None:
        for part, sign in posterior.signed():
            nodes = Nodes(part.risk.weights, part.risk.nodes @ part.risk.columns.mT)
            terms = list(terms_of(self.likelihood, part, nodes, self.places, self.twice))
            loadings, motion = self.curves[:, self.n_fixed :], self._motion(terms)
            slope = nodes.columns.new_zeros(*nodes.weights.shape, len(self.curves))
            for term in terms:
                slope[..., term.block] += term.slope
                mean = term.direct_slope
                mean = mean if mean.shape[1] == 1 else nodes.weights[:, None] @ mean
                self.in_direct.index_add_(0, term.direct, mean.sum((0, 1)), alpha=sign)
            in_scores = slope @ loadings - nodes.columns[..., self.n_fixed :]
            moved = torch.baddbmm(slope, in_scores, motion, alpha=-1)
            self.in_curves.add_(nodes.mean_with_columns(moved).sum(0), alpha=sign)
            self.in_curves[:, self.n_fixed :].sub_(motion.sum(0).T, alpha=sign)
            if self.twice:
                self._add_expected(nodes, terms, slope, motion, sign)
                self._add_covariance(nodes, terms, moved, sign)
                if part.subjects.follow_up.interval is not None:
                    self._add_interval(part, motion)

    def _add_interval(self, posterior: RowPosterior, motion: Tensor) -> None:
        shape = self.likelihood.association.shape
        rows = slice(len(self.curves) - shape[:2].numel(), None)
        shift = self.curves[rows, self.n_fixed :] @ motion @ self.chain.flatten(1)
        change = (self.chain[rows].flatten(1) - shift).view(len(motion), *shape, -1)
        self.hessian += interval_hessian(self.likelihood.model, posterior, self.places, change)

    def _motion(self, terms: list[Term]) -> Tensor:
        """R: (subject, score, function)."""
        loadings = self.curves[:, self.n_fixed :]
        response = loadings.new_zeros(len(terms[0].slope), *loadings.T.shape)
        for term in terms:
            if (stiffness := term.stiffness()) is not None:
                response[..., term.block] += loadings[term.block].T @ stiffness
        identity = loadings.new_ones(loadings.shape[1]).diag()
        return torch.linalg.solve_ex(identity + response @ loadings, response).result

    def _add_expected(
        self, nodes: Nodes, terms: list[Term], slope: Tensor, motion: Tensor, sign: int
    ) -> None:
        """E[the Hessian at fixed nodes]. The scores change by -`shift` v for each entry of θ."""
        chain, fixed, columns = self.chain, self.n_fixed, nodes.columns
        n_columns, n = chain.shape[1:]
        shift, total = motion @ chain.flatten(1), self.hessian[:n, :n]
        squares = (columns[..., None] * (columns * nodes.weights[..., None])[:, :, None]).flatten(2)
        for term in terms:
            found, rows = term.second(nodes, squares), term.block
            change = chain[rows].flatten(1) - self.curves[rows, fixed:] @ shift
            change = change.view(len(shift), -1, n)
            total.addmm_(change.flatten(0, 1).T, (found.curves @ change).flatten(0, 1), alpha=sign)
            mixed = change.flatten(0, 1).T @ found.mixed.flatten(0, 1)
            self.hessian[:n, term.direct] += sign * mixed
            self.hessian[term.direct, :n] += sign * mixed.T
            self.hessian[term.direct[:, None], term.direct] += sign * found.direct

        shift = shift.unflatten(2, (n_columns, n))
        prior = squares.sum(1).view(-1, 1, n_columns, n_columns) @ shift
        total.addmm_(shift.flatten(0, 2).T, prior.flatten(0, 2), alpha=-sign)
        volume = shift[:, :, fixed:]
        total.addmm_(volume.flatten(0, 2).T, volume.transpose(1, 2).flatten(0, 2), alpha=-sign)
        # The change in Ω times the change in the scores.
        by_column = torch.einsum("sfc,fie->sice", nodes.mean_with_columns(slope), chain[:, fixed:])
        crossed = by_column.flatten(0, 2).T @ shift.flatten(0, 2)
        total.sub_(crossed + crossed.T, alpha=sign)

    def _add_covariance(self, nodes: Nodes, terms: list[Term], moved: Tensor, sign: int) -> None:
        """Of the score over the nodes."""
        score = moved.new_zeros(*nodes.weights.shape, len(self.hessian))
        in_theta = score.new_zeros(nodes.weights.numel(), self.chain.shape[2])
        for column, chain in zip(nodes.columns.unbind(2), self.chain.unbind(1), strict=True):
            in_theta.addmm_((moved * column[..., None]).flatten(0, 1), chain)
        score.flatten(0, 1)[:, : in_theta.shape[1]] = in_theta
        for term in terms:
            score.index_add_(2, term.direct, term.direct_slope)
        score = score.sub_(nodes.weights[:, None] @ score).mul_(nodes.weights.sqrt()[..., None])
        self.hessian.addmm_(score.flatten(0, 1).T, score.flatten(0, 1), alpha=sign)
