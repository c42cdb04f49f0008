"""The gradient and the Hessian of any model's log likelihood, from its factors' log densities.

By Fisher's identity the gradient is the posterior mean of the complete data's score. By Louis's,
the Hessian is the mean of their Hessian plus the covariance of that score. Both are first taken in
the coefficients that the predictors use: U for the Gaussian outcomes, Ω for all the matrices that
multiply the effects, and the direct ones. Autograd takes them from there to θ.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.estimation import derivatives
from torchfjm.estimation.objective import gaussian, unseen
from torchfjm.estimation.objective.motion import Motion
from torchfjm.estimation.objective.row_wise import Block, RowWise
from torchfjm.nn.likelihood.density import direct_coefficients, effect_coefficients
from torchfjm.nn.likelihood.objective import Objective, RowPosterior, conditional_covariance
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.parameters import Parameters

ENTRIES_AT_ONCE = 2**21
"""Subjects times the size of their largest intermediate."""
MANY_OUTCOMES = 10
"""From here the Hessian is quicker by `unseen.LowRank`, if the outcomes have scores of their
own."""


class DerivativeSums(NamedTuple):
    """Over subjects, so that threads and processes just add up. The Hessians may be empty."""

    log_likelihood: Tensor
    failures: Tensor
    """Of a user's part."""
    in_matrices: Tensor
    """The gradient in U and then in Ω, flattened."""
    direct: Tensor
    """The rest of the gradient, in θ and the log jumps, `without_centres`."""
    in_centres: Tensor
    between_matrices: Tensor
    """Within each of `Derivatives.groups`: (group, entry, entry)."""
    hessian: Tensor


def without_centres(parameters: Parameters) -> Parameters:
    """The Hessian here leaves the centres out, since each has only a few of the subjects."""
    return Parameters({name: x for name, x in parameters.named.items() if name != "centres"})


def matrices(model: ModelParts, parameters: Parameters) -> Tensor:
    """U and then Ω, flattened."""
    parts = (
        gaussian.scaled_curves(parameters.loadings),
        *effect_coefficients(model, parameters).values(),
    )
    return torch.cat([part.flatten() for part in parts])


def gradient(model: ModelParts, parameters: Parameters, sums: DerivativeSums) -> Tensor:
    """In θ and the log jumps."""
    parameters = without_centres(parameters)
    theta, total = parameters.to_theta(), sums.direct.clone()
    with torch.inference_mode(False):
        slope = sums.in_matrices.clone()
    total[: len(theta)] += derivatives.gradient(
        lambda x: slope @ matrices(model, parameters.from_theta(x)), theta
    )
    return torch.cat([total[: len(theta)], sums.in_centres.flatten(), total[len(theta) :]])


class Derivatives:
    """Adds up subjects' terms, with the Hessian's if the `objective` has the order 2.

    If the objective keeps the subjects `apart`, it also returns each one's score.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, self.twice, self.apart = objective, objective.order > 1, objective.apart
        model, parameters = objective.model, without_centres(objective.parameters)
        self.centres = objective.parameters.named.get("centres", parameters.weight[:0, :0]).shape
        self.scaled = gaussian.scaled_curves(parameters.loadings)
        self.seen = gaussian.seen_effects(parameters.loadings)
        named = objective.density.on_effects
        self.curves, ends = torch.cat(list(named.values())), accumulate(map(len, named.values()))
        self.rows = {
            name: slice(end - len(named[name]), end) for name, end in zip(named, ends, strict=True)
        }
        """Where each matrix lies in Ω."""
        self.every = parameters.places()
        self.places = direct_coefficients(model, self.every)
        self.size, self.most = len(parameters.to_vector()), 2**30
        """The number of parameters, and how many subjects to `add` at once."""
        self.has_unseen = len(objective.axes) < objective.axes.shape[1]
        self.low_rank: unseen.LowRank | None = None
        local = torch.arange(self.scaled.numel() + self.curves.numel(), device=self.seen.device)
        self.groups = local[None, : self.scaled.numel() if objective.is_sampled else None]
        """The entries of U and Ω between which second derivatives are summed: (group, entry)."""
        if not (self.twice or self.apart):
            return
        theta, n_scaled = parameters.to_theta(), self.scaled.numel()
        self.chain = derivatives.jacobian(
            lambda x: matrices(model, parameters.from_theta(x)), theta
        )
        by_subject = self.scaled.shape[:2].numel() ** 2 * 2, self.curves.numel() * len(theta)
        is_wide = len(self.scaled) >= MANY_OUTCOMES and parameters.loadings.specific.numel()
        if is_wide and self.has_unseen:
            self.low_rank = unseen.LowRank(self.chain, self.scaled, self.curves, objective.n_fixed)
            of_curves = local[n_scaled:].view_as(self.curves)[:, self.seen].transpose(0, 1)
            self.groups = torch.cat(
                [local[:n_scaled].view(len(self.seen), -1), of_curves.flatten(1)], 1
            )
            self.chain = self.chain.to_sparse()
            self.most = max(1, ENTRIES_AT_ONCE // max(8 * n_scaled, (self.size - len(theta)) ** 2))
        else:
            self.of_scaled = unseen.compressed(self.chain[:n_scaled])
            self.of_curves = self.chain[n_scaled:].unflatten(0, self.curves.shape)
            self.most = max(1, ENTRIES_AT_ONCE // max(*by_subject, 128 * self.size))

    def zeros(self) -> DerivativeSums:
        zeros: Any = self.scaled.new_zeros
        shapes = [(), (), self.scaled.numel() + self.curves.numel(), self.size, self.centres]
        shapes += [(len(self.groups), *[self.groups.shape[1] * self.twice] * 2)]
        return DerivativeSums._make(map(zeros, [*shapes, [self.size * self.twice] * 2]))

    def hessian(self, sums: DerivativeSums) -> Tensor:
        """In θ and the log jumps, but for the parameters of serial noise."""
        model, parameters = self.objective.model, without_centres(self.objective.parameters)
        theta, total = parameters.to_theta(), sums.hessian
        total[: len(theta), : len(theta)] += derivatives.hessian(
            lambda x: sums.in_matrices @ matrices(model, parameters.from_theta(x)), theta
        )
        for entries, block in zip(self.groups, sums.between_matrices, strict=True):
            used = block.any(0) | block.any(1)
            chain = self.chain.index_select(0, entries[used]).to_dense()
            (at,) = chain.any(0).nonzero(as_tuple=True)
            total[at[:, None], at] += chain[:, at].T @ block[used][:, used] @ chain[:, at]
        return (total + total.T).div_(2)

    def add(self, sums: DerivativeSums, posterior: RowPosterior) -> Tensor:
        weights = posterior.subjects.weights
        sums.log_likelihood.add_(posterior.log_likelihood @ weights)
        return reduce(
            torch.add, (self._add(sums, x, sign * weights) for x, sign in posterior.signed())
        )

    def _add(self, sums: DerivativeSums, posterior: RowPosterior, counts: Tensor) -> Tensor:
        """`counts` (subject) says how many times each of the subjects counts."""
        subjects, (nodes, weights, effects, _, evaluations) = posterior.subjects, posterior.risk
        if self.objective.is_sampled:  # the nodes then stand for the effects themselves
            nodes, identity = nodes @ effects.mT, effects.new_ones(effects.shape[1]).diag()
            effects = identity.expand(len(nodes), -1, -1)
        weights = weights * (weights > torch.finfo(weights.dtype).tiny ** 0.4)
        counted = weights * counts[:, None]
        weighted = nodes * counted[..., None]

        factors = [RowWise(x, counted, self.twice) for x in evaluations]
        direct = nodes.new_zeros(len(nodes) if self.apart else 1, self.size)
        mean_rho = self._add_slopes(direct, factors, weighted if self.twice else nodes)

        gram = gaussian.bordered_gram(subjects.sums, self.objective.model.mfmm.basis.band_to_gram)
        slopes = -(gram.flatten(1, 2) @ self.scaled).unflatten(1, gram.shape[1:3])
        moments = (posterior.column_moments(*posterior.moments())[1] * counts).movedim(-1, 1)
        direct.index_add_(
            1, self.every["log_noise"], self._pooled((subjects.sums.size * counts).T), alpha=-0.5
        )
        if subjects.observations.serial:
            in_shape = gaussian.serial_gradient(self.objective, posterior, moments, self.apart)
            direct.index_add_(1, self.every["shape"], in_shape)

        motion, moved, in_curves = None, moments, mean_rho @ effects.mT
        if self.objective.is_sampled:
            motion = self._motion(posterior, slopes, nodes.mT @ weighted, mean_rho)
            of_moments, of_curves = motion.corrections()
            of_moments = of_moments[:, self.seen[..., None], self.seen[:, None]]
            moved, in_curves = moments + of_moments.transpose(0, 1), in_curves + of_curves
        scores = self._add_gradient(sums, subjects.centre, direct, (slopes, moved), in_curves)
        if not self.twice:
            return scores

        blocks = torch.einsum("jsab,jspq->japbq", gram, moments).flatten(3).flatten(1, 2)
        blocks = blocks if self.low_rank else torch.block_diag(*blocks)[None]
        sums.between_matrices[:, : blocks.shape[1], : blocks.shape[1]] -= blocks
        squares, slopes = weighted[..., None] * nodes[:, :, None], slopes.transpose(0, 1)
        widths = dict.fromkeys(self.places, 1) | dict.fromkeys(self.rows, nodes.shape[2])
        bends = (x for factor in factors for x in factor.second(squares, widths))
        if self.low_rank:
            self._add_for_many(sums, posterior, counted, slopes, factors, bends)
            return scores

        # At a node z, the Gaussian score in θ is z'Tz, and Ωv changes by `change` times z.
        seen, n = effects[:, self.seen], self.chain.shape[1]
        sloped, plain = (x.permute(1, 2, 0, 3).contiguous() for x in (slopes @ seen, seen))
        pairs = sloped[:, :, None, :, :, None] * plain[:, None, :, :, None]
        quadratic = (self.of_scaled @ pairs.flatten(3).flatten(0, 2)).T.unflatten(
            0, pairs.shape[3:]
        )
        if motion:
            quadratic, change, gain = motion.move(quadratic, self.of_curves)
            sums.hessian[:n, :n] += gain
        else:
            change = torch.einsum("spx,fpn->sfxn", effects, self.of_curves).contiguous()
        expected = self._add_expected(sums, bends, change, None if motion else effects)
        rho, score = self._slopes(factors, nodes, self.places, self.size)
        left, right = torch.cat([nodes, rho], 2), torch.cat([quadratic, change], 1)
        in_theta = score.new_zeros(*nodes.shape[:2], n)
        for coordinate, matrix in zip(nodes.unbind(2), right.unbind(2), strict=True):
            in_theta.baddbmm_(left * coordinate[..., None], matrix)
        score[..., :n] += in_theta
        score = score.sub_(weights[:, None] @ score)
        sums.hessian.addmm_(score.flatten(0, 1).T, (score * counted[..., None]).flatten(0, 1))
        if self.has_unseen:
            second = effects @ posterior.risk.second_moments() @ effects.mT
            both = torch.stack([conditional_covariance(posterior), second], 1)[:, :, None]
            expected += (rho * counted[..., None]).mT @ rho
            of_rows = (mean_rho @ effects.mT)[:, None], expected
            unseen.add_in_groups(
                sums.between_matrices, both, counts, self.seen, slopes[:, None], of_rows
            )
        return scores

    def _add_for_many(
        self,
        sums: DerivativeSums,
        posterior: RowPosterior,
        counted: Tensor,
        slopes: Tensor,
        factors: list[RowWise],
        bends: Iterator[Block],
    ) -> None:
        assert self.low_rank is not None
        (nodes, _, effects, *_), columns = posterior.risk, unseen.spanning_columns(posterior)
        signs = columns.new_ones(columns.shape[2])
        signs[0], signs[1 : nodes.shape[2]] = 0, -1
        direct = torch.cat(list(self.places.values())).unique()
        places = {name: torch.searchsorted(direct, x) for name, x in self.places.items()}
        rho, score = self._slopes(factors, nodes, places, len(direct))
        padded = pad(nodes, (0, len(signs) - nodes.shape[2]))
        moments, expected = unseen.feature_moments(
            padded, counted, (rho, score), bends, {**places, **self.rows}, signs
        )
        self.low_rank.add(sums.hessian, moments, direct, columns, self.seen, slopes)

        own = posterior.scores.specific_blocks().movedim(-1, 0)
        own = pad(own, 2 * (self.seen.shape[1] - own.shape[2], 0))
        whole = posterior.column_moments(*posterior.moments())[1].movedim(-1, 0)
        with_effects = ((rho * counted[..., None]).mT @ nodes)[:, None] @ effects[:, self.seen].mT
        unseen.add_in_groups(
            sums.between_matrices,
            torch.stack([own, whole - own], 1),
            counted.sum(1),
            self.seen[:1],
            slopes[:, :, None],
            (with_effects, expected),
        )

    def _pooled(self, by_subject: Tensor) -> Tensor:
        return by_subject if self.apart else by_subject.sum(0, True)

    def _add_gradient(
        self,
        sums: DerivativeSums,
        centre: Tensor | None,
        direct: Tensor,
        in_scaled: tuple[Tensor, Tensor],
        in_curves: Tensor,
    ) -> Tensor:
        """From its parts, of which `in_scaled` is a product. Returns any scores that are wanted."""
        is_apart = self.apart or centre is not None
        product = torch.einsum(f"jsap,jspq->{'s' * is_apart}jaq", *in_scaled)
        product = product if is_apart else product[None]
        in_matrices = torch.cat([self._pooled(x).flatten(1) for x in (product, in_curves)], 1)
        sums.in_matrices.add_(in_matrices.sum(0))
        sums.direct.add_(direct.sum(0))
        in_centres = direct.new_zeros(len(direct), *self.centres)
        if centre is not None:  # its effect moves the first column by its own
            found = (
                product[..., 0].flatten(1) @ self.scaled.flatten(0, 1)[:, 1 : 1 + self.centres[1]]
            )
            found += in_curves[..., 0] @ self.curves[:, 1 : 1 + self.centres[1]]
            owner = torch.arange(len(centre), device=centre.device) * self.apart
            sums.in_centres.add_(in_centres.index_put_((owner, centre), found, True).sum(0))
        if not self.apart:
            return direct[:0]
        in_theta, in_jumps = direct.tensor_split([self.chain.shape[1]], 1)
        return torch.cat([in_theta + in_matrices @ self.chain, in_centres.flatten(1), in_jumps], 1)

    def _add_slopes(self, direct: Tensor, factors: list[RowWise], nodes: Tensor) -> Tensor:
        """Add the direct gradient. Returns E[ρz'], where ρ is the factors' gradient in Ωv."""
        mean_rho = nodes.new_zeros(len(nodes), len(self.curves), nodes.shape[2])
        for predictor, slope in (x for factor in factors for x in factor.slopes):
            by_row = slope if slope.shape[1] == 1 else nodes.mT @ slope
            for summand in predictor.summands:
                if summand.name in self.rows:
                    mean_rho[:, self.rows[summand.name]] += summand.transposed(by_row).mT
                else:
                    found = self._pooled(summand.transposed(by_row[:, :1])[:, 0])
                    direct.index_add_(1, self.places[summand.name], found)
        return mean_rho

    def _motion(
        self, posterior: RowPosterior, slopes: Tensor, moments: Tensor, mean_rho: Tensor
    ) -> Motion:
        subjects, stiffness = posterior.subjects, torch.zeros_like(mean_rho)
        predictors = (x for found in posterior.risk.factors[1:] for x in found.factor.predictors)
        summands = (x for y in predictors for x in y.summands if x.name in self.rows)
        by_class = (x.precisions for x in subjects.proposals)
        for (name, design), *precisions in zip(summands, *by_class, strict=True):
            rows, precision = self.rows[name], torch.stack(precisions).mean(0)
            assert isinstance(design, Tensor)
            weighted = design * precision[:, : design.shape[1], None]
            stiffness[:, rows] += design.mT @ weighted @ self.curves[rows]
        spread = moments.new_ones(moments.shape[1]).diag()[self.seen]
        precision = -torch.einsum("jap,jsaq->spq", self.scaled @ spread, slopes @ spread[:, None])
        return Motion(
            precision,
            self.curves,
            stiffness,
            len(subjects.sums.fixed) + self.objective.n_contrasts,
            moments,
            mean_rho,
        )

    def _add_expected(
        self, sums: DerivativeSums, blocks: Iterator[Block], change: Tensor, effects: Tensor | None
    ) -> Tensor:
        """Add the factors' expected Hessian. Returns it in Ωv: (subject, function, function).

        Given the `effects`, its part in Ω twice is summed there, which is less work than in θ.
        """
        total, first = sums.hessian, self.scaled.numel()
        bends = change.new_zeros(len(change), len(self.curves), len(self.curves))
        in_theta = torch.arange(change.shape[3], device=change.device)
        for a, b, block in blocks:
            if a in self.rows and b in self.rows:
                bends[:, self.rows[a], self.rows[b]] += block[:, :, 0, :, 0]
                if effects is not None:
                    half = torch.einsum("sfxgy,sqy->sxfgq", block, effects)
                    local = sums.between_matrices[0, first:, first:].unflatten(1, self.curves.shape)
                    local = local.unflatten(0, self.curves.shape)[self.rows[a], :, self.rows[b]]
                    local += torch.einsum("spx,sxfgq->fpgq", effects, half)
                    continue
            block = block.flatten(3).flatten(1, 2)
            if a not in self.rows:  # the sum is made symmetric later
                a, b, block = b, a, block.mT
            if b in self.rows:
                block = block @ change[:, self.rows[b]].flatten(1, 2)
            if a in self.rows:
                block = change[:, self.rows[a]].flatten(0, 2).T @ block.flatten(0, 1)
            else:
                block = block.sum(0)
            total[self.places.get(a, in_theta)[:, None], self.places.get(b, in_theta)] += block
        return bends

    def _slopes(
        self, factors: list[RowWise], nodes: Tensor, places: dict[str, Tensor], size: int
    ) -> tuple[Tensor, Tensor]:
        """At each node, ρ, and the score in the direct parameters: (subject, node, any)."""
        rho, score = (nodes.new_zeros(*nodes.shape[:2], x) for x in (len(self.curves), size))
        for predictor, slope in (x for factor in factors for x in factor.slopes):
            for summand in predictor.summands:
                if summand.name in self.rows:
                    rho[..., self.rows[summand.name]] += summand.transposed(slope)
                else:
                    score.index_add_(2, places[summand.name], summand.transposed(slope))
        return rho, score
