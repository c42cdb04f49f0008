"""The engine of the paper's model, which also has an M-step."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation.engines.engine import Engine, Pass, add_into
from torchfjm.estimation.engines.exact.e_step import ChunkSums, Statistics, sum_chunk
from torchfjm.estimation.engines.exact.information import observed_information
from torchfjm.estimation.engines.exact.kernel.routines import Kernel
from torchfjm.estimation.engines.exact.m_step import follow_expansion, update_hazard
from torchfjm.estimation.engines.exact.sample import draw_sample, nearest_jumps
from torchfjm.estimation.engines.outcomes.data import OutcomeData
from torchfjm.estimation.engines.outcomes.expansion import expand
from torchfjm.estimation.engines.outcomes.m_step import expected_log_density, update_outcomes
from torchfjm.estimation.engines.spans import Span, equal_spans, tapering_spans
from torchfjm.estimation.information import Information
from torchfjm.estimation.noise_prior import NoisePrior
from torchfjm.estimation.processes import Processes
from torchfjm.nn.integrate.trapezoid import Integrator, Quadrature
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.base import Subjects
from torchfjm.nn.likelihoods.exact import ExactLikelihood, ExactPosterior
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.trajectories.loadings import Loadings
from torchfjm.parallel.cores import even_size
from torchfjm.parallel.threads import in_threads
from torchfjm.parallel.workers import in_workers

CHUNK = 5000
"""Subjects at a time. It bounds the memory of a pass and keeps the work in cache."""
LEAST_RUN = 3000
"""Fewer subjects than this would not be worth the overhead of the operations on them."""


class ExactEngine(Engine):
    """The subjects of `batch` are reduced once, and held in chunks.

    `even` chunks share best among threads. Monte Carlo's draws depend on the chunks, so it keeps
    those of the first release.
    """

    sample: "ExactEngine | None"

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
        self.chunks = list(in_threads(lambda x: model.prepare(x.to(model.linked.device)), parts))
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
        if (drawn := draw_sample(self, parts)) is not None:
            self.sample = ExactEngine(*drawn)
            self.sample.kernel = self.kernel
            self._nearest = nearest_jumps(self.timeline, self.sample.timeline)

    def runs(self, most: int, integrator: Integrator | None = None) -> list[Span]:
        """The subjects, at most `most` at a time."""
        most = self.factor * min(
            most, (integrator or Quadrature()).subjects_at_once(self.model.n_causes)
        )
        sizes = [len(chunk.constant) for chunk in self.chunks]
        if integrator:  # each subject's draws depend on the runs, which therefore stay as released
            return equal_spans(sizes, most)
        return tapering_spans(sizes, self.factor * LEAST_RUN, most)

    def subjects(self, span: Span) -> Subjects:
        return self.chunks[span.chunk].take(span.subjects)

    def posteriors(
        self, likelihood: ExactLikelihood, integrator: Integrator | None = None, most: int = CHUNK
    ) -> Iterator[ExactPosterior]:
        """For runs of at most `most` subjects. The default rule is exact."""
        return (likelihood(self.subjects(x), integrator) for x in self.runs(most, integrator))

    def e_step(self, parameters: Parameters, integrator: Integrator | None = None) -> Pass:
        total = Statistics.zeros(parameters, self.outcomes, 1 + self.has_entry)
        log_likelihood, log_risks = parameters.weight.new_zeros(()), []
        for part, own, risks, log_risk in self._chunk_sums(parameters, integrator):
            log_likelihood += part
            add_into(total._replace(risk=own.risk), own)
            for position, risk in risks:
                total.risk.flatten(0, 1).index_add_(1, position, risk)
            log_risks.append(log_risk)
        self.processes.add_up([log_likelihood, *total.outcomes, *total[1:]])
        return Pass(log_likelihood, total, torch.cat(log_risks))

    def m_step(
        self,
        parameters: Parameters,
        statistics: Statistics,
        penalty: Tensor | None,
        noise_prior: NoisePrior,
    ) -> Parameters:
        """The next parameters. `penalty` is the curves' penalty's matrices, if any."""
        outcomes, model = statistics.outcomes, self.model
        loadings = update_outcomes(
            self.outcomes, parameters.loadings, outcomes, penalty, noise_prior
        )
        parameters = update_hazard(parameters, statistics, self.events, self.timeline, model.linked)
        expansion = expand(model.mfmm, loadings, outcomes.moments, penalty)
        return follow_expansion(model, parameters, expansion)

    def expected_objective(
        self, parameters: Parameters, statistics: Statistics
    ) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        timeline = self.timeline
        jumps, risk = parameters.log_jumps.exp(), statistics.risk[0, :, 1:]
        parts = (x.split(timeline.by_cause, -1) for x in (risk[1:], timeline.cumulative(jumps)))
        by_cause = torch.stack([own @ hazard for own, hazard in zip(*parts, strict=True)])
        log_density = expected_log_density(self.outcomes, statistics.outcomes)

        def objective(theta: Tensor) -> Tensor:
            loadings, weight, *_ = parameters.from_theta(theta)
            return (weight * (statistics.event_features - by_cause)).sum() + log_density(loadings)

        return objective, jumps * timeline.at_risk(risk[0])

    def information(self, parameters: Parameters) -> Information:
        return observed_information(self, parameters)

    @torch.no_grad()
    def rough_information(self, parameters: Parameters) -> Information:
        if (sample := self.sample) is None:
            return self.information(parameters)
        nearest = nearest_jumps(sample.timeline, self.timeline)
        shift = (parameters.log_jumps - self._nelson_aalen())[nearest]
        found = sample.information(parameters._replace(log_jumps=sample._nelson_aalen() + shift))
        scale = self.outcomes.n_subjects / sample.outcomes.n_subjects

        def beyond_breslow(gradient: Tensor) -> Tensor:
            """That part of the step is smooth in time, so the sample's few jumps can find it."""
            coarse = torch.zeros_like(sample.events).index_add_(0, self._nearest, gradient / scale)
            step = found.solve_jumps(coarse[:, None])[:, 0] - coarse / sample.events
            return step[self._nearest]

        return found._replace(
            matrix=found.matrix * scale, beyond_breslow=beyond_breslow, slope_rows=self._nearest
        )

    def from_sample(self, parameters: Parameters) -> Parameters:
        """A jump over Nelson and Aalen's is one over the average risk, which the two share."""
        assert self.sample is not None
        shift = (parameters.log_jumps - self.sample._nelson_aalen())[self._nearest]
        return parameters._replace(log_jumps=self._nelson_aalen() + shift)

    def _chunk_sums(
        self, parameters: Parameters, integrator: Integrator | None
    ) -> Iterator[ChunkSums]:
        if integrator:  # its draws come from one stream
            return map(self._summing(parameters, integrator), self.runs(CHUNK, integrator))
        if (kernel := self.kernel) is None:
            return in_workers(self, ExactEngine._summing, (parameters,), self.runs(CHUNK))
        likelihood = ExactLikelihood(self.model, parameters)

        def work(subjects: Subjects) -> ChunkSums:
            return kernel.e_step(likelihood, subjects, self._no_sums(parameters))

        return in_threads(work, self.chunks, is_compiled=True)

    def _summing(
        self, parameters: Parameters, integrator: Integrator | None = None
    ) -> Callable[[Span], ChunkSums]:
        likelihood = ExactLikelihood(self.model, parameters)
        return lambda span: sum_chunk(
            likelihood, self.subjects(span), self._no_sums(parameters), integrator
        )

    def _no_sums(self, parameters: Parameters) -> Statistics:
        no_jumps = parameters._replace(log_jumps=self.events[:0])
        return Statistics.zeros(no_jumps, self.outcomes, 1 + self.has_entry)

    def _nelson_aalen(self) -> Tensor:
        return (self.events / self.n_at_risk).log()

    def start(self, loadings: Loadings, variant: int = 0) -> Parameters:
        """With the Nelson-Aalen hazard."""
        like = self.model.working_parameters()
        log_jumps = self._nelson_aalen()
        return Parameters(
            loadings, torch.zeros_like(like.weight), like.baseline.detach(), log_jumps
        )
