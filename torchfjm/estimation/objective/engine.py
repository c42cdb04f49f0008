"""Passes over the subjects, for any model."""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation.em.outcomes_alone import fit_outcomes_alone
from torchfjm.estimation.engine import Engine, Pass
from torchfjm.estimation.information import Information, profile
from torchfjm.estimation.objective import derivatives
from torchfjm.estimation.outcomes.data import OutcomeData, in_sample
from torchfjm.nn.integrate.sampling import ImportanceSampling
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.nn.likelihood.objective import COUNTS, Objective, Rule, needs_sampling
from torchfjm.nn.likelihood.rotations import count_twins
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.user_parts import PartError
from torchfjm.parallel import Processes, even_size

FINEST = len(COUNTS) - 1
GOOD_ENOUGH = 0.05
"""The error left in the log likelihood, unless the finest quadrature cannot reach it."""
FINAL_COUNTS, GOOD_ENOUGH_SAMPLED = (2048, 8192), 0.3
"""The next count of points is used if the sampling error of 300 subjects is above that."""
SAMPLE = 4000
"""A cohort of twice this size has a `sample`: a tenth of it, but from half of this to this."""
STRAIGHT = 1e4
"""A weight of the roughness penalty that leaves the curves all but straight."""
LONG_SERIES, ROWS_A_SUBJECT = 40_000, 20
"""The rows with serial noise that are worth two threads, and those that the rest is worth."""
MOST_HELD = 2**26
"""The values of rows that are kept between passes. Any others are made again each time."""


class _Measured(NamedTuple):
    level: int
    vector: Tensor
    found: Pass
    information: Information | None


class ObjectiveEngine(Engine):
    """`level` says how fine the integrals over time and over the scores are."""

    sample: "ObjectiveEngine | None"
    _latest: "_Measured | None" = None

    @torch.no_grad()
    def __init__(self, model: JointModel, batch: Batch, processes: Processes | None = None) -> None:
        super().__init__(model, processes)
        mixed, self.level, self.is_sampled = model.mfmm, 0, needs_sampling(model)
        size = self.factor * (4 if mixed.family.special else 2) * Objective.subjects_at_once(model)
        parts = batch.split(even_size(batch.n_subjects, size))
        self.parts = [part.to(model.linked.device) for part in parts]
        self._twins = count_twins(model, self.parts) if self.is_sampled else None
        self.one_level_finer: dict[float, float] = {}
        """By its value at the present level, any log likelihood that is known at the next."""
        self._held: dict[tuple[int, int], Subjects] = {}
        self._room, self.has_entry = MOST_HELD, batch.entry is not None
        self.is_weighted = batch.weights is not None
        zeros = [torch.zeros_like(x) for x in model.baselines_of(model.working_parameters())]
        self._counts, sums = [torch.stack([x, x]) for x in zeros], []
        for part, chunk in zip(self.parts, self._chunks(), strict=True):
            rough = (mixed.family.in_rows or mixed.classes) and mixed.summarise(
                mixed.family.as_gaussian(part)
            )
            sums.append(rough or chunk.sums)
            for cause, total in enumerate(self._counts):
                total += _events_and_exposure(chunk, cause, zeros[cause])
        self.processes.add_up(self._counts)
        # Working responses can suggest the wrong shapes, and straight curves often do better.
        self.n_variants = 1 + (bool(mixed.family.discrete) and mixed.basis.degree > 1)
        self.outcomes = OutcomeData(mixed, sums, self.processes)
        observed = torch.cat(self._counts, 1)[0]
        self.events = observed[len(observed) - sum(model.timeline.sizes) :]
        # A sample would miss most of Breslow's jumps.
        n_subjects = self.outcomes.n_subjects
        if not (len(self.events) or mixed.centres) and n_subjects >= 2 * SAMPLE:
            masks = [
                in_sample(sums, min(max(n_subjects / 10, SAMPLE / 2), SAMPLE) / n_subjects)
                for sums in self.outcomes.chunks
            ]
            masks[0][0] |= ~torch.cat(masks).any()  # every process needs somebody
            count = torch.cat(masks).sum(0, True).to(observed)
            self.processes.add_up([count])
            if self.processes.decide(count)[0] < 2 * SAMPLE:
                chosen = [part.take(mask) for part, mask in zip(self.parts, masks, strict=True)]
                self.sample = type(self)(model, Batch.join(chosen), self.processes)

    def e_step(self, parameters: Parameters) -> Pass:
        known = self._known(parameters)
        return known.found if known else self._pass(parameters, 1)[0]

    def gradient(self, parameters: Parameters, statistics: Any) -> Tensor:
        return derivatives.gradient(self.model, parameters, statistics)

    @torch.inference_mode(False)
    @torch.no_grad()
    def information(self, parameters: Parameters, is_rough: bool = False) -> Information:
        """The latest is kept, since a climb starts where it is measured, and may end there."""
        if (known := self._known(parameters)) and known.information:
            return known.information
        self._latest = None
        found, routine = self._pass(parameters, 2)
        if found.error:
            raise found.error
        hessian = self._with_centres(routine.hessian(found.statistics), parameters)
        slope = self.gradient(parameters, found.statistics)
        self._fill_in_serial(hessian, parameters, slope, is_rough)
        n = len(parameters.to_theta())
        factors = torch.linalg.lu_factor_ex(-hessian[n:, n:])[:2]
        solve = partial(torch.linalg.lu_solve, *factors)
        information = profile(
            found.log_likelihood, (slope[:n], slope[n:]), hessian[:n, :n], hessian[n:, :n], solve
        )
        none, is_exact = hessian[:0].clone(), not (is_rough and self.model.mfmm.family.serial)
        sums = found.statistics._replace(between_matrices=none, hessian=none)
        kept = information if self.is_sampled and is_exact else None
        self._latest = _Measured(
            self.level, parameters.to_vector(), found._replace(statistics=sums), kept
        )
        return information

    def rough_information(self, parameters: Parameters) -> Information:
        """From any sample of the subjects, and with the fewest points if those are sampled."""
        engine, level = self.sample or self, self.level
        engine.level = 0 if self.is_sampled else level
        try:
            found = engine.information(parameters, is_rough=True)
        finally:
            self.level = level
        return found._replace(
            matrix=found.matrix * self.outcomes.n_subjects / engine.outcomes.n_subjects
        )

    def start(self, loadings: MixedParameters, variant: int = 0) -> Parameters:
        """With the outcomes' model fitted alone, and the hazard that ignores all covariates."""
        model, like = self.model, self.model.working_parameters()
        pairs = zip(model.baselines, self._counts, strict=True)
        crude = torch.cat([baseline.crude(*counts) for baseline, counts in pairs])
        data = self._whitened(loadings) if model.mfmm.family.serial else self.outcomes
        loadings = fit_outcomes_alone(data, loadings, STRAIGHT if variant else 1.0)
        covariates, features = model.split(torch.zeros_like(like.weight))
        weight = torch.cat([covariates, model.association.start(features)], 1)
        return like.replace(
            loadings,
            log_noise=model.mfmm.family.first_noise(loadings.log_noise),
            weight=model.terms.restrict(weight) if model.has_formulas else weight,
            baseline=crude[: len(like.baseline)],
            log_jumps=crude[len(like.baseline) :],
        )

    @torch.no_grad()
    def integration_error(
        self, parameters: Parameters, log_likelihood: float
    ) -> tuple[float, float]:
        """By ever finer rules. The error is the change that the last of them made."""
        objective = Objective(self.model, parameters, to_fit=True)
        if self.is_sampled:
            return self._sampling_error(objective)
        known = [y for x, y in self.one_level_finer.items() if abs(x - log_likelihood) < 1e-6]
        for level in range(self.level + 1, FINEST + 1):
            finer = (
                known.pop() if known else self._total(objective, level, [objective.rule(level)])[0]
            )
            if not math.isfinite(finer):  # as when a hazard has run off to infinity
                return log_likelihood, abs(log_likelihood)
            log_likelihood, error = finer, abs(finer - log_likelihood)
            if error < GOOD_ENOUGH:
                break
        return log_likelihood, error

    @torch.inference_mode(False)
    @torch.no_grad()
    def subject_scores(
        self, parameters: Parameters, reduce: Callable[[Tensor, Any], Tensor]
    ) -> Tensor:
        vector = parameters.to_vector()
        objective = Objective(self.model, parameters.from_vector(vector), 1, True)
        objective.apart = True
        routine, rule = derivatives.Derivatives(objective), objective.rule(self.level)

        def work(subjects: Subjects) -> tuple[list[Tensor], None]:
            runs = objective.posteriors(subjects, rule, routine.most)
            parts = (reduce(routine.add(routine.zeros(), x), x.subjects) for x in runs)
            return [sum(parts, torch.zeros_like(total))], None

        first = self._chunk(self.level, 0).take(slice(1))
        total = reduce(vector.new_zeros(1, len(vector)), first)
        self._map_reduce(objective, self.level, rule, work, [total])
        return total

    def hidden_gain(self, parameters: Parameters, log_likelihood: float) -> float:
        """A small class can take a hazard so steep that it slips between the nodes in time."""
        if not self.model.mfmm.classes:
            return 0.0
        objective = Objective(self.model, parameters, to_fit=True)
        with torch.no_grad():
            finer, _ = self._total(objective, FINEST, [objective.rule(1)])
        return finer - log_likelihood if math.isfinite(finer) else -math.inf

    def state_dict(self) -> dict[str, Any]:
        return {"one_level_finer": list(map(list, self.one_level_finer.items()))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.one_level_finer = dict(state.get("one_level_finer", ()))

    def _known(self, parameters: Parameters) -> _Measured | None:
        latest = self._latest
        is_here = latest and (latest.vector - parameters.to_vector()).abs().max() < 1e-10
        return latest if is_here and latest and latest.level == self.level else None

    def _with_centres(self, hessian: Tensor, parameters: Parameters) -> Tensor:
        return hessian

    def _sampling_error(self, objective: Objective) -> tuple[float, float]:
        """With two fresh sets of points, whose differences give the standard error.

        Giving more points only to the subjects whose weights are uneven would bias it downwards.
        """
        for count in FINAL_COUNTS:
            rules: list[Rule] = [ImportanceSampling(count, number) for number in (1, 2)]
            log_likelihood, variance = self._total(objective, self.level, rules)
            if not variance > GOOD_ENOUGH_SAMPLED**2 * max(1, self.outcomes.n_subjects / 300):
                break
        return log_likelihood, math.sqrt(variance)

    def _total(self, objective: Objective, level: int, rules: list[Rule]) -> list[float]:
        """The log likelihood by the `rules` together, and its variance by their differences."""

        def work(subjects: Subjects) -> tuple[list[Tensor], None]:
            each = ([x.log_likelihood for x in objective.posteriors(subjects, y)] for y in rules)
            values = torch.stack(list(map(torch.cat, each)))
            pooled = values.logsumexp(0) - math.log(len(rules))
            variance = (values - pooled).exp().var(0, correction=0)
            return [
                torch.stack([pooled @ subjects.weights, variance @ subjects.weights.square()])
            ], None

        total = objective.association.new_zeros(2)
        self._map_reduce(objective, level, rules[0], work, [total])
        return self.processes.decide(total)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _pass(self, parameters: Parameters, order: int) -> tuple[Pass, derivatives.Derivatives]:
        objective = Objective(
            self.model, parameters.from_vector(parameters.to_vector()), order, True
        )
        routine, rule = derivatives.Derivatives(objective), objective.rule(self.level)
        errors: list[PartError] = []

        def work(subjects: Subjects) -> tuple[derivatives.DerivativeSums, list[Tensor]]:
            sums, risks = routine.zeros(), []
            for posterior in objective.posteriors(subjects, rule, routine.most):
                routine.add(sums, posterior)
                risks.append(objective.log_risk(posterior))
            return sums, risks

        def failed(error: PartError) -> tuple[derivatives.DerivativeSums, list[Tensor]]:
            """To raise it at once would leave any other processes waiting."""
            errors.append(error)
            (sums := routine.zeros()).log_likelihood.fill_(math.nan)
            sums.failures.fill_(1)
            return sums, [sums.direct[:0]]

        total = routine.zeros()
        risks = self._map_reduce(objective, self.level, rule, work, total, failed)
        log_risk = torch.cat([x for some in risks for x in some])
        errors.append(PartError("A part of your own failed in another process, which names it."))
        error = errors[0] if total.failures else None
        return Pass(total.log_likelihood, total, log_risk, error), routine

    def _map_reduce(
        self,
        objective: Objective,
        level: int,
        rule: Rule,
        work: Callable[[Subjects], Any],
        total: Any,
        failed: Callable[[PartError], Any] | None = None,
    ) -> list[Any]:
        """`work` on each chunk of subjects, once they are ready for the `objective`."""

        def on_piece(piece: tuple[int, slice]) -> Any:
            try:
                return work(objective.ready(self._chunk(level, piece[0]).take(piece[1])))
            except PartError as error:
                if failed is None:
                    raise
                return failed(error)

        return self.processes.map_reduce(on_piece, self._pieces(objective, rule), total)

    def _pieces(self, objective: Objective, rule: Rule) -> list[tuple[int, slice]]:
        """The chunks. A lone one is halved for two threads, unless it is little work."""
        whole = [(index, slice(None)) for index in range(len(self.parts))]
        if len(whole) > 1 or (count := self.parts[0].n_subjects) < 2:
            return whole
        chunk = self._chunk(self.level, 0)
        series = (x.counts for x in chunk.observations.serial)
        work = list(accumulate(map(sum, zip([ROWS_A_SUBJECT] * count, *series, strict=True))))
        is_long = max(count / objective.runs(chunk, rule), work[-1] / LONG_SERIES) > self.factor
        half = max(1, bisect(work, work[-1] / 2))
        return [(0, slice(half)), (0, slice(half, None))] if is_long else whole

    def _whitened(self, loadings: MixedParameters) -> OutcomeData:
        """The `outcomes`, under the serial noise of these `loadings`."""
        mixed, pairs = self.model.mfmm, zip(self.outcomes.chunks, self._chunks(), strict=True)
        whitened = [
            mixed.family.whiten(x, y.observations.serial, loadings, mixed.basis) for x, y in pairs
        ]
        return OutcomeData(mixed, [sums for sums, _ in whitened], self.processes)

    def _fill_in_serial(
        self, hessian: Tensor, parameters: Parameters, gradient: Tensor, is_rough: bool
    ) -> None:
        """The few rows and columns of serial noise, as differences from the `gradient` here.

        Rough ones leave out how two outcomes' noises interact, so that only one is whitened again.
        """
        family, vector = self.model.mfmm.family, parameters.to_vector()
        places, step = parameters.places()["shape"], torch.finfo(vector.dtype).eps ** (1 / 3)
        own = {at: places[family.place(at)] for at in family.serial}
        held, is_rough = self._held, is_rough and len(own) > 1 and not self.model.mfmm.centres
        objective = Objective(self.model, parameters, to_fit=True) if is_rough else None
        whitened = {key: objective.whitened(x) for key, x in held.items()} if objective else {}
        try:
            for outcome, entries in own.items():
                self._held = held | {key: x.with_serial(outcome) for key, x in whitened.items()}
                for at in entries.tolist():
                    nudged = vector.clone()
                    nudged[at] += step
                    there = parameters.from_vector(nudged)
                    row = self.gradient(there, self._pass(there, 1)[0].statistics)
                    row = (row - gradient) / step
                    for other in own.keys() - {outcome} if is_rough else ():
                        row[own[other]] = 0
                    hessian[at] = hessian[:, at] = row
        finally:
            self._held = held

    def _chunks(self) -> Iterator[Subjects]:
        return self.processes.map(partial(self._chunk, 0), range(len(self.parts)))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _chunk(self, level: int, index: int) -> Subjects:
        level, usual = (x // (1 + self.is_sampled) for x in (level, self.level))  # of time
        if (chunk := self._held.get((level, index))) is None:
            twins = self._twins[index] if self._twins else None
            chunk = Objective.prepare(self.model, self.parts[index], twins, True, level=level)
            rows = chunk.follow_up
            size = 2 * rows.functions.numel() + 4 * rows.log_exposure.numel()
            size += chunk.observations.numel() + rows.in_time.numel()
            if level == usual and size <= self._room:
                self._held[level, index], self._room = chunk, self._room - size
        return chunk


def _events_and_exposure(subjects: Subjects, cause: int, zeros: Tensor) -> Tensor:
    """The baseline's design times each (2, parameter), with all its parameters at 0."""
    rows, design = subjects.follow_up, subjects.follow_up.baselines[cause]
    outside = subjects.offset.T[..., None] + (0 if rows.log_risk is None else rows.log_risk)
    exposure = (rows.log_exposure[:, cause] + design.log_hazard(zeros) + outside[:, cause]).exp()
    if rows.before_entry is not None:
        exposure = exposure * ~rows.before_entry
    events = torch.zeros_like(exposure)
    events[:, rows.at_events] = rows.events[:, cause]
    if rows.interval is not None:
        events[:, -1] += rows.interval.cause[:, cause]
    return design.transposed(
        torch.stack([events, exposure], 1) * subjects.weights[:, None, None]
    ).sum(0)
