"""Louis's identity: the Hessian is E[the complete data's Hessian] + Cov[their score].

It is summed in `local` coordinates, in which the score is a plain product. With w the columns that
an outcome sees, its log density is -w'U'GUw/2, where G is the Gram matrix of (basis, y) and
U = (-W; 1, 0, ...)/σ. So its score in U is (Nw)w', with N = -GU. The hazard's score in Γ is ρv',
where v is all the columns and ρ sums φ over the rows, each times its observed less expected events.

v is a linear function of the nodes x, plus a Gaussian rest e. The covariance over x comes from the
nodes. That over e comes from Isserlis's theorem, with no error. Sampling it would not do: it nearly
cancels the first term wherever EM is slow. The outcomes' expected Hessian is left to autograd.
"""

from copy import copy
from typing import Self

import torch
from torch import Tensor

from torchfjm.estimation import derivatives
from torchfjm.estimation.engines.general.interval import interval_hessian
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.general import GeneralLikelihood, RowPosterior
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.trajectories.loadings import Loadings

ENTRIES_AT_ONCE = 2**20
"""Subjects times the size of their largest intermediate."""


class Louis:
    """Adds up subjects' terms at `parameters`, for the Hessian in θ and the log jumps."""

    def __init__(self, model: JointModel, parameters: Parameters) -> None:
        self.model, self.n_baseline = model, sum(map(len, model.baselines_of(parameters)))
        loadings = parameters.loadings
        self.scaled, self.places = _scaled_curves(loadings), parameters.places()

        def local(theta: Tensor) -> list[Tensor]:
            loadings, weight, *_ = parameters.from_theta(theta)
            covariates, features = model.split(weight)
            association = model.association.coefficients(loadings, features)
            return [_scaled_curves(loadings), association, covariates]

        theta = parameters.to_theta()
        self.shapes = [part.shape for part in local(theta)]
        chain = derivatives.jacobian(lambda x: torch.cat([y.flatten() for y in local(x)]), theta)
        self.chain = chain[:, : len(theta) - len(parameters.baseline)]
        """From θ, less the baselines' coefficients, to the local coordinates: (local, entry)."""
        self.chains = self.chain.split([shape.numel() for shape in self.shapes])

        n_outcomes, _, n_seen = self.scaled.shape
        common, every = (
            loadings.columns[2].start,
            torch.arange(loadings.n_columns, device=theta.device),
        )
        own = every[common:].view(n_outcomes, n_seen - common)
        self.seen = torch.cat([every[:common].expand(n_outcomes, -1), own], 1)
        """The columns of v that each outcome sees: (outcome, column)."""

        n_local, n_entries = self.chain.shape
        self.local = theta.new_zeros(n_local, n_local)
        self.direct = theta.new_zeros(n_entries + self.n_baseline, n_entries + self.n_baseline)
        largest = max(self.scaled.shape[:2].numel() ** 2, 64 * (n_entries + self.n_baseline))
        self.most = max(1, ENTRIES_AT_ONCE // largest)
        """How many subjects to `add` at once."""

    @property
    def sums(self) -> tuple[Tensor, Tensor]:
        return self.local, self.direct

    def emptied(self) -> Self:
        """One with sums of its own, for another thread."""
        other = copy(self)
        other.local, other.direct = map(torch.zeros_like, self.sums)
        return other

    def total(self) -> Tensor:
        """(entry + jump, entry + jump). The blocks below the diagonal are filled in here."""
        n, total = self.chain.shape[1], self.direct.clone()
        n_outcomes = len(self.chains[0])
        self.local[n_outcomes:, :n_outcomes] = self.local[:n_outcomes, n_outcomes:].T
        total[:n, :n] += self.chain.T @ self.local @ self.chain
        total[n:, :n] = total[:n, n:].T
        return total

    def add(self, posterior: RowPosterior) -> None:
        for part, sign in posterior.signed():
            risk, rest = part.risk, GeneralLikelihood.rest(part)
            residuals = part.subjects.follow_up.residuals(risk.rates)
            rho = (residuals.flatten(1, 2) @ part.subjects.follow_up.functions).view(
                *risk.weights.shape, -1
            )
            slopes = self._outcome_slopes(part)
            self._add_expected_hazard(part, rest, sign)
            self._add_covariance_over_nodes(part, residuals, rho, slopes, sign)
            self._add_covariance_over_rest(part, rest, rho, slopes, sign)
            if part.subjects.follow_up.interval is not None:
                change = self.chains[1].unflatten(0, self.shapes[1])[None]
                self.direct += interval_hessian(self.model, part, self.places, change, rest)

    def _outcome_slopes(self, posterior: RowPosterior) -> Tensor:
        """N: (subject, outcome, basis + 1, column)."""
        sums, band_to_gram = posterior.subjects.sums, self.model.mfmm.basis.band_to_gram
        curves, unit = self.scaled[:, :-1], self.scaled[:, -1]
        top = torch.einsum(
            "jps,jpad->sjad", sums.gram, torch.einsum("pab,jbd->jpad", band_to_gram, curves)
        )
        top = top + sums.cross.movedim(-1, 0)[..., None] * unit[:, None]
        bottom = torch.einsum("jbs,jbd->sjd", sums.cross, curves) + sums.square.T[..., None] * unit
        return -torch.cat([top, bottom[:, :, None]], 2)

    def _add_expected_hazard(self, posterior: RowPosterior, rest: Tensor, sign: int) -> None:
        """-Σ E[λ aa'] over the rows, with a = (φ ⊗ v, z, the baseline's design)."""
        risk, rows = posterior.risk, posterior.subjects.follow_up
        nodes, columns, functions, z = risk.nodes, risk.columns, rows.functions, rows.by_row()
        squares = (nodes[..., None] * nodes[:, :, None]).flatten(2) * risk.weights[..., None]
        moments = sign * (risk.rates.flatten(2).mT @ squares).unflatten(1, risk.rates.shape[2:])
        to_columns = (columns.mT[:, :, None, :, None] * columns.mT[:, None, :, None]).flatten(3)
        to_columns = to_columns.flatten(1, 2)
        to_columns[:, 0] += rest.flatten(1)
        pairs = (functions[..., None] * functions[:, :, None]).flatten(2)

        (n_causes, n_functions, n_columns), n_terms = self.shapes[1], z.shape[-1]
        size, first = n_functions * n_columns, len(self.chains[0])
        n, last = self.chain.shape[1], self.chain.shape[1]
        for cause, design in enumerate(rows.baselines):
            own = moments[:, cause]
            at = slice(first + cause * size, first + (cause + 1) * size)
            start = first + n_causes * size + cause * n_terms
            at_terms = slice(start, start + n_terms)
            # Summing over the shorter axis last, since that product is the dear one.
            by_row = own.shape[1] < own.shape[2]
            sides = (pairs, own @ to_columns) if by_row else (own.mT @ pairs, to_columns)
            block = sides[0].flatten(0, 1).T @ sides[1].flatten(0, 1)
            block = block.view(n_functions, n_functions, n_columns, n_columns).transpose(1, 2)
            self.local[at, at] -= block.reshape(size, size)

            means = own[..., : nodes.shape[-1]] @ columns.mT
            in_association = (functions[..., None] * means[:, :, None]).flatten(2)
            in_terms = z * own[..., :1]
            crossed = in_association.flatten(0, 1).T @ z.flatten(0, 1)
            self.local[at, at_terms] -= crossed
            self.local[at_terms, at] -= crossed.T
            self.local[at_terms, at_terms] -= in_terms.flatten(0, 1).T @ z.flatten(0, 1)

            gram = design.gram(own[..., 0])
            at_baseline, last = slice(last, last + len(gram)), last + len(gram)
            self.direct[at_baseline, at_baseline] -= gram
            for where, weighted in ((at, in_association), (at_terms, in_terms)):
                mixed = design.transposed(weighted.mT).sum(0)
                self.direct[:n, at_baseline] -= self.chain[where].T @ mixed

    def _add_covariance_over_nodes(
        self, posterior: RowPosterior, residuals: Tensor, rho: Tensor, slopes: Tensor, sign: int
    ) -> None:
        """Of E[score | x]. The outcomes' is a quadratic in x, and the hazard's ρ times a line."""
        risk, rows = posterior.risk, posterior.subjects.follow_up
        nodes, columns, n = risk.nodes, risk.columns, self.chain.shape[1]
        size = nodes.shape[-1]
        left, right = torch.triu_indices(size, size, device=nodes.device)[:, 1:]
        seen = columns[:, self.seen].movedim(-1, 1)
        sloped = (slopes @ columns[:, self.seen]).movedim(-1, 1)
        pairs = sloped[:, left, ..., None] * seen[:, right, :, None]
        pairs = pairs.addcmul_(sloped[:, right, ..., None], seen[:, left, :, None])
        squares = nodes[..., left] * nodes[..., right] / (1 + (left == right))
        score = squares @ (pairs.flatten(2) @ self.chains[0])

        by_column = self.chains[1].view(-1, columns.shape[1], n).transpose(0, 1).flatten(1)
        to_theta = (columns.mT @ by_column).view(len(nodes), -1, n)
        score.baddbmm_((nodes[..., None] * rho[:, :, None]).flatten(2), to_theta)
        in_terms = residuals.flatten(1, 2) @ rows.by_row()
        in_terms = in_terms.view(risk.weights.numel(), len(self.chains[2]))
        score.flatten(0, 1).addmm_(in_terms, self.chains[2])

        by_cause = zip(rows.baselines, residuals.unbind(2), strict=True)
        score = torch.cat([score, *(design.transposed(own) for design, own in by_cause)], 2)
        score = score.sub_(risk.weights[:, None] @ score).mul_(risk.weights.sqrt()[..., None])
        self.direct.addmm_(score.flatten(0, 1).T, score.flatten(0, 1), alpha=sign)

    def _add_covariance_over_rest(
        self, posterior: RowPosterior, rest: Tensor, rho: Tensor, slopes: Tensor, sign: int
    ) -> None:
        """E[Cov(score | x)]. Axes j and k are outcomes, a and b rows of U, and p and q columns."""
        risk, seen = posterior.risk, self.seen
        given_nodes = risk.columns @ risk.second_moments() @ risk.columns.mT
        both = torch.stack([rest, given_nodes], 1)
        # Each of these has first the rest's part, and then that of the nodes.
        by_outcome = both[:, :, seen]
        square = by_outcome[..., seen]
        sloped_all = slopes[:, None] @ by_outcome
        sloped = sloped_all[..., seen]
        twice = torch.einsum("szjakq,skbq->szjakb", sloped, slopes)
        square = torch.stack([square.sum(1), square[:, 0]], 1)
        others = torch.stack([sloped.sum(1), sloped[:, 0]], 1)
        block = torch.einsum("szjakb,szjpkq->japkbq", twice, square)
        block = block + torch.einsum("szjakq,szkbjp->japkbq", sloped, others)
        n_outcomes, n_hazard = len(self.chains[0]), len(self.chains[1])
        hazard = slice(n_outcomes, n_outcomes + n_hazard)
        self.local[:n_outcomes, :n_outcomes] += sign * block.reshape(n_outcomes, n_outcomes)

        weighted = (rho * risk.weights[..., None]).mT
        with_columns = (weighted @ risk.nodes @ risk.columns.mT)[..., seen]
        with_outcomes = torch.einsum("sjap,shjp->sjah", slopes, with_columns)
        block = torch.einsum("sjah,sjpq->japhq", with_outcomes, by_outcome[:, 0])
        block = block + torch.einsum("sjaq,shjp->japhq", sloped_all[:, 0], with_columns)
        self.local[:n_outcomes, hazard] += sign * block.reshape(n_outcomes, n_hazard)
        block = torch.einsum("shg,spq->hpgq", weighted @ rho, rest)
        self.local[hazard, hazard] += sign * block.reshape(n_hazard, n_hazard)


def _scaled_curves(loadings: Loadings) -> Tensor:
    """U: (outcome, basis + 1, column)."""
    curves = loadings.curves()
    unit = torch.nn.functional.pad(torch.ones_like(curves[:, :1, :1]), (0, curves.shape[2] - 1))
    return torch.cat([-curves, unit], 1) * (-loadings.log_noise / 2).exp()[:, None, None]
