"""Draws of subjects' random effects, events and measurements, from the model's own parts."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.nn.families.discrete import Bernoulli
from torchfjm.nn.forecasts.population import BaselineMass, Population, hazards_origin
from torchfjm.nn.likelihood.density import Density
from torchfjm.nn.model_parts import ModelParts

N_CELLS, N_KNOTS = 200, 1000
"""Of the relative risks, and of a smooth baseline's integral, which is linear between them."""
MOST_EVENTS, MOST_TRIES = 1000, 200
"""For one subject, and of their random effects until they survive to their entry."""


class Happened(NamedTuple):
    """Every field is (event). The cause is counted from 0."""

    subject: Tensor
    time: Tensor
    cause: Tensor
    state: Tensor
    """After it, or -1 if it ends the follow-up."""


class _Cumulative:
    """A cumulative baseline hazard H₀ in each stratum, and its inverse."""

    def __init__(self, model: ModelParts, cause: int, start: float, end: float) -> None:
        baseline = model.baselines[cause]
        self.is_smooth, self.tolerance = baseline.is_smooth, baseline.tolerance
        start, end = (0.0, end - start) if cause in model.events.gap_causes else (start, end)
        shares = torch.linspace(0, 1, N_KNOTS, dtype=torch.float64)
        even = start + (end - start) * torch.cat([shares, shares**4, shares.new_tensor([1.01])])
        own = [even, getattr(baseline, "edges", even)] if self.is_smooth else [baseline.times]
        self.knots = torch.cat([even[:1], *own]).clamp(min=start).unique()
        coefficients = torch.cat(baseline.working())
        self.values = pad(BaselineMass(model, cause, self.knots)(coefficients).cumsum(1), (1, 0))

    def __call__(self, time: Tensor, stratum: Tensor) -> Tensor:
        """At `time` (subject, any)."""
        at = torch.searchsorted(self.knots, time + self.tolerance, right=True) - 1
        at, later = (x.clamp(0, len(self.knots) - 1) for x in (at, at + 1))
        low, high = (self.values[stratum[:, None], x] for x in (at, later))
        share = ((time - self.knots[at]) / (self.knots[later] - self.knots[at])).nan_to_num(0, 0, 0)
        return low.lerp(high, share) if self.is_smooth else low

    def inverse(self, value: Tensor, stratum: Tensor) -> tuple[Tensor, Tensor]:
        """When each `value` (subject) is reached, and how far through that jump, to break ties."""
        at = torch.searchsorted(self.values[stratum], value[:, None])[:, 0].clamp(
            1, len(self.knots) - 1
        )
        low, high = self.values[stratum, at - 1], self.values[stratum, at]
        share = ((value - low) / (high - low)).nan_to_num(1).clamp(0, 1)
        return self.knots[at - 1].lerp(self.knots[at], share if self.is_smooth else share**0), share


class Simulator:
    """For subjects who are followed from `start` until `end` at the latest. It runs on the CPU."""

    def __init__(self, model: ModelParts, start: float, end: float, seed: int) -> None:
        self.model, self.parameters = model, model.working_parameters()
        self.density, self.generator = (
            Density(model, self.parameters),
            Generator().manual_seed(seed),
        )
        start = min(start, hazards_origin(model))
        self.edges = torch.linspace(start, end, N_CELLS + 1, dtype=torch.float64)
        causes = range(model.n_causes * model.events.happens)
        self.baselines = [_Cumulative(model, cause, start, end) for cause in causes]
        self.new_centres: dict[float, Tensor] = {}

    def follow(
        self, batch: Batch, first_state: Tensor, state: Tensor, start: Tensor, stop: Tensor
    ) -> tuple[Tensor, Happened]:
        """Each subject's effects (subject, effect), and their events within (start, stop].

        The effects are those of somebody who stayed in their `first_state` until the `start`.
        """
        population = Population(self.model, batch, self.edges if self.baselines else None)
        effects, events, nobody = self._effects(population, batch), self.model.events, state[:0]
        if not self.baselines:
            return effects[:, 0], Happened(nobody, start[:0], nobody, nobody)
        risks, stratum = population.risks(self.density, effects)[:, 0], population.stratum
        waiting, before = torch.ones_like(start).bool(), self.edges.minimum(start[:, None])
        masses = torch.stack([x(before, stratum).diff() for x in self.baselines], 1)
        masses *= events.at_risk[first_state][..., None]
        for _try in range(MOST_TRIES):
            waiting &= (risks * masses).sum((1, 2)) > self._exponential(len(start))
            if not waiting.any():
                break
            effects = torch.where(waiting[:, None, None], self._effects(population, batch), effects)
            risks = population.risks(self.density, effects)[:, 0]
        found, subject, now = list[tuple[Tensor, ...]](), torch.arange(len(start)), start
        while len(subject) and len(found) < MOST_EVENTS:
            time, cause = self._next(risks[subject], stratum[subject], state, now)
            kept = time <= stop[subject]
            subject, now, state = subject[kept], time[kept], events.following(state, cause)[kept]
            found.append((subject, now, cause[kept], state))
            subject, now, state = (x[state >= 0] for x in (subject, now, state))
        return effects[:, 0], Happened(*map(torch.cat, zip(*found, strict=True)))

    def measure(self, batch: Batch, effects: Tensor) -> Tensor:
        """A value (visit, outcome) wherever the batch has one, for subjects with these effects."""
        mixed, loadings, columns = self.model.mfmm, self.parameters.loadings, []
        curves = loadings.curves_of_all_columns(self.model.n_frailties)
        basis = mixed.basis._at_visits(batch, slice(None))
        scales = self.density.noise_at(basis, effects[batch.subject]).expm1()
        for at, family in enumerate(mixed.family.each):
            standard = (basis * (effects @ curves[at].T)[batch.subject]).sum(1)
            predictor = mixed.outcomes.center[at] + mixed.outcomes.spread[at] * standard
            parameters = mixed.family.own(loadings, at, mixed.outcomes)
            if at in mixed.family.serial:
                time = batch.time / mixed.basis.domain.diff()
                noise = family._sample_noise(
                    batch.subject, time, parameters[0, 0, 1:], self.generator
                )
                drawn = predictor + parameters[0, 0, 0].exp() * noise
            else:
                seed = int(torch.randint(2**31, (), generator=self.generator))
                drawn = family.sample(predictor[None, None], parameters, seed)[0, 0]
                drawn = drawn + (drawn - predictor) * scales[:, at]
            columns.append(family.levels[drawn.long()] if isinstance(family, Bernoulli) else drawn)
        return torch.stack(columns, 1).masked_fill(batch.values.isnan(), math.nan)

    def _effects(self, population: Population, batch: Batch) -> Tensor:
        shape = batch.n_subjects, 1, population.n_axes(self.model)
        points = torch.randn(shape, generator=self.generator, dtype=torch.float64)
        if centres := self.model.mfmm.centres:  # whose subjects share one draw
            for at, code in enumerate(centres._code(batch.covariates).tolist()):
                own = points[at, 0, : len(centres.names)]
                own.copy_(self.new_centres.setdefault(code, own.clone()))
        effects = population.effects(self.parameters, points)
        if not self.model.mfmm.classes:
            return effects
        chances = population.log_weights(self.density, effects).softmax(1)
        return effects.take_along_dim(
            chances.multinomial(1, generator=self.generator)[..., None], 1
        )

    def _next(
        self, risks: Tensor, stratum: Tensor, state: Tensor, now: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The first of the causes' next times, by inversion. In gap time, a gap begins `now`."""
        events, times, keys = self.model.events, [], []
        for cause, baseline in enumerate(self.baselines):
            since = now * (cause in events.gap_causes)
            levels = baseline(self.edges.maximum(now[:, None]) - since[:, None], stratum)
            totals = pad((risks[:, cause] * levels.diff()).cumsum(1), (1, 0))
            wanted = self._exponential(len(now))[:, None]
            cell = (torch.searchsorted(totals, wanted) - 1).clamp(0, N_CELLS - 1)
            level, total, risk = (x.gather(1, cell) for x in (levels, totals, risks[:, cause]))
            time, share = baseline.inverse((level + (wanted - total) / risk)[:, 0], stratum)
            happens = events.at_risk[state, cause] & (wanted[:, 0] < totals[:, -1])
            least = now + 1e-9 * (self.edges[-1] - self.edges[0])
            times.append((time + since).maximum(least).where(happens, math.inf))
            keys.append(times[-1] + share * (least - now))
        first = torch.stack(keys).argmin(0)
        return torch.stack(times).gather(0, first[None])[0], first

    def _exponential(self, count: int) -> Tensor:
        return torch.empty(count, dtype=torch.float64).exponential_(generator=self.generator)
