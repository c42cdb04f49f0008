"""The likelihood of any model: its `Density`, integrated over each subject's random effects.

Given the Gaussian outcomes, the scores are η = m + Dx + e, where x is standard normal and the
density's factors depend on x alone. So e is integrated exactly. A hazard that is linear in the
scores sees few directions, and x then has only those axes, for adaptive quadrature. Any other
factor sees nearly every score, and then x has them all, for importance sampling.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.nn.events.onset import Onset
from torchfjm.nn.events.processes import IllnessDeath, MultiState, Recurrent
from torchfjm.nn.events.rows import Rows
from torchfjm.nn.integrate.adaptive import (
    AdaptiveQuadrature,
    ForecastQuadrature,
    Integrand,
    find_mode,
)
from torchfjm.nn.integrate.conditioning import GaussianScores
from torchfjm.nn.integrate.risk import bounded_rates, normalise
from torchfjm.nn.integrate.sampling import ImportanceSampling, Proposal, fit_sites, tilt
from torchfjm.nn.likelihood.base import Likelihood, Posterior, PredictionWindow, Subjects, Summary
from torchfjm.nn.likelihood.density import Density
from torchfjm.nn.likelihood.factors import Factor, FactorValues, Predictor
from torchfjm.nn.likelihood.layout import Window, follow_up_rows, read_by_hazards, window
from torchfjm.nn.likelihood.rotations import subject_rotations
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.small_matrices import cholesky, divide_by_transpose
from torchfjm.nn.user_parts import checked

DEFAULT_LEVEL, GAUSS_NEWTON_STEPS = 1, 3
COUNTS, NETWORK_COUNTS = (64, 256, 1024, 4096), (64, 64, 64, 256)
"""Of sampled points a subject, at each level of fineness. A forecast takes the last."""
RATES_AT_ONCE = 2**20
"""Subjects times nodes times rows, which keeps a pass within the cache."""
GPU_FACTOR = 32
"""A GPU takes this many times more subjects at once, since each lot makes the host wait."""
Rule = AdaptiveQuadrature | ForecastQuadrature | ImportanceSampling


def needs_sampling(model: ModelParts) -> bool:
    """Whether some factor is not Gaussian, and not a hazard that is linear in the scores."""
    return bool(model.mfmm.family.in_rows or model.association._nonlinear() or model.neural)


class NodePosterior(NamedTuple):
    """x given all of a subject's data, as weighted nodes. The subject is the first axis."""

    nodes: Tensor
    """(1, x): (subject, node, 1 + axis)."""
    weights: Tensor
    """(subject, node), summing to 1."""
    effects: Tensor
    """E[v | x] is this times (1, x): (subject, effect, 1 + axis)."""
    log_integral: Tensor
    """The log of the mean of the factors' product, given the Gaussian outcomes: (subject)."""
    factors: list[FactorValues]

    def second_moments(self) -> Tensor:
        """E[(1, x)(1, x)']: (subject, 1 + axis, 1 + axis)."""
        return self.nodes.mT @ (self.nodes * self.weights[..., None])

    def moments(self) -> tuple[Tensor, Tensor]:
        second = self.second_moments().movedim(0, -1).contiguous()
        mean, identity = second[0, 1:], second.new_ones(len(second) - 1).diag()
        return mean, second[1:, 1:] - mean[:, None] * mean - identity[..., None]


RowPosterior = Posterior[Rows, NodePosterior]


class Objective(Likelihood[Rows, NodePosterior, Rule]):
    """Its factors can be differentiated `order` times in their predictors.

    `to_fit` is as its subjects were prepared.
    """

    apart = False
    """Whether each subject is to have derivatives of their own."""

    def __init__(
        self, model: ModelParts, parameters: Parameters, order: int = 0, to_fit: bool = False
    ) -> None:
        super().__init__(model, parameters)
        self.classes, self.n_contrasts = model.mfmm.classes, model.mfmm._n_contrasts
        are_scores = self.classes or (model.mfmm.centres and not to_fit)
        self.n_fixed = 1 if are_scores else parameters["mean"].shape[-1]
        self.density, self.order = Density(model, parameters), order
        self.is_sampled = needs_sampling(model)
        on_effects = self.density.on_effects
        self.association = torch.stack(
            [on_effects[f"association {x}"] for x in range(model.n_causes)]
        )
        """Γ: (cause, function, effect)."""
        self.integrator = self.forecast_integrator = self.rule(DEFAULT_LEVEL + self.is_sampled)

    @cached_property
    @torch.no_grad()
    def axes(self) -> Tensor:
        """Orthonormal rows (axis, score) that span every direction that a factor sees."""
        mixed, association = self.model.mfmm, self.model.association
        if (parts := association._user_parts()) and self.parameters.to_theta().isfinite().all():
            checked(self.association, parts, "its coefficients")
        identity = self.association.new_ones(self.association.shape[-1] - self.n_fixed).diag()
        if self.is_sampled:
            return identity
        count = self.n_contrasts  # whose axes come first
        on_scores = self.association[..., self.n_fixed + count :]
        start, end = mixed.basis.domain
        steps = torch.arange(-2, 4 * mixed.basis.n_basis + 3, device=start.device)
        times = start + (end - start) * steps / (4 * mixed.basis.n_basis)
        if not self.model.has_formulas:  # whose functions differ between subjects
            on_scores = association.functions(mixed, times) @ on_scores
        slopes = on_scores.flatten(0, 1).nan_to_num(0, 0, 0)
        _, sizes, directions = torch.linalg.svd(slopes, full_matrices=False)
        noise = sizes[0] * math.sqrt(torch.finfo(sizes.dtype).eps)
        return torch.block_diag(
            identity[:count, :count], directions[: max(1, int((sizes > noise).sum()))]
        )

    def rule(self, level: int) -> Rule:
        """The integrator at each of four levels of fineness."""
        counts = NETWORK_COUNTS if self.model.neural else COUNTS
        return ImportanceSampling(counts[level]) if self.is_sampled else AdaptiveQuadrature(level)

    @classmethod
    def prepare(
        cls,
        model: ModelParts,
        batch: Batch,
        twins: Tensor | None = None,
        to_fit: bool = False,
        **how: Any,
    ) -> Subjects[Rows]:
        subjects = super().prepare(model, batch, twins, to_fit, **how)
        if not needs_sampling(model):
            return subjects
        n_scores = (
            model.mfmm.loadings().n_columns - len(subjects.sums.fixed) - model.mfmm._n_contrasts
        )
        return subjects._replace(rotation=subject_rotations(model, batch, twins, n_scores))

    @staticmethod
    def reduce(model: ModelParts, batch: Batch, level: int = DEFAULT_LEVEL) -> tuple[Rows, Tensor]:
        rows = follow_up_rows(model, batch, level)
        has_hazard = torch.stack([x.has_hazard[:, rows.at_events] for x in rows.baselines])
        happened = rows.events.transpose(0, 1) > 0
        if rows.interval is not None:
            happened[..., -1] |= rows.interval.cause.T > 0
        return rows, (has_hazard | ~happened).all(2)

    @staticmethod
    def subjects_at_once(model: ModelParts) -> int:
        most = (128 if model.mfmm.family.special else 512) // (1 + model.mfmm._n_contrasts)
        return max(1, min(most, RATES_AT_ONCE // (1 + model.n_causes * sum(model.timeline.sizes))))

    def runs(self, subjects: Subjects[Rows], integrator: Rule | None = None) -> int:
        """How many of these subjects' nodes to hold in memory together."""
        n_nodes = len(
            (integrator or self.integrator).standard(len(self.axes) - self.n_contrasts)[1]
        )
        n_nodes *= 1 + self.n_contrasts
        n_rows = subjects.follow_up.log_exposure[0].numel()
        n_rows += 6 * sum(sum(x.counts) // len(x.counts) for x in subjects.observations.rows)
        n_sums = subjects.sums.cross[..., 0].numel() * subjects.sums.cross.shape[1] // 2
        return max(1, RATES_AT_ONCE // max(n_nodes * n_rows, n_sums))

    def ready(self, subjects: Subjects[Rows]) -> Subjects[Rows]:
        needs_proposal = self.is_sampled and not subjects.is_ready
        subjects = self.whitened(subjects)
        return (
            subjects._replace(proposals=self._proposals(subjects)) if needs_proposal else subjects
        )

    def survival(
        self,
        subjects: Subjects[Rows],
        scores: GaussianScores,
        integrator: Rule,
        ahead: Rows | None = None,
    ) -> tuple[Tensor, NodePosterior]:
        """With `ahead`, the nodes also suit a forecast over those rows."""
        directions, effects = self._effects(subjects, scores)
        factors = self.factors(subjects, effects)
        hazards, parts = factors[0].predictors[: self.model.n_causes], []
        for at, (to_node, log_weight) in enumerate(self._by_class(effects)):
            if isinstance(integrator, ImportanceSampling):
                nodes, log_weights = integrator.nodes(subjects.proposals[at])
            else:
                own = [x._replace(lines=_times(x.lines, to_node)) for x in hazards]
                integrand, focus = self._integrand(subjects.follow_up, own), None
                if ahead is not None:
                    later = subjects._replace(follow_up=ahead)
                    future = self._log_rates(later, _times(effects, to_node)).flatten(1, 2)
                    shares = future[..., 0].softmax(1).nan_to_num(0)
                    focus = Integrand(shares, future[..., 1:], integrand.linear).curvature(shares)
                nodes, log_weights = integrator.nodes(integrand, focus)
            nodes = pad(nodes, (1, 0), value=1.0)
            parts.append(
                (nodes if to_node is None else nodes @ to_node.mT, log_weights + log_weight)
            )
        nodes, log_weights = _side_by_side(parts) if self.classes else parts[0]
        found = [factor.evaluate(nodes, self.order, self.apart) for factor in factors]
        weights, log_integral = normalise(sum((x.checked() for x in found), log_weights), 1)
        return directions, NodePosterior(nodes, weights, effects, log_integral, found)

    def factors(self, subjects: Subjects[Rows], effects: Tensor) -> list[Factor]:
        """Those of the events, of the measurements that are read one by one, and of any class."""
        density, rows = self.density, subjects.follow_up
        found = [density.events(rows, subjects.offset, effects)]
        found += [density.measurements(x, effects) for x in subjects.observations.rows]
        return [*found, density.membership(rows, effects)] if self.classes else found

    def posteriors(
        self, subjects: Subjects[Rows], integrator: Rule | None = None, most: int = 2**30
    ) -> Iterator[RowPosterior]:
        """For runs of at most `most` subjects, which fit in the cache."""
        size = min(most, self.runs(subjects, integrator))
        size *= 1 if subjects.constant.is_cpu else GPU_FACTOR
        return (self(part, integrator) for part in self.ready(subjects).split(size))

    def log_risk(self, posterior: RowPosterior) -> Tensor:
        """In the middle of the curves' domain, with each subject's first covariates."""
        subjects, mixed, effects = posterior.subjects, self.model.mfmm, posterior.risk.effects
        time = mixed.basis.domain.mean().expand(len(effects), 1)
        paths = subjects.paths and subjects.paths._replace(changes=time[:, :0])
        rows = subjects.follow_up._replace(
            **read_by_hazards(self.model, paths, time if paths else time[:1]),
            time=time,
            episode=torch.zeros_like(time).long(),
            in_time=torch.zeros_like(subjects.follow_up.in_time[:, :1]),
            log_risk=None,
        )
        point = pad(0 * effects[:, :1, 1:], (1, 0), value=1.0)
        if subjects.proposals:
            pairs = zip(subjects.proposals, self._by_class(effects), strict=True)
            points = [(pad(x.alone, (1, 0), value=1.0)[:, None], y) for x, (y, _) in pairs]
            point = torch.stack([x if y is None else x @ y.mT for x, y in points]).mean(0)
        return self.density.log_hazards(rows, subjects.offset, effects, point, False)[:, 0, 0, 0]

    def rough_posteriors(self, subjects: Subjects[Rows]) -> Iterator[RowPosterior]:
        return self.posteriors(subjects, self.rule(0))

    def expected_events(self, subjects: Subjects[Rows]) -> Tensor:
        parts = []
        for posterior in self.posteriors(subjects):
            rates, rows = self.summary(posterior).rates, posterior.subjects.follow_up
            rates = rates if rows.before_entry is None else rates * ~rows.before_entry[:, None]
            parts.append(rates.sum(2) + (0 if rows.interval is None else rows.interval.cause))
        return torch.cat(parts).T

    def incidence(self, subjects: Subjects[Rows], batch: Batch, times: Tensor) -> Tensor:
        subjects, by_time = self.ready(subjects), []
        is_rough = self.for_averages
        rule = self.rule(1 if is_rough else -1) if self.is_sampled else ForecastQuadrature(is_rough)
        for end in times:
            ahead = window(self.model, batch, end)
            later = subjects._replace(follow_up=ahead.rows)
            size = min(self.runs(x, rule) for x in (subjects, later))
            parts = []
            for start in range(0, batch.n_subjects, size):
                some = slice(start, start + size)
                part, their_window = subjects.take(some), ahead.take(some)
                _, found = self.survival(part, self.condition(part), rule, their_window.rows)
                chances = self.chances(
                    their_window, part.offset, found.effects, found.nodes, part.follow_up
                )
                parts.append(torch.einsum("sm,smc->cs", found.weights, chances))
            by_time.append(checked(torch.cat(parts, 1), self.density.hazard_parts, "a forecast"))
        order = times.argsort(0)[:, None]
        rising = self.model.events.accumulated(torch.stack(by_time).take_along_dim(order, 0))
        return rising.take_along_dim(order.argsort(0), 0)

    def chances(
        self,
        ahead: Window,
        offset: Tensor,
        effects: Tensor,
        nodes: Tensor,
        past: Rows | None = None,
    ) -> Tensor:
        """What the model of the events forecasts for the window: (subject, node, kind).

        The `past` rows are those until the landmark, in which an illness may have begun unseen.
        """
        (rows, state, cells), events, density = ahead, self.model.events, self.density

        def rates_in(rows: Rows) -> Tensor:
            return bounded_rates(
                density.log_hazards(rows, offset, effects, nodes).add_(rows.log_exposure[:, None])
            )

        rates, at_jumps = rates_in(rows), not self.model.head.baseline.is_smooth
        if isinstance(events, IllnessDeath):
            unseen = torch.zeros_like(rates[..., 0, 0])
            if past is not None and isinstance(onset := past.interval, Onset):
                paths = onset.paths(
                    rates_in(past)[..., onset.rows], torch.zeros_like(rates[..., 0])
                )
                unseen = paths.softmax(2)[..., :-1].sum(2)
            return events.outlook(rates, rows.log_exposure.amax(1).exp(), state, unseen)
        if cells is None:
            return events.forecast(rates, state, at_jumps)
        rates = (rates.flatten(1, 2) @ cells.membership).unflatten(1, rates.shape[1:3])
        risks = bounded_rates(density.log_hazards(cells.middles, offset, effects, nodes, False))
        baselines = [density.direct[f"baseline {at}"] for at in range(self.model.n_causes)]
        if isinstance(events, MultiState):
            return events.sojourns(rates, risks, cells.masses(baselines), state)[..., -1]
        assert isinstance(events, Recurrent)
        repeats = cells.expected(rates[:, :, -1], risks[:, :, -1], baselines[-1])
        return events.forecast(rates, state, at_jumps, repeats)

    def summary(self, posterior: RowPosterior) -> Summary:
        found, subjects, rows = posterior.risk, posterior.subjects, posterior.subjects.follow_up
        log_hazards = self.density.log_hazards(rows, subjects.offset, found.effects, found.nodes)
        rates = torch.einsum("sm,smcr->scr", found.weights, rows.expected_events(log_hazards))
        return Summary(found.effects[:, len(subjects.sums.fixed) :], found.second_moments(), rates)

    def log_rates(self, subjects: Subjects[Rows], effects: Tensor) -> Tensor:
        return self._log_rates(subjects, effects)[..., 0]

    def log_survival(self, subjects: Subjects[Rows], effects: Tensor, nodes: Tensor) -> Tensor:
        factor = self.density.events(subjects.follow_up, subjects.offset, effects)
        found = factor.evaluate(nodes).log_density
        if self.classes:
            return (
                found
                + self.density.membership(subjects.follow_up, effects).evaluate(nodes).log_density
            )
        return found

    def survival_slope(self, subjects: Subjects[Rows], rates: Tensor) -> Tensor:
        rows, residuals = subjects.follow_up, -rates
        residuals[..., rows.at_events] += rows.events
        on_latent = self.association[..., len(subjects.sums.fixed) :]
        slope = (residuals @ rows.functions).flatten(1) @ on_latent.flatten(0, 1)
        return slope * (not self.density.nonlinear)  # whose linear part alone would mislead

    def look_ahead(self, subjects: Subjects[Rows], batch: Batch, end: Tensor) -> PredictionWindow:
        found = window(self.model, batch, end)

        def forecast(likelihood: "Objective", effects: Tensor, nodes: Tensor) -> Tensor:
            return likelihood.chances(found, subjects.offset, effects, nodes, subjects.follow_up)

        return PredictionWindow(forecast, found.rows, found.rows.log_exposure[0].numel())

    def _effects(self, subjects: Subjects[Rows], scores: GaussianScores) -> tuple[Tensor, Tensor]:
        """A `Posterior`'s directions, and a `NodePosterior`'s effects."""
        n_scores = len(scores.mean)
        on_scores, on_frailties = self.axes.tensor_split([n_scores], 1)
        frailties = on_frailties.T[..., None].expand(-1, -1, scores.mean.shape[1])
        covariance = torch.cat([scores.times_covariance(on_scores), frailties])
        factor = cholesky(torch.tensordot(self.axes, covariance, 1))
        directions = divide_by_transpose(covariance, factor)
        fixed = pad(subjects.sums.fixed[:, None], (0, 0, 0, len(self.axes)))
        mean = pad(scores.mean, (0, 0, 0, len(frailties)))
        random = torch.cat([mean[:, None], directions], 1)
        return directions[:n_scores], torch.cat([fixed, random]).movedim(-1, 0).contiguous()

    def _by_class(self, effects: Tensor) -> list[tuple[Tensor | None, Any]]:
        """As `Classes.given_each`. With no classes, there is no matrix."""
        return self.classes.given_each(effects) if self.classes else [(None, 0.0)]

    def _log_rates(self, subjects: Subjects[Rows], effects: Tensor) -> Tensor:
        rows = subjects.follow_up
        return _with_exposure(rows, self.density.linear_hazards(rows, subjects.offset, effects))

    @torch.no_grad()
    def _integrand(
        self,
        rows: Rows,
        events: list[Predictor],
        mode_of: Callable[[Integrand], Tensor] = lambda hazard: find_mode(hazard)[0],
    ) -> Integrand:
        """The linear part of the `events`, by which the nodes are placed."""
        log_rates = _with_exposure(rows, events[: self.model.n_causes])
        linear = (rows.events[..., None] * log_rates[:, :, rows.at_events, 1:]).sum((1, 2))
        if rows.interval is not None:
            return rows.interval.integrand(log_rates, linear, mode_of, self.is_sampled)
        flat = log_rates.flatten(1, 2)
        return Integrand(flat[..., 0], flat[..., 1:].contiguous(), linear)

    def _linearised(
        self, subjects: Subjects[Rows], effects: Tensor, point: Tensor
    ) -> list[Predictor]:
        """The log hazards as lines through their values about a `point` (subject, axis)."""
        steps = torch.ones_like(point[0]).diag() / 2
        nodes = pad(point[:, None] + torch.cat([steps, -steps]), (1, 0), value=1.0)
        found = self.density.log_hazards(subjects.follow_up, subjects.offset, effects, nodes)
        slopes = torch.sub(*found.nan_to_num().chunk(2, 1)).movedim(1, -1)
        level = found.nan_to_num().mean(1)[..., None] - slopes @ point[:, None, :, None]
        return [Predictor((), x) for x in torch.cat([level, slopes], 3).unbind(1)]

    @torch.no_grad()
    def _proposals(self, subjects: Subjects[Rows]) -> tuple[Proposal, ...]:
        _, effects = self._effects(subjects, self.condition(subjects))
        return tuple(
            self._proposal(subjects, _times(effects, x)) for x, _ in self._by_class(effects)
        )

    def _proposal(self, subjects: Subjects[Rows], effects: Tensor) -> Proposal:
        (events, *_), *measurements = self.factors(subjects, effects)
        mean, precisions = torch.zeros_like(effects[:, 0, 1:]), tuple[Tensor, ...]()
        factor = torch.ones_like(mean).diag_embed()
        if rows := subjects.observations.rows:
            families, given = self.model.mfmm.family.each, self.density.family_parameters
            lines, start, seen = list[Tensor](), [], list[Tensor]()
            for series, (predictors, *_) in zip(rows, measurements, strict=False):
                at, curves = series.outcome, [x.lines for x in predictors if not x.is_constant]
                start.append(families[at].stand_in(series.values, given[at]))
                start += [(0 * series.seen, series.seen)] * (len(curves) - 1)  # for the noise
                lines, seen = lines + curves, seen + [series.seen] * len(curves)
            sizes = [x.shape[1] for x in seen]

            def sites(means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
                moments = zip(means.split(sizes, 1), variances.split(sizes, 1), strict=True)
                return _side_by_side(
                    [x for series in rows for x in self.density.sites(series, moments)]
                )

            mean, factor, precision = fit_sites(torch.cat(lines, 1), _side_by_side(start), sites)
            precisions = (precision * torch.cat(seen, 1)).split(sizes, 1)
        centre = mean
        for _step in range(GAUSS_NEWTON_STEPS if self.density.nonlinear else 1):
            events = (
                self._linearised(subjects, effects, centre) if self.density.nonlinear else events
            )
            hazard = self._integrand(subjects.follow_up, events, lambda x: tilt(mean, factor, x)[0])
            centre, root = tilt(mean, factor, hazard)
        assert subjects.rotation is not None
        return Proposal(centre, root @ subjects.rotation, mean, precisions)


def conditional_covariance(posterior: RowPosterior) -> Tensor:
    """Of the effects given x: (subject, effect, effect)."""
    effects, n_fixed = posterior.risk.effects, len(posterior.subjects.sums.fixed)
    scores = posterior.scores.covariance().movedim(-1, 0)
    end = n_fixed + scores.shape[1]
    whole = pad(scores, 2 * (n_fixed, effects.shape[1] - end))
    whole.diagonal(dim1=1, dim2=2)[:, end:] = 1  # any frailty
    return whole - effects[..., 1:] @ effects[..., 1:].mT


def _with_exposure(rows: Rows, log_hazards: list[Predictor]) -> Tensor:
    """The log rates as lines in (1, x): (subject, cause, row, 1 + axis)."""
    lines = torch.stack([x.lines for x in log_hazards], 1)
    lines[..., 0] += rows.log_exposure.clamp(min=-1e30)  # -inf would make NaN of a product with 0
    return lines


def _times(lines: Tensor, matrix: Tensor | None) -> Tensor:
    return lines if matrix is None else lines @ matrix


def _side_by_side(pairs: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return torch.cat([x for x, _ in pairs], 1), torch.cat([x for _, x in pairs], 1)
