"""The likelihood of any hazard, by quadrature over time and over the directions that it sees.

Given the outcomes, the scores are η = m + Dx + e. The hazard depends on x alone, which is standard
normal and has only as many axes as the association needs. The rest, e, is integrated exactly.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.families.conditioning import GaussianScores
from torchfjm.nn.hazard.events import Recurrent
from torchfjm.nn.hazard.layout import Window, follow_up_rows, window
from torchfjm.nn.hazard.rows import Rows
from torchfjm.nn.integrate.adaptive import (
    AdaptiveQuadrature,
    AdaptiveRule,
    ForecastQuadrature,
    Integrand,
    find_mode,
)
from torchfjm.nn.integrate.risk import largest_exponent, normalise
from torchfjm.nn.likelihoods.base import Ahead, Likelihood, Posterior, Subjects, Summary
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.small_matrices import cholesky, divide_by_transpose

if TYPE_CHECKING:
    from torchfjm.nn.joint import JointModel

DEFAULT_LEVEL = 1
RATES_AT_ONCE = 2**20
"""Subjects times nodes times rows, which keeps a pass within the cache."""


class NodePosterior(NamedTuple):
    """x given all of a subject's data, as weighted nodes. The subject is the first axis."""

    nodes: Tensor
    """(1, x): (subject, node, 1 + axis)."""
    weights: Tensor
    """(subject, node), summing to 1."""
    rates: Tensor
    """The events expected in each row, less any expected share of an event within an interval:
    (subject, node, cause, row)."""
    columns: Tensor
    """E[v | x] is this times (1, x): (subject, column, 1 + axis)."""
    log_integral: Tensor
    """log E[f(T, Δ | η) | y]: (subject)."""
    in_interval: Tensor | None = None
    """The plain rates of the rows of any intervals of censoring."""

    def second_moments(self) -> Tensor:
        """E[(1, x)(1, x)']: (subject, 1 + axis, 1 + axis)."""
        return self.nodes.mT @ (self.nodes * self.weights[..., None])

    def moments(self) -> tuple[Tensor, Tensor]:
        second = self.second_moments().movedim(0, -1).contiguous()
        mean, identity = second[0, 1:], second.new_ones(len(second) - 1).diag()
        return mean, second[1:, 1:] - mean[:, None] * mean - identity[..., None]


RowPosterior = Posterior[Rows, NodePosterior]


class GeneralLikelihood(Likelihood[Rows, NodePosterior, AdaptiveRule]):
    """For any association, baseline and covariates."""

    def __init__(self, model: "JointModel", parameters: Parameters) -> None:
        super().__init__(model, parameters)
        self.covariate_weight, features = model.split(parameters.weight)
        self.association = model.association.coefficients(parameters.loadings, features)
        self.baselines = model.baselines_of(parameters)
        self.integrator = self.forecast_integrator = self.rule(DEFAULT_LEVEL)

    @cached_property
    def forms(self) -> Tensor:
        return self._seen_directions()

    @staticmethod
    def rule(level: int) -> AdaptiveRule:
        """The integrator at each of four levels of fineness."""
        return AdaptiveQuadrature(level)

    @staticmethod
    def forecast_rule() -> AdaptiveRule:
        return ForecastQuadrature()

    @staticmethod
    def reduce(
        model: "JointModel", batch: Batch, level: int = DEFAULT_LEVEL
    ) -> tuple[Rows, Tensor]:
        rows = follow_up_rows(model, batch, level)
        has_hazard = torch.stack([x.has_hazard[:, rows.at_events] for x in rows.baselines])
        happened = rows.events.transpose(0, 1) > 0
        if rows.interval is not None:
            happened[..., -1] |= rows.interval.cause.T > 0
        return rows, (has_hazard | ~happened).all(2)

    @staticmethod
    def subjects_at_once(model: "JointModel") -> int:
        most = 128 if model.mfmm.family.special else 512
        return max(1, min(most, RATES_AT_ONCE // (1 + model.n_causes * sum(model.timeline.sizes))))

    def runs(self, subjects: Subjects[Rows], integrator: AdaptiveRule | None = None) -> int:
        """How many of these subjects' nodes to hold in memory together."""
        n_nodes = len((integrator or self.integrator).standard(len(self.forms))[1])
        n_rows = subjects.follow_up.log_exposure[0].numel()
        n_rows += 6 * sum(sum(x.counts) // len(x.counts) for x in subjects.listed.rows)
        return max(1, RATES_AT_ONCE // (n_nodes * n_rows))

    def survival(
        self,
        subjects: Subjects[Rows],
        scores: GaussianScores,
        integrator: AdaptiveRule,
        ahead: Rows | None = None,
    ) -> tuple[Tensor, NodePosterior]:
        """With `ahead`, the nodes also suit a forecast over those rows."""
        directions, columns = self._columns(subjects, scores)
        hazard = self._hazard(subjects, columns)
        nodes, prior = self._nodes(subjects, columns, integrator, hazard, ahead)
        terms, rates, inside = self._weigh(subjects.follow_up, columns, hazard, nodes)
        weights, log_integral = normalise(prior + terms, 1)
        return directions, NodePosterior(nodes, weights, rates, columns, log_integral, inside)

    def log_risk(self, posterior: RowPosterior) -> Tensor:
        """In the middle of the curves' domain, with each subject's first covariates."""
        subjects, trajectories = posterior.subjects, self.model.mfmm
        middle = self.model.association.functions(trajectories, trajectories.basis.domain.mean())
        first = subjects.follow_up.covariates[:, 0]
        known = subjects.offset[0] + first @ self.covariate_weight[0, : first.shape[1]]
        return known + posterior.risk.columns[..., 0] @ (middle @ self.association[0])

    def posteriors(
        self, subjects: Subjects[Rows], integrator: AdaptiveRule | None = None
    ) -> Iterator[RowPosterior]:
        for part in self.ready(subjects).split(self.runs(subjects, integrator)):
            yield self(part, integrator)

    def latent_moments(self, subjects: Subjects[Rows]) -> tuple[Tensor, Tensor]:
        means, covariances, n_fixed = [], [], len(subjects.sums.fixed)
        for posterior in self.posteriors(subjects, self.rule(0)):
            columns, second = posterior.risk.columns, posterior.risk.second_moments()
            mean = columns @ second[..., :1]
            covariance = self.rest(posterior) + columns @ second @ columns.mT - mean * mean.mT
            means.append(mean[:, n_fixed:, 0])
            covariances.append(covariance[:, n_fixed:, n_fixed:])
        return torch.cat(means).T, torch.cat(covariances).movedim(0, -1)

    @staticmethod
    def rest(posterior: RowPosterior) -> Tensor:
        """The covariance of all the columns given the nodes: (subject, column, column)."""
        columns, n_fixed = posterior.risk.columns, len(posterior.subjects.sums.fixed)
        scores = posterior.scores.covariance().movedim(-1, 0)
        end = n_fixed + scores.shape[1]
        prior = torch.nn.functional.pad(scores, 2 * (n_fixed, columns.shape[1] - end))
        prior.diagonal(dim1=1, dim2=2)[:, end:] = 1  # any frailty
        return prior - columns[..., 1:] @ columns[..., 1:].mT

    def expected_events(self, subjects: Subjects[Rows]) -> Tensor:
        parts = []
        for posterior in self.posteriors(subjects):
            found, rows = posterior.risk, posterior.subjects.follow_up
            by_row = torch.einsum("sm,smcr->csr", found.weights, found.rates)
            total = (by_row if rows.before_entry is None else by_row * ~rows.before_entry).sum(2)
            parts.append(total if rows.interval is None else total + rows.interval.cause.T)
        return torch.cat(parts, 1)

    def incidence(self, subjects: Subjects[Rows], batch: Batch, times: Tensor) -> Tensor:
        subjects, rule, by_time = self.ready(subjects), self.forecast_rule(), []
        for end in times:
            ahead = window(self.model, batch, end)
            later = subjects._replace(follow_up=ahead.rows)
            size = min(self.runs(x, rule) for x in (subjects, later))
            parts = []
            for start in range(0, batch.n_subjects, size):
                some = slice(start, start + size)
                part, own = subjects.take(some), ahead.take(some)
                _, found = self.survival(part, self.condition(part.sums), rule, own.rows)
                chances = self.chances(own, part.offset, found.columns, found.nodes)
                parts.append(torch.einsum("sm,smc->cs", found.weights, chances))
            by_time.append(torch.cat(parts, 1))
        order = times.argsort(0)[:, None]
        rising = self.model.events.accumulated(torch.stack(by_time).take_along_dim(order, 0))
        return rising.take_along_dim(order.argsort(0), 0)

    def summary(self, posterior: RowPosterior) -> Summary:
        found, n_fixed = posterior.risk, len(posterior.subjects.sums.fixed)
        rates = torch.einsum("sm,smcr->scr", found.weights, found.rates)
        return Summary(found.columns[:, n_fixed:], found.second_moments(), rates)

    def log_rates(self, subjects: Subjects[Rows], columns: Tensor) -> Tensor:
        rows = subjects.follow_up
        return _with_exposure(self._log_hazard(rows, subjects.offset, columns), rows)[..., 0]

    def log_survival(self, subjects: Subjects[Rows], columns: Tensor, nodes: Tensor) -> Tensor:
        return self._weigh(subjects.follow_up, columns, self._hazard(subjects, columns), nodes)[0]

    def survival_slope(self, subjects: Subjects[Rows], rates: Tensor) -> Tensor:
        rows = subjects.follow_up
        by_function = rows.residuals(rates[:, None])[:, 0] @ rows.functions
        on_latent = self.association[..., len(subjects.sums.fixed) :]
        return by_function.flatten(1) @ on_latent.flatten(0, 1)

    def look_ahead(self, subjects: Subjects[Rows], batch: Batch, end: Tensor) -> Ahead:
        found = window(self.model, batch, end)

        def forecast(likelihood: "GeneralLikelihood", columns: Tensor, nodes: Tensor) -> Tensor:
            return likelihood.chances(found, subjects.offset, columns, nodes)

        return Ahead(forecast, found.rows, found.rows.log_exposure[0].numel())

    def _columns(self, subjects: Subjects[Rows], scores: GaussianScores) -> tuple[Tensor, Tensor]:
        """A `Posterior`'s directions, and a `NodePosterior`'s columns."""
        n_scores = len(scores.mean)
        on_scores, on_frailties = self.forms.tensor_split([n_scores], 1)
        frailties = on_frailties.T[..., None].expand(-1, -1, scores.mean.shape[1])
        covariance = torch.cat([scores.times_covariance(on_scores), frailties])
        factor = cholesky(torch.tensordot(self.forms, covariance, 1))
        directions = divide_by_transpose(covariance, factor)
        fixed = subjects.sums.fixed[:, None]
        fixed = torch.nn.functional.pad(fixed, (0, 0, 0, len(self.forms)))
        mean = torch.nn.functional.pad(scores.mean, (0, 0, 0, len(frailties)))
        random = torch.cat([mean[:, None], directions], 1)
        return directions[:n_scores], torch.cat([fixed, random]).movedim(-1, 0).contiguous()

    def _hazard(self, subjects: Subjects[Rows], columns: Tensor) -> tuple[Tensor, Tensor]:
        """The rows' log rates, and the sum of the events' log hazards, as lines in (1, x)."""
        rows = subjects.follow_up
        log_hazard = self._log_hazard(rows, subjects.offset, columns)
        at_event = (rows.events[..., None] * log_hazard[:, :, rows.at_events]).sum((1, 2))
        return _with_exposure(log_hazard, rows), at_event

    def _weigh(
        self, rows: Rows, columns: Tensor, hazard: tuple[Tensor, Tensor], nodes: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """log f(T, Δ | η) (subject, node), and a `NodePosterior`'s `rates` and `in_interval`."""
        log_rate, at_event = hazard
        rates = _rates(log_rate, nodes, beyond := self._beyond_lines(rows, columns, nodes))
        terms = (nodes @ at_event[..., None])[..., 0]
        if beyond is not None:
            terms = terms + (beyond[..., rows.at_events] * rows.events[:, None]).sum((2, 3))
        if (interval := rows.interval) is None:
            return terms - rates.sum((2, 3)), rates, None
        before, inside, rest = rates.tensor_split([interval.rows.start, interval.rows.stop], 3)
        log_chance, net = interval(inside)
        return terms - before.sum((2, 3)) + log_chance, torch.cat([before, net, rest], 3), inside

    @staticmethod
    @torch.no_grad()
    def _integrand(
        rows: Rows,
        log_rate: Tensor,
        at_event: Tensor,
        mode_of: Callable[[Integrand], Tensor] = lambda hazard: find_mode(hazard)[0],
        bends: bool = False,
    ) -> Integrand:
        """What the nodes are placed by, from `_hazard`."""
        log_rate, linear = log_rate.detach(), at_event[:, 1:].detach()
        if rows.interval is not None:
            return rows.interval.integrand(log_rate, linear, mode_of, bends)
        flat = log_rate.flatten(1, 2)
        return Integrand(flat[..., 0], flat[..., 1:].contiguous(), linear)

    def _nodes(
        self,
        subjects: Subjects[Rows],
        columns: Tensor,
        integrator: AdaptiveRule,
        hazard: tuple[Tensor, Tensor],
        ahead: Rows | None,
    ) -> tuple[Tensor, Tensor]:
        """(1, x) (subject, node, 1 + axis), and the log weights before the survival data."""
        integrand, focus = self._integrand(subjects.follow_up, *hazard), None
        if ahead is not None:
            future = _with_exposure(self._log_hazard(ahead, subjects.offset, columns), ahead)
            future = future.flatten(1, 2)
            shares = future[..., 0].softmax(1).nan_to_num(0)
            focus = Integrand(shares, future[..., 1:], integrand.linear).curvature(shares)
        nodes, terms = integrator.nodes(integrand, focus)
        return torch.nn.functional.pad(nodes, (1, 0), value=1.0), terms

    def chances(self, ahead: Window, offset: Tensor, columns: Tensor, nodes: Tensor) -> Tensor:
        """What the model of the events forecasts for the window: (subject, node, kind)."""
        (rows, state, cells), events = ahead, self.model.events
        log_rate = _with_exposure(self._log_hazard(rows, offset, columns), rows)
        rates = _rates(log_rate, nodes, self._beyond_lines(rows, columns, nodes))
        at_jumps = not self.model.head.baseline.is_smooth
        if cells is None:
            return events.forecast(rates, state, at_jumps)
        assert isinstance(events, Recurrent)
        rates = (rates.flatten(1, 2) @ cells.membership).unflatten(1, rates.shape[1:3])
        risk = _rates(self._log_hazard(cells.middles, offset, columns, False)[:, -1:], nodes)
        repeats = cells.expected(rates[:, :, -1], risk[:, :, 0], self.baselines[-1])
        return events.forecast(rates, state, at_jumps, repeats)

    def _beyond_lines(self, rows: Rows, columns: Tensor, nodes: Tensor) -> Tensor | None:
        """Any part of the log hazard that is not linear in x: (subject, node, cause, row)."""
        return None

    def _log_hazard(
        self, rows: Rows, offset: Tensor, columns: Tensor, with_baseline: bool = True
    ) -> Tensor:
        """The log hazard is this times (1, x): (subject, cause, row, 1 + axis)."""
        known = rows.known_log_risk(self.covariate_weight) + offset.T[..., None]
        if with_baseline:
            pairs = zip(rows.baselines, self.baselines, strict=True)
            known = known + torch.stack([design.log_hazard(own) for design, own in pairs], 1)
        seen = (self.association.flatten(0, 1) @ columns).unflatten(1, self.association.shape[:2])
        lines = rows.functions[:, None] @ seen
        lines[..., 0] += known
        return lines

    @torch.no_grad()
    def _seen_directions(self) -> Tensor:
        """Orthonormal rows (axis, score) that span every direction that moves a hazard."""
        trajectories = self.model.mfmm
        start, end = trajectories.basis.domain
        steps = torch.arange(-2, 4 * trajectories.basis.n_basis + 3, device=start.device)
        times = start + (end - start) * steps / (4 * trajectories.basis.n_basis)
        functions = self.model.association.functions(trajectories, times)
        on_scores = self.association[..., self.parameters.loadings.mean.shape[-1] :]
        effects = (functions @ on_scores).flatten(0, 1).nan_to_num(0, 0, 0)
        _, sizes, directions = torch.linalg.svd(effects, full_matrices=False)
        noise = sizes[0] * math.sqrt(torch.finfo(sizes.dtype).eps)
        return directions[: max(1, int((sizes > noise).sum()))]


def _with_exposure(log_hazard: Tensor, rows: Rows) -> Tensor:
    """The log rates, in place of the log hazards."""
    # A finite stand-in for -inf, whose products with 0 in a gradient would be NaN.
    log_hazard[..., 0] += rows.log_exposure.clamp(min=-1e30)
    return log_hazard


def _rates(log_rate: Tensor, nodes: Tensor, beyond: Tensor | None = None) -> Tensor:
    """(subject, node, cause, row)"""
    exponents, info = nodes @ log_rate.flatten(1, 2).mT, torch.finfo(nodes.dtype)
    exponents = exponents if beyond is None else exponents + beyond.flatten(2)
    # Below the floor, exp and all that follows would crawl through subnormal numbers.
    bounds = math.log(info.tiny) / 4, largest_exponent(nodes.dtype)
    return exponents.clamp_(*bounds).exp_().unflatten(2, log_rate.shape[1:3])
