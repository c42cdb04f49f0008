"""The E-step of the paper's model, as passes over chunks of subjects."""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation import derivatives
from torchfjm.estimation.em.e_step import ChunkSums, Statistics, sum_chunk
from torchfjm.estimation.em.kernel.routines import Kernel
from torchfjm.estimation.em.outcome_step import expected_log_density
from torchfjm.estimation.engine import Engine, Pass
from torchfjm.estimation.outcomes.data import OutcomeData
from torchfjm.nn.integrate.risk import Integrator
from torchfjm.nn.integrate.trapezoid import Quadrature
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.nn.likelihood.closed_form import ClosedForm, on_scores
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel import Processes, add_into, even_size

CHUNK = 5000
"""Subjects at a time. It bounds the memory of a pass and keeps the work in cache."""
LEAST_RUN = 3000
"""Fewer subjects than this would not be worth the overhead of the operations on them."""


class ExactPasses(Engine):
    """The subjects of `batch` are reduced once, and held in chunks.

    `even` chunks share best among threads. Monte Carlo's draws depend on the chunks, so it keeps
    those of the first release.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: JointModel,
        batch: Batch,
        processes: Processes | None = None,
        *,
        even: bool = True,
    ) -> None:
        super().__init__(model, processes)
        self.timeline = model.timeline
        size = self.factor * min(CHUNK, max(64, 10 * CHUNK // model.mfmm.n_outcomes))
        parts = batch.split(even_size(batch.n_subjects, size) if even else size)
        self.chunks = list(
            self.processes.map(lambda x: model.prepare(x.to(model.linked.device)), parts)
        )
        self.outcomes = OutcomeData(model.mfmm, [x.sums for x in self.chunks], self.processes)
        counts = self.outcomes.totals.size.new_zeros(1 + sum(self.timeline.sizes), 2)
        for chunk in self.chunks:
            _, position, entry = chunk.follow_up
            rows = torch.stack([chunk.event, chunk.offset.exp()], -1)
            counts.index_add_(0, position.flatten(), rows.flatten(0, 1))
            if entry is not None:
                counts[:, 1].index_add_(0, entry.flatten(), -rows[..., 1].flatten())
        self.processes.add_up([counts])
        self.events, self.n_at_risk = counts[1:, 0], self.timeline.at_risk(counts[1:, 1])
        self.has_entry = batch.entry is not None
        self.kernel = Kernel.build(model, batch.n_subjects, self.has_entry)
        self._take_sample(parts)

    @abstractmethod
    def _take_sample(self, parts: list[Batch]) -> None:
        """Set any `sample`, from the batch of each chunk."""

    def runs(self, most: int = CHUNK, integrator: Integrator | None = None) -> list[Subjects]:
        """The subjects, at most `most` at a time."""
        most = min(
            most, (integrator or Quadrature(is_rough=True)).subjects_at_once(self.model.n_causes)
        )
        if len(self.chunks) == 1 and not integrator:
            most = min(most, even_size(len(self.chunks[0].constant), LEAST_RUN))
        return [run for chunk in self.chunks for run in chunk.split(self.factor * most)]

    def e_step(self, parameters: Parameters, integrator: Integrator | None = None) -> Pass:
        likelihood, n_tables = ClosedForm(self.model, parameters, to_fit=True), 1 + self.has_entry
        total = Statistics.zeros(parameters, self.outcomes, n_tables)
        no_jumps = parameters.replace(log_jumps=self.events[:0])
        log_likelihood = total.risk.new_zeros(())
        kernel = None if integrator else self.kernel

        def work(subjects: Subjects) -> ChunkSums:
            zeros = Statistics.zeros(no_jumps, self.outcomes, n_tables)
            if kernel:
                return kernel.e_step(likelihood, subjects, zeros)
            return sum_chunk(likelihood, subjects, zeros, integrator)

        def add(found: ChunkSums) -> Tensor:
            sums = found.statistics
            add_into([log_likelihood, total._replace(risk=sums.risk)], [found.log_likelihood, sums])
            for position, risk in found.risks:
                total.risk.flatten(0, 1).index_add_(1, position, risk)
            return found.log_risk

        runs = self.chunks if kernel else self.runs(CHUNK, integrator)
        # Monte Carlo's draws come from one stream, so its runs go in turn.
        log_risks = self.processes.map_reduce(
            work,
            runs,
            [log_likelihood, total],
            add,
            in_turn=bool(integrator),
            is_compiled=bool(kernel),
        )
        return Pass(log_likelihood, total, torch.cat(log_risks))

    def expected_objective(
        self, parameters: Parameters, statistics: Statistics
    ) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """EM's objective in θ, with the hazard's part cut down to its slope at `parameters`.

        By Fisher's identity its gradient there is the log likelihood's. Also returns the number of
        events that are expected at each jump.
        """
        timeline = self.timeline
        jumps, risk = parameters.log_jumps.exp(), statistics.risk[0, :, 1:]
        parts = (x.split(timeline.by_cause, -1) for x in (risk[1:], timeline.cumulative(jumps)))
        by_cause = torch.stack([own @ hazard for own, hazard in zip(*parts, strict=True)])
        log_density = expected_log_density(self.outcomes, statistics.outcomes)

        def objective(theta: Tensor) -> Tensor:
            there = parameters.from_theta(theta)
            hazard = on_scores(self.model, there).weight * (statistics.event_features - by_cause)
            return hazard.sum() + log_density(there.loadings)

        return objective, jumps * timeline.at_risk(risk[0])

    def gradient(self, parameters: Parameters, statistics: Statistics) -> Tensor:
        objective, expected = self.expected_objective(parameters, statistics)
        slope = derivatives.gradient(objective, parameters.to_theta())
        return torch.cat([slope, self.events - expected])
