"""The limits of the paper's model with one cause, for which no score is sampled."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.integrate.conditioning import Conditioner, Elimination, eliminate
from torchfjm.nn.integrate.tilted import Tilted
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.nn.likelihood.closed_form import ClosedForm, on_scores
from torchfjm.nn.small_matrices import product

PAIRS_AT_ONCE = 2**17
"""Of a draw, a subject and an outcome."""


class _Given(NamedTuple):
    """With every pair of a draw and a subject on the subjects' axis."""

    elimination: Elimination
    along_shared: Tensor
    """γ'R: (1, shared rank, pair)."""
    along_specific: Tensor
    """γ_j'S_j: (outcome, 1, specific rank, pair)."""
    risk: Tilted
    """Of the log risk: (draw, subject)."""


class StackedDraws:
    """The scores are conditioned under every draw at once, and nothing else is sampled.

    Each draw's log risk has a posterior that is nearly normal in each tail. So a
    limit is a quantile of a mixture of normals, and does not depend on who else is in the batch.
    """

    def __init__(self, likelihood: ClosedForm, vectors: Tensor) -> None:
        self.likelihood, model, centre = likelihood, likelihood.model, likelihood.parameters
        self.mixed = model.mfmm

        def parts(vector: Tensor) -> tuple[Tensor, ...]:
            drawn = on_scores(model, centre.from_vector(vector))
            condition = Conditioner(drawn.loadings, self.mixed.basis.band_to_gram)
            return condition.pairs, condition.weighted, drawn.loadings.curves(), drawn.weight[0]

        pairs, weighted, self.curves, weight = torch.vmap(parts)(vectors)
        self.columns = fixed, shared, specific = centre.loadings.columns
        random = slice(fixed.stop, None)
        blocks = [(shared, shared), (specific, shared), (specific, specific)]
        self.blocks = [
            pairs[:, :, rows, columns].movedim(0, 3).contiguous() for rows, columns in blocks
        ]
        # The linear term is this times B'y and the products of B'B with the mean covariates.
        linear = torch.cat([weighted[:, :, random], -pairs[:, :, random, fixed].flatten(3)], 3)
        self.linear = linear.movedim(0, 2).contiguous()
        self.on_covariates, self.on_scores = weight.tensor_split([model.n_terms], 1)
        log_jumps = vectors[:, vectors.shape[1] - len(centre.log_jumps) :]
        self.hazard = torch.nn.functional.pad(
            likelihood.timeline.cumulative(log_jumps.T.exp()).T, (1, 0)
        )

    def incidence_limits(self, subjects: Subjects, batch: Batch, times: Tensor, z: float) -> Tensor:
        """The limits of the chance of the event: (time, 1, 2, subject)."""
        timeline = self.likelihood.timeline
        ends = timeline.locate(times.maximum(batch.duration), batch.stratum)[0]
        starts, parts = subjects.follow_up.position[0], []
        for some, given in self._runs(subjects):
            added = self.hazard[:, ends[:, some]] - self.hazard[:, None, starts[some]]
            parts.append(given.risk.chance_limits(added.clamp(min=1e-300).log(), z))
        return torch.cat(parts, 3)

    def marker_variance(self, subjects: Subjects, times: Tensor, mean: Tensor) -> Tensor:
        """The standardised markers' mean squared distance (outcome, time, subject) from `mean`."""
        basis, n_draws, parts = self.mixed.basis(times), len(self.hazard), []
        fixed, shared, specific = self.columns
        curves = self.curves.permute(1, 3, 0, 2).contiguous()
        for some, (elimination, on_shared, on_specific, risk) in self._runs(subjects):
            scores = elimination.scores()
            shift, change = (x.flatten() for x in risk.moments())
            random = scores.by_outcome(torch.cat([scores.mean[:, None], scores.shared_factor], 1))
            known = subjects.sums.fixed[:, None, some].repeat(1, 1, n_draws)
            rows = []
            for functions, centre in zip(basis[:, some], mean[..., some].unbind(1), strict=True):
                design = (curves @ functions.T).flatten(2)[:, None]
                moved = product(design[:, :, shared.start :], random)
                own = product(design[:, :, specific], scores.specific_factor)
                with_risk = (moved[:, :, 1:] * on_shared).sum((1, 2)) + (own * on_specific).sum(
                    (1, 2)
                )
                level = product(design[:, :, fixed], known)[:, 0, 0] + moved[:, 0, 0]
                level += with_risk * shift - centre.repeat(1, n_draws)
                total = moved[:, 0, 1:].square().sum(1) + own[:, 0].square().sum(1) + level.square()
                total += with_risk.square() * change
                rows.append(total.unflatten(1, (n_draws, -1)).mean(1))
            parts.append(torch.stack(rows, 1))
        return torch.cat(parts, 2).clamp(min=0)

    def _runs(self, subjects: Subjects) -> Iterator[tuple[slice, _Given]]:
        size = math.ceil(PAIRS_AT_ONCE / (len(self.hazard) * self.mixed.n_outcomes))
        for start in range(0, len(subjects.constant), size):
            some = slice(start, start + size)
            yield some, self._condition(subjects.take(some))

    def _condition(self, subjects: Subjects) -> _Given:
        sums, (covariates, position, _) = subjects.sums, subjects.follow_up
        n_draws, n_subjects = len(self.hazard), len(subjects.constant)

        def times(matrices: Tensor, columns: Tensor) -> Tensor:
            return (matrices.flatten(1, -2) @ columns).view(
                *matrices.shape[:-2], n_draws * n_subjects
            )

        shared, between, specific = (times(block, sums.gram) for block in self.blocks)
        with_fixed = (sums.fixed[:, None] * sums.gram[:, None]).flatten(1, 2)
        linear = times(self.linear, torch.cat([sums.cross, with_fixed], 1))
        elimination = eliminate(shared, between, specific, linear[:, :, None])

        form = self.on_scores.T[..., None].expand(-1, -1, n_subjects).flatten(1)
        mean, on_shared, on_specific = elimination.along(form)
        variance = on_shared.square().sum((0, 1)) + on_specific.square().sum((0, 1, 2))
        mean = torch.addmm(subjects.offset, self.on_covariates, covariates) + mean.view(n_draws, -1)
        survived = self.hazard[:, position[0]] * self.likelihood.heeds_survival
        risk = Tilted(mean, variance.view_as(mean), survived)
        return _Given(elimination, on_shared, on_specific, risk)
