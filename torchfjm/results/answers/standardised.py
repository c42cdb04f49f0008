"""Curves averaged over a cohort's covariates and the random effects, by the g-formula.

The average is over Sobol's points. Each result comes as `Nudged` values, whose first row is the
estimate. Each further row has the parameters moved a little along one column of their covariance's
root, so any function of the rows carries the delta method with it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.data.covariates.expansion import spline_terms, with_products
from torchfjm.data.transforms import recorded, transformed
from torchfjm.errors import InputError, suggest
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.nn.events.processes import MultiState, Recurrent
from torchfjm.nn.forecasts.population import BaselineMass, GapMasses, Population, hazards_origin
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.density import Density
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel import in_threads, sharing_cores

Nudged = np.ndarray
NUDGE = 1e-4
N_CELLS, CELLS_BEFORE = 64, 24
POINTS, ROUGH_POINTS, POINTS_AT_ONCE = 2**15, 2**11, 2**12
"""Over all the subjects: for an estimate, for its derivatives, and in memory together."""
LEAST_POINTS, LEAST_WHEN_WEIGHED = 4, 64
"""For each subject. Survival until a later start weighs their points unevenly."""
MOST_VALUES, MOST_NUDGES = 6, 400


class Arm(NamedTuple):
    """The subjects under one value of a covariate."""

    label: Any
    cohort: Cohort


def std_error(values: Nudged) -> np.ndarray:
    return (
        np.linalg.norm(values[1:] - values[0], axis=0) / NUDGE
        if len(values) > 1
        else np.nan * values[0]
    )


def arms_of(
    cohort: Cohort, by: str | None, values: Sequence[Any] | None, start: float
) -> list[Arm]:
    """Covariates that change keep their values at the `start`, since events cut their paths."""
    schema, covariates = cohort.schema, cohort.covariates_at(start)
    cohort = replace(cohort.until(start), covariates=covariates, changes=None)
    choices = [x for x in (*schema.covariates, schema.strata) if x and x not in schema.groups]
    if by is None:
        return [Arm(None, cohort)]
    if by not in choices:
        advice = suggest(str(by), choices) if choices else "This model has no covariate."
        raise InputError(f"by cannot be {by!r}. {advice}")
    levels = schema.stratum_names if by == schema.strata else schema.levels.get(by)
    terms = [] if by == schema.strata else list(map(schema.terms.index, schema.terms_of(by)))
    if levels:
        labels: Any = levels if values is None else [_level(x, levels, by) for x in values]
        codes = np.array(list(map(levels.index, labels)))
        rows = np.eye(len(levels))[codes, 1 : 1 + len(terms)]
    else:
        labels = _numbers(recorded(covariates[:, terms[0]], by, schema), values, by)
        scaled = transformed(
            labels.astype(float), by, schema, labels, codes := np.arange(len(labels))
        )
        rows = spline_terms(scaled, by, schema)
    if not 0 < len(set(labels)) == len(labels):
        raise InputError(f"Give one or more values of {by}, and none twice.")
    arms = []
    for label, code, row in zip(np.array(labels).tolist(), codes, rows, strict=True):
        (changed := covariates.copy())[:, terms] = row
        stratum = np.full(cohort.n_subjects, code) if by == schema.strata else cohort.stratum
        arms.append(
            Arm(label, replace(cohort, covariates=with_products(changed, schema), stratum=stratum))
        )
    return arms


def _level(value: Any, levels: list[str], by: str) -> str:
    if (text := str(value)) not in levels and (text := text.removesuffix(".0")) not in levels:
        raise InputError(f"{by} has no level {value!r}. {suggest(text, levels)}")
    return text


def _numbers(seen: np.ndarray, values: Sequence[Any] | None, by: str) -> np.ndarray:
    if values is None and len(found := np.unique(seen.round(10))) > MOST_VALUES:
        found = np.unique([float(f"{x:.3g}") for x in np.quantile(seen, [0.25, 0.5, 0.75])])
    elif values is not None:
        try:
            found = np.asarray_chkfinite(values, float).ravel()
        except (TypeError, ValueError):
            raise InputError(f"{by} is a number, so its values cannot be {values!r:.60}.") from None
    return found.astype(np.int64) if (found == found.round()).all() else found


class _Run(NamedTuple):
    """Some of the subjects, under each pair of arms."""

    populations: list[Population]
    points: Tensor
    weights: Tensor
    """Of each subject, summing to 1 over all the runs."""
    state: Tensor


class Standardised:
    """For subjects who are event-free at `start`, and are followed to each of the `times`.

    Each of the `pairs` has the subjects whose covariates the hazards take, and then those whose
    covariates the markers take.
    """

    @torch.no_grad()
    def __init__(
        self,
        model: JointModel,
        covariance: Covariance | None,
        pairs: Sequence[tuple[Cohort, Cohort]],
        start: float,
        times: np.ndarray,
    ) -> None:
        self.model, self.covariance, self.pairs, like = model, covariance, pairs, model.last_time
        origin, self.start, self.times = hazards_origin(model), start, like.new_tensor(times)
        self.is_weighed = (
            start > origin and model.events.happens and 0 not in model.events.gap_causes
        )
        end = max(times.max(), start + 1e-6 * np.ptp(model.mfmm.basis.domain.tolist()))
        later = np.union1d(np.linspace(start, end, N_CELLS + 1), times[times > start])
        earlier = np.linspace(origin, start, CELLS_BEFORE * self.is_weighed, endpoint=False)
        self.grid, self.first = later, len(earlier)
        """The edges from the start on, and the number of cells before it."""
        self.at = np.searchsorted(later, times)
        self.edges = like.new_tensor(np.append(earlier, later))
        self.masses = [
            BaselineMass(model, at, self.edges - start * (at in model.events.gap_causes))
            for at in range(model.n_causes * model.events.happens)
        ]

    @cached_property
    def _gaps(self) -> GapMasses:
        return GapMasses(self.model, self.edges[self.first :])

    def chances(self) -> Nudged:
        """(nudge, pair, kind, edge of `grid`): the chance of no event, and then each `course`."""

        def work(run: _Run, population: Population, density: Density, effects: Tensor) -> Tensor:
            weights, course = self._course(run, population, density, effects)
            mean = torch.einsum("sm,smke->ke", weights, course)
            return torch.cat([weights.sum() - self.model.events.ended(mean[None])[0], mean])

        return self._nudged(work)

    def means(self) -> Nudged:
        """(nudge, pair, everybody or survivors, value or slope, outcome, time)"""
        mixed, times = self.model.mfmm, self.times
        bases = WeakKeyDictionary[Population, Tensor]()
        low, high = mixed.basis.domain
        sides = times + 1e-4 * (high - low) * times.new_tensor([[-1], [1]])
        if not mixed.basis.extrapolate:
            sides = sides.clamp(low, high)

        def work(run: _Run, population: Population, density: Density, effects: Tensor) -> Tensor:
            if population not in bases:
                bases[population] = population.basis(torch.cat([times, *sides])).mT
            weights, course = self._course(run, population, density, effects)
            ended = self.model.events.ended(course[..., self.at].flatten(0, 1)).view(
                *weights.shape, -1
            )
            weights = torch.stack(
                [weights[..., None].expand_as(ended), weights[..., None] * (1 - ended)]
            )
            curves = density.loadings.curves_of_all_columns(self.model.n_frailties)
            sums = []
            for at, family in enumerate(mixed.family.each):
                curve = effects @ curves[at].T @ bases[population]
                predictor = mixed.outcomes.center[at] + mixed.outcomes.spread[at] * curve
                parameters = mixed.family.own(density.loadings, at, mixed.outcomes)
                value, before, after = family.mean(predictor, parameters).chunk(3, 2)
                slope = ((after - before) / sides.diff(dim=0)).nan_to_num(0)
                sums.append(
                    torch.einsum("asmt,fsmt->aft", weights, torch.stack([value, slope, value**0]))
                )
            return torch.stack(sums, 2)

        return self._nudged(work, lambda sums: sums[:, :, :2] / sums[:, :, 2:])

    def _course(
        self, run: _Run, population: Population, density: Density, effects: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The points' weights (subject, node), and their chances (subject, node, kind, edge)."""
        events, weights = self.model.events, population.log_weights(density, effects)
        masses = [mass(density.direct[f"baseline {at}"]) for at, mass in enumerate(self.masses)]
        if not masses:
            return weights.softmax(1) * run.weights[:, None], weights.new_zeros(
                *weights.shape, 1, len(self.grid)
            )
        risks = population.risks(density, effects)
        rates = risks * torch.stack(masses, 1)[population.stratum, None]
        acting = events.at_risk[run.state + isinstance(events, Recurrent)]
        weights -= (rates[..., : self.first].sum(3) * acting[:, None]).sum(2)
        rates, risks = rates[..., self.first :], risks[..., self.first :]
        if isinstance(events, MultiState) and events.gap_causes:
            course = pad(
                events.sojourns(rates, risks, self._gaps(density)[population.stratum], run.state),
                (1, 0),
            )
        else:
            course = pad(events.course(rates, run.state), (1, 0))
        if not events.n_terminal and not isinstance(events, Recurrent):
            course[torch.arange(len(course)), :, run.state, 0] = 1
        return weights.softmax(1) * run.weights[:, None], course

    @torch.no_grad()
    def _nudged(
        self,
        work: Callable[[_Run, Population, Density, Tensor], Tensor],
        finish: Callable[[Tensor], Tensor] = lambda sums: sums,
    ) -> Nudged:
        """`work` gives a sum over a run of subjects, and `finish` takes those by pair."""
        centre, n_subjects = balanced(self.model), self.pairs[0][0].n_subjects

        def total(runs: Sequence[_Run], parameters: Parameters) -> Tensor:
            density = Density(self.model, parameters)
            sums = [
                torch.stack(
                    [
                        work(run, x, density, x.effects(parameters, run.points))
                        for x in run.populations
                    ]
                )
                for run in runs
            ]
            return torch.stack(sums).sum(0)

        least = LEAST_WHEN_WEIGHED if self.is_weighed else LEAST_POINTS
        some = np.random.default_rng(0).permutation(n_subjects)[: 2 * ROUGH_POINTS // least]
        with sharing_cores(self.model.linked.is_cpu):
            sums = [total([x], centre) for x in self._runs(np.arange(n_subjects), POINTS, least)]
            estimate, rough = (
                finish(torch.stack(sums).sum(0)),
                list(self._runs(some, ROUGH_POINTS, least)),
            )
            vectors = [centre.to_vector(), *(centre.to_vector() + NUDGE * self._directions(centre))]
            found = torch.stack(
                list(in_threads(lambda x: finish(total(rough, centre.from_vector(x))), vectors))
            )
        return (estimate + (found - found[0])).cpu().numpy()

    def _runs(self, chosen: np.ndarray, n_points: int, least: int) -> Iterator[_Run]:
        """Each subject has the next block of the sequence, and its mirror image."""
        count = max(least, 2 ** round(math.log2(n_points / len(chosen))))
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(Population.n_axes(self.model), True, 0)
        like, cohort, size = self.edges, self.pairs[0][0], max(1, POINTS_AT_ONCE // count)
        weights = np.ones(cohort.n_subjects) if cohort.weights is None else cohort.weights
        state = np.zeros(cohort.n_subjects, np.int64)
        if cohort.steps is not None and not cohort.schema.recurrent:
            state = cohort.steps.state[np.isinf(cohort.steps.time)] % len(cohort.schema.state_names)
        for some in np.array_split(chosen, -(-len(chosen) // size)):
            uniform = engine.draw(len(some) * count // 2, dtype=torch.float64).clamp(
                1e-10, 1 - 1e-10
            )
            half = torch.special.ndtri(uniform).view(len(some), count // 2, -1).to(like)
            populations = []
            for pair in self.pairs:
                own, other = (
                    Batch.from_cohort(x.subset(some)).to(like.device, like.dtype) for x in pair
                )
                edges = self.edges if self.masses else None
                populations.append(
                    Population(self.model, own, edges, None if pair[0] is pair[1] else other)
                )
            shares = like.new_tensor(weights[some] / weights[chosen].sum())
            yield _Run(
                populations,
                torch.cat([half, -half], 1),
                shares,
                like.new_tensor(state[some]).long(),
            )

    def _directions(self, centre: Parameters) -> Tensor:
        """(nudge, entry). Too many are replaced by random mixtures of them."""
        if self.covariance is None:
            return centre.to_vector()[None][:0]
        root, groups = self.covariance
        n_theta, root = len(centre.to_theta()), root[:, root.any(0)]
        if root.shape[1] > MOST_NUDGES:
            generator = torch.Generator().manual_seed(0)
            mixtures = torch.randn(
                root.shape[1], MOST_NUDGES, generator=generator, dtype=root.dtype
            )
            root = root @ mixtures / MOST_NUDGES**0.5
        return torch.cat([root[:n_theta], root[n_theta + groups]]).T.to(self.edges)
