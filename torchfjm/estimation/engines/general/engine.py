"""Passes over the subjects, for a hazard of any kind."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation import derivatives
from torchfjm.estimation.engines.engine import Engine, Pass, add_into
from torchfjm.estimation.engines.general.louis import Louis
from torchfjm.estimation.engines.general.statistics import Statistics
from torchfjm.estimation.engines.outcomes.alone import fit_outcomes_alone
from torchfjm.estimation.engines.outcomes.data import OutcomeData, in_sample
from torchfjm.estimation.engines.outcomes.m_step import expected_log_density
from torchfjm.estimation.engines.spans import Span, tapering_spans
from torchfjm.estimation.information import Information, profile
from torchfjm.estimation.processes import Processes
from torchfjm.nn.integrate.adaptive import ORDERS
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.base import Subjects
from torchfjm.nn.likelihoods.general import GeneralLikelihood, RowPosterior
from torchfjm.nn.likelihoods.sampled import count_twins
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.trajectories.loadings import Loadings
from torchfjm.parallel.cores import even_size
from torchfjm.parallel.crew import n_copies
from torchfjm.parallel.threads import in_threads
from torchfjm.parallel.workers import in_workers

FINEST = len(ORDERS) - 1
GOOD_ENOUGH = 0.05
"""The error that is left in the log likelihood, unless the finest rule cannot reach it."""
SAMPLE = 4000
"""Of a cohort over twice this size, this many subjects are its `sample`."""
SMALLEST_SHARE = 1 / 16
"""Of the cohort. Each share has sums of its own to make and to send."""
STRAIGHT = 1e4
"""A weight of the roughness penalty that leaves the curves all but straight."""
MOST_HELD = 2**26
"""The values of rows that are kept between passes. Any others are made again each time."""


class GeneralEngine(Engine):
    """`level` says how fine the quadrature over time and over the scores is."""

    sample: "GeneralEngine | None"

    @torch.no_grad()
    def __init__(self, model: JointModel, batch: Batch, processes: Processes | None = None) -> None:
        super().__init__(model, processes)
        self.level, size = (
            0,
            self.factor * (4 if model.mfmm.family.special else 2) * model.subjects_at_once(),
        )
        parts = batch.split(even_size(batch.n_subjects, size))
        self.parts = [part.to(model.linked.device) for part in parts]
        self._twins = count_twins(model, self.parts) if model.is_sampled else None
        self._held: dict[tuple[int, int], Subjects] = {}
        self._room, self.has_entry = MOST_HELD, batch.entry is not None

        # With every parameter of the baselines at 0, which is a constant hazard or unit jumps.
        zeros = [torch.zeros_like(x) for x in model.baselines_of(model.working_parameters())]
        self._counts, sums = [torch.stack([x, x]) for x in zeros], []
        mixed = model.mfmm
        for part, chunk in zip(self.parts, self._chunks(0), strict=True):
            rows = chunk.follow_up
            rough = model.is_sampled and mixed.summarise(mixed.family.as_gaussian(part))
            sums.append(rough or chunk.sums)
            outside = chunk.offset.T[..., None] + (0 if rows.log_risk is None else rows.log_risk)
            for cause, design in enumerate(rows.baselines):
                exposure = (
                    rows.log_exposure[:, cause]
                    + design.log_hazard(zeros[cause])
                    + outside[:, cause]
                ).exp()
                if rows.before_entry is not None:
                    exposure = exposure * ~rows.before_entry
                events = torch.zeros_like(exposure)
                events[:, rows.at_events] = rows.events[:, cause]
                if rows.interval is not None:
                    events[:, -1] += rows.interval.cause[:, cause]
                self._counts[cause] += design.transposed(torch.stack([events, exposure], 1)).sum(0)
        self.processes.add_up(self._counts)
        # Gaussian stand-ins can suggest the wrong shapes, and straight curves often do better.
        self.n_variants = 1 + (bool(mixed.family.discrete) and mixed.basis.degree > 1)
        self.outcomes = OutcomeData(model.mfmm, sums, self.processes)
        observed = torch.cat(self._counts, 1)[0]
        self.events = observed[len(observed) - sum(model.timeline.sizes) :]
        # A sample would miss most of Breslow's jumps.
        if not len(self.events) and (n_subjects := self.outcomes.n_subjects) >= 2 * SAMPLE:
            masks = [in_sample(sums, SAMPLE / n_subjects) for sums in self.outcomes.chunks]
            masks[0][0] |= ~torch.cat(masks).any()  # every process needs somebody
            count = torch.cat(masks).sum(0, True).to(observed)
            self.processes.add_up([count])
            if self.processes.decide(count)[0] < 2 * SAMPLE:
                chosen = [part.take(mask) for part, mask in zip(self.parts, masks, strict=True)]
                self.sample = type(self)(model, Batch.join(chosen), self.processes)

    def posteriors(
        self, likelihood: GeneralLikelihood, level: int, most: int = 2**30
    ) -> Iterator[RowPosterior]:
        """For runs of at most `most` subjects."""
        of = self.posteriors_of(likelihood, level, most)
        return chain.from_iterable(map(of, self.shares(likelihood, level, most)))

    def shares(self, likelihood: GeneralLikelihood, level: int, most: int = 2**30) -> list[Span]:
        """The subjects in groups, each of which is one core's work."""
        sizes = [part.n_subjects for part in self.parts]
        run = min(most, likelihood.runs(self._chunk(self.level, 0), likelihood.rule(level)))
        return tapering_spans(sizes, max(self.factor * run, round(SMALLEST_SHARE * sum(sizes))))

    def posteriors_of(
        self, likelihood: GeneralLikelihood, level: int, most: int = 2**30
    ) -> Callable[[Span], Iterator[RowPosterior]]:
        """As a function of one of the `shares`."""
        rule, ready = likelihood.rule(level), self.ready_shares(likelihood, level)

        def of(share: Span) -> Iterator[RowPosterior]:
            chunk = ready(share)
            for subjects in chunk.split(self.factor * min(most, likelihood.runs(chunk, rule))):
                yield likelihood(subjects, rule)

        return of

    def ready_shares(self, likelihood: GeneralLikelihood, level: int) -> Callable[[Span], Subjects]:
        """From a share to its subjects, after `likelihood.ready`."""
        chunks = lru_cache(1)(partial(self._chunk, level))
        if len(self.parts) > 1:
            return lambda share: likelihood.ready(chunks(share.chunk).take(share.subjects))
        # Getting ready is many small operations, so a small cohort does it once.
        only = likelihood.ready(chunks(0))
        return lambda share: only.take(share.subjects)

    def e_step(self, parameters: Parameters) -> Pass:
        return self._sum_up(parameters, None)

    def expected_objective(
        self, parameters: Parameters, statistics: Any
    ) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        log_density = expected_log_density(self.outcomes, statistics.outcomes, statistics.square)
        in_shape = statistics.shape.clone()
        in_smooth, in_jumps = statistics.baseline.clone().tensor_split([len(parameters.baseline)])
        in_association, in_covariates = (
            statistics.association.clone(),
            statistics.covariates.clone(),
        )

        def objective(theta: Tensor) -> Tensor:
            loadings, weight, baseline, _ = parameters.from_theta(theta)
            covariates, features = self.model.split(weight)
            association = self.model.association.coefficients(loadings, features)
            hazard = (association * in_association).sum() + (covariates * in_covariates).sum()
            return log_density(loadings) + hazard + baseline @ in_smooth + loadings.shape @ in_shape

        return objective, self.events - in_jumps

    @torch.inference_mode(False)
    @torch.no_grad()
    def information(self, parameters: Parameters) -> Information:
        (log_likelihood, statistics, _), hessian = self._pass_with_hessian(parameters)
        self.processes.add_up([hessian])
        objective, expected = self.expected_objective(parameters, statistics)
        theta = parameters.to_theta()
        n = len(theta)
        hessian[:n, :n] += derivatives.hessian(objective, theta)
        gradients = derivatives.gradient(objective, theta), self.events - expected
        self._fill_in_serial(hessian, parameters, torch.cat(gradients))
        factors = torch.linalg.lu_factor_ex(-hessian[n:, n:])[:2]
        return profile(
            log_likelihood,
            gradients,
            hessian[:n, :n],
            hessian[n:, :n],
            lambda right: torch.linalg.lu_solve(*factors, right),
        )

    def rough_information(self, parameters: Parameters) -> Information:
        if (sample := self.sample) is None:
            return self.information(parameters)
        sample.level = self.level
        found = sample.information(parameters)
        matrix = found.matrix * self.outcomes.n_subjects / sample.outcomes.n_subjects
        return found._replace(matrix=matrix)

    def start(self, loadings: Loadings, variant: int = 0) -> Parameters:
        """With the outcomes' model fitted alone, and the hazard that ignores all covariates."""
        like, pairs = (
            self.model.working_parameters(),
            zip(self.model.baselines, self._counts, strict=True),
        )
        crude = torch.cat([baseline.crude(*counts) for baseline, counts in pairs])
        data = self._whitened(loadings) if self.model.mfmm.family.serial else self.outcomes
        loadings = fit_outcomes_alone(data, loadings, STRAIGHT if variant else 1.0)
        log_noise = self.model.mfmm.family.first_noise(loadings.log_noise)
        covariates, features = self.model.split(torch.zeros_like(like.weight))
        return Parameters(
            loadings._replace(log_noise=log_noise),
            torch.cat([covariates, self.model.association.start(features)], 1),
            *crude.tensor_split([len(like.baseline)]),
        )

    @torch.no_grad()
    def integration_error(
        self, parameters: Parameters, log_likelihood: float
    ) -> tuple[float, float]:
        """By ever finer rules. The error is the change that the last of them made."""
        likelihood = GeneralLikelihood(self.model, parameters)
        for level in range(self.level + 1, FINEST + 1):
            shares = self.shares(likelihood, level)
            total = sum(in_workers(self, _log_likelihoods, (parameters, level), shares))
            assert isinstance(total, Tensor)
            self.processes.add_up([total])
            (finer,) = self.processes.decide(total)
            if not math.isfinite(finer):  # as when a hazard has run off to infinity
                return log_likelihood, abs(log_likelihood)
            log_likelihood, error = finer, abs(finer - log_likelihood)
            if error < GOOD_ENOUGH:
                break
        return log_likelihood, error

    def _whitened(self, loadings: Loadings) -> OutcomeData:
        """The `outcomes`, under the serial noise of these `loadings`."""
        mixed, pairs = self.model.mfmm, zip(self.outcomes.chunks, self._chunks(0), strict=True)
        whitened = [
            mixed.family.whiten(x, y.listed.serial, loadings, mixed.basis) for x, y in pairs
        ]
        return OutcomeData(mixed, [sums for sums, _ in whitened], self.processes)

    def _pass_with_hessian(self, parameters: Parameters) -> tuple[Pass, Tensor]:
        """This process's Hessian in θ and the jumps, less that of the `expected_objective`."""
        louis = Louis(self.model, parameters)
        return self._sum_up(parameters, louis), louis.total()

    def _sum_up(self, parameters: Parameters, louis: Louis | None) -> Pass:
        likelihood, log_risks = GeneralLikelihood(self.model, parameters), []

        log_likelihood, total = (
            parameters.weight.new_zeros(()),
            Statistics.zeros(likelihood, self.outcomes),
        )
        shares = self.shares(likelihood, self.level, louis.most if louis else 2**30)
        arguments = parameters, self.level, bool(louis)
        for sums, risks in in_workers(self, _summing, arguments, shares):
            add_into((log_likelihood, total, louis.sums if louis else ()), sums)
            log_risks += risks
        self.processes.add_up([log_likelihood, *total.outcomes, *total[1:]])
        return Pass(log_likelihood, total, torch.cat(log_risks))

    def _fill_in_serial(self, hessian: Tensor, parameters: Parameters, gradient: Tensor) -> None:
        """The few rows and columns of serial noise, as differences from the `gradient` here."""
        family, vector = self.model.mfmm.family, parameters.to_vector()
        places = parameters.from_vector(torch.arange(len(vector), device="cpu")).loadings.shape
        step = torch.finfo(vector.dtype).eps ** (1 / 3)
        for at in (at for outcome in family.serial for at in places[family.place(outcome)]):
            nudged = vector.clone()
            nudged[at] += step
            there = parameters.from_vector(nudged)
            objective, expected = self.expected_objective(there, self.e_step(there).statistics)
            slope = derivatives.gradient(objective, there.to_theta())
            hessian[at] = hessian[:, at] = (
                torch.cat([slope, self.events - expected]) - gradient
            ) / step

    @staticmethod
    def _time_level(level: int) -> int:
        return level

    def _chunks(self, level: int) -> Iterator[Subjects]:
        return in_threads(lambda index: self._chunk(level, index), range(len(self.parts)))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _chunk(self, level: int, index: int) -> Subjects:
        level, usual = self._time_level(level), self._time_level(self.level)
        if (chunk := self._held.get((level, index))) is None:
            twins = self._twins[index] if self._twins else None
            chunk = self.model.prepare(self.parts[index], twins=twins, level=level)
            rows = chunk.follow_up
            size = 2 * rows.functions.numel() + 4 * rows.log_exposure.numel()
            size = (size + chunk.listed.numel() + rows.in_time.numel()) * n_copies()
            if level == usual and size <= self._room:
                self._held[level, index], self._room = chunk, self._room - size
        return chunk


def _summing(
    engine: GeneralEngine, parameters: Parameters, level: int, twice: bool
) -> Callable[[Span], tuple[tuple[Any, ...], list[Tensor]]]:
    """From a share to its terms of a pass, with those of the Hessian if `twice`, and its risks."""
    engine.level = level  # a worker's may be out of date
    likelihood = GeneralLikelihood(engine.model, parameters)
    louis = Louis(engine.model, parameters) if twice else None
    posteriors = engine.posteriors_of(likelihood, level, louis.most if louis else 2**30)

    def work(share: Span) -> tuple[tuple[Any, ...], list[Tensor]]:
        own, terms = Statistics.zeros(likelihood, engine.outcomes), louis and louis.emptied()
        part, risks = parameters.weight.new_zeros(()), []
        for posterior in posteriors(share):
            part += posterior.log_likelihood.sum()
            own.add(likelihood, posterior)
            risks.append(likelihood.log_risk(posterior))
            if terms:
                terms.add(posterior)
        return (part, own, terms.sums if terms else ()), risks

    return work


def _log_likelihoods(
    engine: GeneralEngine, parameters: Parameters, level: int
) -> Callable[[Span], Tensor]:
    posteriors = engine.posteriors_of(GeneralLikelihood(engine.model, parameters), level)
    return lambda x: torch.stack([each.log_likelihood.sum() for each in posteriors(x)]).sum(0, True)
