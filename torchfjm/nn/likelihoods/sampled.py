"""The general likelihood when some measurements are not Gaussian, or are censored.

Each such measurement is one more row, with a predictor that is linear in the scores. Those rows see
nearly every score, so all the scores are sampled, from their posterior given the Gaussian outcomes.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.families.series import Series
from torchfjm.nn.hazard.rows import Rows
from torchfjm.nn.integrate.sampling import ImportanceSampling, Proposal, fit_sites, rotations, tilt
from torchfjm.nn.likelihoods.base import Subjects
from torchfjm.nn.likelihoods.general import GeneralLikelihood, RowPosterior
from torchfjm.nn.parameters import Parameters

if TYPE_CHECKING:
    from torchfjm.nn.joint import JointModel

COUNTS = (64, 256, 1024, 4096)
"""Of points a subject, at each level."""
SAME_PHASE = 1e-6


class SampledLikelihood(GeneralLikelihood):
    """For any mix of families."""

    @staticmethod
    def rule(level: int) -> Any:
        return ImportanceSampling(COUNTS[level])

    @staticmethod
    def forecast_rule() -> Any:
        return ImportanceSampling(COUNTS[-1])

    def __init__(self, model: "JointModel", parameters: Parameters) -> None:
        super().__init__(model, parameters)
        self.integrator = self.forecast_integrator = self.rule(2)
        mixed = model.mfmm
        self.curves = parameters.loadings.curves_of_all_columns(model.association.n_frailties)
        self.families = mixed.family.each
        self.own = {
            at: mixed.family.own(parameters.loadings, at, mixed.outcomes)
            for at in mixed.family.in_rows
        }
        """Each family's argument of that name."""

    def ready(self, subjects: Subjects[Rows]) -> Subjects[Rows]:
        if subjects.is_ready:
            return subjects
        subjects = super().ready(subjects)
        return subjects._replace(proposal=self._proposal(subjects))

    def coefficients(self, outcome: int, columns: Tensor) -> Tensor:
        """The predictor is the basis times this times (1, x): (subject, basis, 1 + axis)."""
        mixed = self.model.mfmm
        working = mixed.outcomes.spread[outcome] * self.curves[outcome] @ columns
        level = mixed.outcomes.center[outcome] * mixed.basis.legendre[:, :1]
        return working + torch.nn.functional.pad(level, (0, columns.shape[2] - 1))

    def predictors(self, series: Series, columns: Tensor, nodes: Tensor) -> Tensor:
        """(subject, node, row)"""
        return nodes @ (series.functions @ self.coefficients(series.outcome, columns)).mT

    def log_densities(self, series: Series, predictors: Tensor, own: Tensor) -> Tensor:
        """Summed over the rows: (subject, node)."""
        side = None if series.side is None else series.side[:, None]
        terms = self.families[series.outcome](series.values[:, None], side, predictors, own)
        return (terms @ series.seen[..., None])[..., 0]

    def log_risk(self, posterior: RowPosterior) -> Tensor:
        assert posterior.subjects.proposal is not None
        columns = posterior.risk.columns
        mean = columns[..., :1] + columns[..., 1:] @ posterior.subjects.proposal.alone[..., None]
        return super().log_risk(posterior._replace(risk=posterior.risk._replace(columns=mean)))

    def _nodes(
        self,
        subjects: Subjects[Rows],
        columns: Tensor,
        integrator: Any,
        hazard: tuple[Tensor, Tensor],
        ahead: Rows | None,
    ) -> tuple[Tensor, Tensor]:
        nodes, terms = integrator.nodes(subjects.proposal)
        nodes = torch.nn.functional.pad(nodes, (1, 0), value=1.0)
        for series in subjects.listed.rows:
            predictors = self.predictors(series, columns, nodes)
            terms = terms + self.log_densities(series, predictors, self.own[series.outcome])
        return nodes, terms

    @torch.no_grad()
    def _proposal(self, subjects: Subjects[Rows]) -> Proposal:
        _, columns = self._columns(subjects, self.condition(subjects.sums))
        rows = subjects.listed.rows
        mean, precisions = torch.zeros_like(columns[:, 0, 1:]), ()
        factor = torch.ones_like(mean).diag_embed()
        if rows:
            sizes, seen = [x.seen.shape[1] for x in rows], torch.cat([x.seen for x in rows], 1)

            def sites(means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
                parts = zip(rows, means.split(sizes, 1), variances.split(sizes, 1), strict=True)
                found = [
                    self.families[x.outcome].site(x.values, x.side, *moments, self.own[x.outcome])
                    for x, *moments in parts
                ]
                return _side_by_side(found)

            start = [self.families[x.outcome].stand_in(x.values, self.own[x.outcome]) for x in rows]
            predictors = [x.functions @ self.coefficients(x.outcome, columns) for x in rows]
            mean, factor, precision = fit_sites(
                torch.cat(predictors, 1), _side_by_side(start), sites
            )
            precisions = (precision * seen).split(sizes, 1)
        lines = self._hazard(subjects, columns)
        hazard = self._integrand(
            subjects.follow_up, *lines, lambda x: tilt(mean, factor, x)[0], bends=True
        )
        centre, root = tilt(mean, factor, hazard)
        assert subjects.rotation is not None
        return Proposal(centre, root @ subjects.rotation, mean, precisions)

    def _seen_directions(self) -> Tensor:
        n_scores = self.association.shape[-1] - self.parameters.loadings.mean.shape[-1]
        return self.association.new_ones(n_scores).diag()


def own_rotations(model: "JointModel", batch: Batch, twins: Tensor | None) -> Tensor:
    """`Subjects.rotation`, from each subject's own data and any `count_twins`."""
    phase = _phases(model, batch)[0] + (0 if twins is None else twins)
    return rotations(phase, len(model.mfmm.score_names) + model.association.n_frailties)


def count_twins(model: "JointModel", parts: Sequence[Batch]) -> Sequence[Tensor]:
    """For each subject of each part, how many of those before them would have their rotation.

    Discrete measurements at fixed times make many subjects equal. With one rotation, their errors
    would add up.
    """
    phase, tiebreak = torch.cat([_phases(model, part) for part in parts], 1)
    ascending, order = phase.sort()
    group = (ascending.diff(prepend=ascending[:1]) > SAME_PHASE).cumsum(0)
    within = tiebreak[order].argsort(stable=True)
    order = order[within[group[within].argsort(stable=True)]]
    ranks = torch.arange(len(group), device=group.device) - torch.searchsorted(group, group)
    return ranks[order.argsort()].split([part.n_subjects for part in parts])


@torch.no_grad()
def _phases(model: "JointModel", batch: Batch) -> Tensor:
    """Two digests (2, subject) of each subject's data, which no change of unit alters."""
    outcomes, (start, end) = model.mfmm.outcomes, model.mfmm.basis.domain
    values, time = outcomes(batch.values).nansum(1), (batch.time - start) / (end - start)
    total = (batch.duration - start) / (end - start) + model.covariates(batch.covariates).sum(1)
    by_visit = torch.stack([values + time, values * time.exp()]).to(total)
    return 100 * total.repeat(2, 1).index_add(1, batch.subject, by_visit).to(start)


def _side_by_side(pairs: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return torch.cat([x for x, _ in pairs], 1), torch.cat([x for _, x in pairs], 1)
