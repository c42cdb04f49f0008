"""A model's structure together with its data: the thing that estimators make passes over."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation.engines.exact.e_step import Statistics, add_hazards, add_outcomes
from torchfjm.estimation.engines.outcomes import m_step
from torchfjm.estimation.engines.outcomes.expansion import expand
from torchfjm.estimation.noise_prior import NoisePrior
from torchfjm.estimation.processes import Processes
from torchfjm.nn.families.gaussian import VisitSums
from torchfjm.nn.integrate.trapezoid import Integrator, Quadrature
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.base import Likelihood, Parameters, Posterior

CHUNK = 5000
"""Subjects at a time. It bounds the memory of a pass and keeps the work in cache."""
GPU_FACTOR = 32
"""A GPU takes this many times more, since each chunk makes the host wait for it once."""


class Problem:
    """The subjects of `batch`, reduced once and held in chunks on the model's device.

    If `batch` is one process's share of a cohort, `processes` makes every sum the whole cohort's.
    """

    @torch.no_grad()
    def __init__(self, model: JointModel, batch: Batch, processes: Processes | None = None) -> None:
        self.model, self.timeline = model, model.timeline
        self.processes = processes or Processes()
        self.add_up = self.processes.add_up
        self.factor = 1 if model.linked.is_cpu else GPU_FACTOR
        size = self.factor * min(CHUNK, max(64, 10 * CHUNK // model.mfmm.n_outcomes))
        self.chunks = [model.prepare(part.to(model.linked.device)) for part in batch.split(size)]
        parts = zip(*(chunk.sums for chunk in self.chunks), strict=True)
        self.totals = VisitSums(*(torch.stack([x.sum(-1) for x in part]).sum(0) for part in parts))
        counts = self.totals.size.new_zeros(1 + sum(self.timeline.sizes), 2)
        for chunk in self.chunks:
            rows = torch.stack([chunk.event, torch.ones_like(chunk.event)], -1)
            counts.index_add_(0, chunk.position.flatten(), rows.flatten(0, 1))
            entries = chunk.entry_position.flatten()
            counts[:, 1].index_add_(0, entries, counts.new_full(entries.shape, -1))
        self.add_up([*self.totals, counts])
        self.events, self.n_at_risk = counts[1:, 0], self.timeline.at_risk(counts[1:, 1])
        self.n_observations = int(self.totals.size.sum())
        self.n_subjects = int(self.totals.fixed[0])
        self.has_entry = batch.entry is not None

    def agreed(self, parameters: Parameters) -> Parameters:
        """The first process's parameters, at which every sum over subjects must be taken."""
        return parameters.from_vector(self.processes.agree(parameters.to_vector()))

    def noise_prior(self) -> NoisePrior:
        """The prior for these data, which is none unless the study is small."""
        constant = self.model.mfmm.basis.legendre[:, 0]
        totals = self.totals.size.new_zeros(3, len(self.totals.size))
        for sums in (chunk.sums for chunk in self.chunks):
            within = sums.square - (constant @ sums.cross).square() / sums.size.clamp(min=1)
            totals += torch.stack([within, (sums.size - 1).relu(), (sums.size - 2).relu()]).sum(-1)
        self.add_up([totals])
        return NoisePrior.sized_to(*totals)

    def posteriors(
        self, likelihood: Likelihood, integrator: Integrator | None = None, most: int = CHUNK
    ) -> Iterator[Posterior]:
        """For runs of at most `most` subjects. The default rule is exact."""
        integrator = integrator or Quadrature()
        size = self.factor * min(most, integrator.subjects_at_once(self.model.n_causes))
        for chunk in self.chunks:
            for subjects in chunk.split(size):
                yield likelihood(subjects, integrator)

    def e_step(
        self, parameters: Parameters, integrator: Integrator | None = None
    ) -> tuple[Statistics, Tensor]:
        """The summed statistics, and the first cause's log risks given the outcomes alone."""
        likelihood, log_risks = self.model.likelihood(parameters), []
        total = Statistics.zeros(parameters, self.totals.gram.shape[1], 1 + self.has_entry)
        for posterior in self.posteriors(likelihood, integrator):
            mean, excess = posterior.moments()
            add_outcomes(total, posterior, mean, excess)
            log_risks.append(self._add_hazards(total, likelihood, posterior, mean))
        self.add_up(total)
        return total, torch.cat(log_risks)

    def m_step(
        self,
        parameters: Parameters,
        statistics: Statistics,
        penalty: Tensor,
        penalised: bool,
        noise_prior: NoisePrior,
    ) -> Parameters:
        """The next parameters. `penalty` is the penalty's matrices."""
        mfmm = self.model.mfmm
        sums = (m_step.full_gram(statistics, mfmm.basis.band_to_gram), statistics.cross)
        loadings = m_step.update_curves(parameters.loadings, *sums, penalty, mfmm.free_fixed)
        loadings = m_step.update_noise(loadings, *sums, self.totals, noise_prior)
        hazard = m_step.update_hazard(
            parameters, statistics, self.events, self.timeline, self.model.linked
        )
        updated = Parameters(loadings, *hazard)
        return expand(self.model, updated, statistics.moments, penalty if penalised else None)

    def _add_hazards(
        self, total: Statistics, likelihood: Likelihood, posterior: Posterior, mean: Tensor
    ) -> Tensor:
        add_hazards(total, likelihood, posterior, mean)
        return posterior.risk.mean[0]
