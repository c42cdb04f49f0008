"""Passes over the subjects, for a hazard of any kind."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation import derivatives
from torchfjm.estimation.engines.engine import Engine, Pass
from torchfjm.estimation.engines.general.louis import Louis
from torchfjm.estimation.engines.general.statistics import Statistics
from torchfjm.estimation.engines.outcomes.alone import fit_outcomes_alone
from torchfjm.estimation.engines.outcomes.data import OutcomeData, in_sample
from torchfjm.estimation.engines.outcomes.m_step import expected_log_density
from torchfjm.estimation.information import Information, profile
from torchfjm.estimation.processes import Processes
from torchfjm.nn.integrate.adaptive import ORDERS, AdaptiveQuadrature
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.base import Subjects
from torchfjm.nn.likelihoods.general import GeneralLikelihood, RowPosterior
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.trajectories.loadings import Loadings

FINEST = len(ORDERS) - 1
GOOD_ENOUGH = 0.05
"""The error that is left in the log likelihood, unless the finest rule cannot reach it."""
SAMPLE = 4000
"""Of a cohort over twice this size, this many subjects give the `rough_information`."""
MOST_HELD = 2**26
"""The values of rows that are kept between passes. Any others are made again each time."""


class GeneralEngine(Engine):
    """`level` says how fine the quadrature over time and over the scores is."""

    @torch.no_grad()
    def __init__(self, model: JointModel, batch: Batch, processes: Processes | None = None) -> None:
        super().__init__(model, processes)
        self.level, size = 0, self.factor * 2 * model.subjects_at_once()
        self.parts = [part.to(model.linked.device) for part in batch.split(size)]
        self._held: dict[tuple[int, int], Subjects] = {}
        self._room = MOST_HELD

        # With every parameter of the baselines at 0, which is a constant hazard or unit jumps.
        zeros = [torch.zeros_like(x) for x in model.baselines_of(model.working_parameters())]
        self._counts, sums = [torch.stack([x, x]) for x in zeros], []
        for chunk in self._chunks(0):
            rows = chunk.follow_up
            sums.append(chunk.sums)
            for cause, design in enumerate(rows.baselines):
                exposure = (rows.log_exposure[:, cause] + design.log_hazard(zeros[cause])).exp()
                if rows.before_entry is not None:
                    exposure = exposure * ~rows.before_entry
                events = torch.zeros_like(exposure)
                events[:, -1] = chunk.event[cause]
                self._counts[cause] += design.transposed(torch.stack([events, exposure], 1)).sum(0)
        self.processes.add_up(self._counts)
        self.outcomes = OutcomeData(model.mfmm, sums, self.processes)
        observed = torch.cat(self._counts, 1)[0]
        self.events = observed[len(observed) - sum(model.timeline.sizes) :]

    def posteriors(
        self, likelihood: GeneralLikelihood, level: int, most: int = 2**30
    ) -> Iterator[RowPosterior]:
        """For runs of at most `most` subjects."""
        rule = AdaptiveQuadrature(level)
        for chunk in self._chunks(level):
            for subjects in chunk.split(self.factor * min(most, likelihood.runs(chunk, rule))):
                yield likelihood(subjects, rule)

    def e_step(self, parameters: Parameters, louis: Louis | None = None) -> Pass:
        """With `louis`, the same pass also adds up the information."""
        likelihood, log_risks = GeneralLikelihood(self.model, parameters), []
        total = Statistics.zeros(likelihood, self.outcomes)
        log_likelihood = parameters.weight.new_zeros(())
        for posterior in self.posteriors(likelihood, self.level, louis.most if louis else 2**30):
            log_likelihood += posterior.log_likelihood.sum()
            total.add(posterior)
            log_risks.append(likelihood.log_risk(posterior))
            if louis:
                louis.add(posterior)
        self.processes.add_up([log_likelihood, *total.outcomes, *total[1:]])
        return Pass(log_likelihood, total, torch.cat(log_risks))

    def expected_objective(
        self, parameters: Parameters, statistics: Statistics
    ) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        log_density = expected_log_density(self.outcomes, statistics.outcomes)
        in_smooth, in_jumps = statistics.baseline.clone().tensor_split([len(parameters.baseline)])
        in_association, in_covariates = (
            statistics.association.clone(),
            statistics.covariates.clone(),
        )

        def objective(theta: Tensor) -> Tensor:
            loadings, weight, baseline, _ = parameters.from_theta(theta)
            covariates, features = weight.tensor_split([self.model.n_terms], 1)
            association = self.model.association.coefficients(loadings, features)
            hazard = (association * in_association).sum() + (covariates * in_covariates).sum()
            return log_density(loadings) + hazard + baseline @ in_smooth

        return objective, self.events - in_jumps

    @torch.no_grad()
    def information(self, parameters: Parameters) -> Information:
        louis, theta = Louis(self.model, parameters), parameters.to_theta()
        log_likelihood, statistics, _ = self.e_step(parameters, louis)
        objective, expected = self.expected_objective(parameters, statistics)
        hessian, n = louis.total(), len(theta)
        self.processes.add_up([hessian])
        factors = torch.linalg.lu_factor_ex(-hessian[n:, n:])[:2]
        return profile(
            log_likelihood,
            (derivatives.gradient(objective, theta), self.events - expected),
            hessian[:n, :n] + derivatives.hessian(objective, theta),
            hessian[n:, :n],
            lambda right: torch.linalg.lu_solve(*factors, right),
        )

    def rough_information(self, parameters: Parameters) -> Information:
        n_subjects = self.outcomes.n_subjects
        if len(self.events) or n_subjects < 2 * SAMPLE:  # a sample would miss most of the jumps
            return self.information(parameters)
        masks = [in_sample(sums, SAMPLE / n_subjects) for sums in self.outcomes.chunks]
        masks[0][0] |= ~torch.cat(masks).any()  # every process needs somebody
        batch = Batch.join([part.take(mask) for part, mask in zip(self.parts, masks, strict=True)])
        sample = GeneralEngine(self.model, batch, self.processes)
        sample.level = self.level
        found = sample.information(parameters)
        matrix = found.matrix * n_subjects / sample.outcomes.n_subjects
        return found._replace(matrix=matrix)

    def start(self, loadings: Loadings) -> Parameters:
        """With the outcomes' model fitted alone, and the hazard that ignores all covariates."""
        like, pairs = (
            self.model.working_parameters(),
            zip(self.model.baselines, self._counts, strict=True),
        )
        crude = torch.cat([baseline.crude(*counts) for baseline, counts in pairs])
        return Parameters(
            fit_outcomes_alone(self.outcomes, loadings),
            torch.zeros_like(like.weight),
            *crude.tensor_split([len(like.baseline)]),
        )

    @torch.no_grad()
    def integration_error(
        self, parameters: Parameters, log_likelihood: float
    ) -> tuple[float, float]:
        """By ever finer rules. The error is the change that the last of them made."""
        likelihood = GeneralLikelihood(self.model, parameters)
        for level in range(self.level + 1, FINEST + 1):
            total = sum(x.log_likelihood.sum(0, True) for x in self.posteriors(likelihood, level))
            assert isinstance(total, Tensor)
            self.processes.add_up([total])
            (finer,) = self.processes.decide(total)
            if not math.isfinite(finer):  # as when a hazard has run off to infinity
                return log_likelihood, abs(log_likelihood)
            log_likelihood, error = finer, abs(finer - log_likelihood)
            if error < GOOD_ENOUGH:
                break
        return log_likelihood, error

    def _chunks(self, level: int) -> Iterator[Subjects]:
        for index, part in enumerate(self.parts):
            chunk = self._held.get((level, index))
            if chunk is None:
                with torch.inference_mode(False), torch.no_grad():
                    chunk = self.model.prepare(part, level=level)
                size = (
                    2 * chunk.follow_up.functions.numel() + 4 * chunk.follow_up.log_exposure.numel()
                )
                if level == self.level and size <= self._room:
                    self._held[level, index], self._room = chunk, self._room - size
            yield chunk
