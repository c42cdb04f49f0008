"""The likelihood of any hazard, by quadrature over time and over the directions that it sees.

Given the outcomes, the scores are η = m + Dx + e. The hazard depends on x alone, which is standard
normal and has only as many axes as the association needs. The rest, e, is integrated exactly.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.families.conditioning import GaussianScores
from torchfjm.nn.hazard.follow_up import Episodes
from torchfjm.nn.hazard.rows import Rows
from torchfjm.nn.integrate.adaptive import (
    AdaptiveQuadrature,
    AdaptiveRule,
    ForecastQuadrature,
    Integrand,
    SobolDraws,
)
from torchfjm.nn.integrate.risk import largest_exponent, normalise, systematic_resample
from torchfjm.nn.likelihoods.base import SCORE_DRAWS, Likelihood, Posterior, Subjects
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
    """The events expected in each row: (subject, node, cause, row)."""
    columns: Tensor
    """E[v | x] is this times (1, x): (subject, column, 1 + axis)."""
    log_integral: Tensor
    """log E[f(T, Δ | η) | y]: (subject)."""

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
        self.covariate_weight, features = parameters.weight.tensor_split([model.n_terms], 1)
        self.association = model.association.coefficients(parameters.loadings, features)
        self.baselines = model.baselines_of(parameters)
        self.forms = self._seen_directions()
        self.integrator = self.forecast_integrator = self.rule(DEFAULT_LEVEL)

    @staticmethod
    def rule(level: int) -> AdaptiveRule:
        """The integrator at each of four levels of fineness."""
        return AdaptiveQuadrature(level)

    @staticmethod
    def forecast_rule() -> AdaptiveRule:
        return ForecastQuadrature()

    @staticmethod
    def draw_rule(index: int) -> AdaptiveRule:
        """For the scores that go with one draw of the parameters."""
        return SobolDraws(128, index)

    @staticmethod
    def reduce(
        model: "JointModel", batch: Batch, level: int = DEFAULT_LEVEL
    ) -> tuple[Rows, Tensor]:
        rows = _rows(model, batch, None, batch.duration, level)
        return rows, torch.stack([design.has_hazard[:, -1] for design in rows.baselines])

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
        log_rate, at_event, hazard = self._hazard(subjects, columns)
        nodes, terms = self._nodes(subjects, columns, integrator, hazard, ahead)
        rates = _rates(log_rate, nodes)
        terms = terms + (nodes @ at_event[..., None])[..., 0] - rates.sum((2, 3))
        weights, log_integral = normalise(terms, 1)
        return directions, NodePosterior(nodes, weights, rates, columns, log_integral)

    def log_risk(self, posterior: RowPosterior) -> Tensor:
        """In the middle of the curves' domain, with each subject's first covariates."""
        subjects, trajectories = posterior.subjects, self.model.mfmm
        middle = self.model.association.functions(trajectories, trajectories.basis.domain.mean())
        known = subjects.offset[0] + subjects.follow_up.covariates[:, 0] @ self.covariate_weight[0]
        return known + posterior.risk.columns[..., 0] @ (middle @ self.association[0])

    def posteriors(
        self, subjects: Subjects[Rows], integrator: AdaptiveRule | None = None
    ) -> Iterator[RowPosterior]:
        for part in self.ready(subjects).split(self.runs(subjects, integrator)):
            yield self(part, integrator)

    def expected_events(self, subjects: Subjects[Rows]) -> Tensor:
        parts = []
        for posterior in self.posteriors(subjects):
            found, early = posterior.risk, posterior.subjects.follow_up.before_entry
            by_row = torch.einsum("sm,smcr->csr", found.weights, found.rates)
            parts.append((by_row if early is None else by_row * ~early).sum(2))
        return torch.cat(parts, 1)

    def incidence(self, subjects: Subjects[Rows], batch: Batch, times: Tensor) -> Tensor:
        subjects, rule, by_time = self.ready(subjects), self.forecast_rule(), []
        for end in times:
            ahead = _rows(self.model, batch._replace(entry=None), batch.duration, end, 0)
            size = min(self.runs(x, rule) for x in (subjects, subjects._replace(follow_up=ahead)))
            parts = []
            for start in range(0, batch.n_subjects, size):
                some = slice(start, start + size)
                part, window = subjects.take(some), ahead.take(some)
                _, found = self.survival(part, self.condition(part.sums), rule, window)
                chances = self._chances(window, part.offset, found.columns, found.nodes)
                parts.append(torch.einsum("sm,smc->cs", found.weights, chances))
            by_time.append(torch.cat(parts, 1))
        return torch.stack(by_time)

    @staticmethod
    def incidence_draws(
        draws: list["GeneralLikelihood"], subjects: Subjects[Rows], batch: Batch, times: Tensor
    ) -> Tensor:
        model, batch = draws[0].model, batch._replace(entry=None)
        # Every time's window for every subject, as if they were more subjects.
        ends, start = times.flatten(), batch.duration.repeat(len(times))
        ahead = _rows(model, Batch.join([batch] * len(times)), start, ends, 0)
        offset, parts = subjects.offset.repeat(1, len(times)), []
        # The draws are stratified along the direction that matters most to the longest window.
        longest = _rows(model, batch, batch.duration, times.amax(0), 0)
        for index, draw in enumerate(draws):
            ready, rule = draw.ready(subjects), draw.draw_rule(index)
            _, found = draw.survival(ready, draw.condition(ready.sums), rule, longest)
            chosen = systematic_resample(found.weights, SCORE_DRAWS, (index + 0.5) / len(draws))
            nodes = found.nodes.take_along_dim(chosen[..., None], 1)
            repeated = (x.repeat(len(times), 1, 1) for x in (found.columns, nodes))
            parts.append(draw._chances(ahead, offset, *repeated))
        return torch.cat(parts, 1).unflatten(0, times.shape).permute(0, 3, 2, 1)

    def _columns(self, subjects: Subjects[Rows], scores: GaussianScores) -> tuple[Tensor, Tensor]:
        """A `Posterior`'s directions, and a `NodePosterior`'s columns."""
        covariance = scores.times_covariance(self.forms)
        factor = cholesky(torch.tensordot(self.forms, covariance, 1))
        directions = divide_by_transpose(covariance, factor)
        fixed = subjects.sums.fixed[:, None]
        fixed = torch.nn.functional.pad(fixed, (0, 0, 0, len(self.forms)))
        random = torch.cat([scores.mean[:, None], directions], 1)
        return directions, torch.cat([fixed, random]).movedim(-1, 0).contiguous()

    def _hazard(
        self, subjects: Subjects[Rows], columns: Tensor
    ) -> tuple[Tensor, Tensor, Integrand]:
        """The rows' log rates and the event's log hazard, as lines in x, and both detached."""
        log_hazard = self._log_hazard(subjects.follow_up, subjects.offset, columns)
        at_event = (subjects.event.T[..., None] * log_hazard[:, :, -1]).sum(1)
        log_rate = _with_exposure(log_hazard, subjects.follow_up)
        flat = log_rate.detach().flatten(1, 2)
        integrand = Integrand(flat[..., 0], flat[..., 1:].contiguous(), at_event[:, 1:].detach())
        return log_rate, at_event, integrand

    def _nodes(
        self,
        subjects: Subjects[Rows],
        columns: Tensor,
        integrator: AdaptiveRule,
        hazard: Integrand,
        ahead: Rows | None,
    ) -> tuple[Tensor, Tensor]:
        """(1, x) (subject, node, 1 + axis), and the log weights before the survival data."""
        focus = None
        if ahead is not None:
            future = _with_exposure(self._log_hazard(ahead, subjects.offset, columns), ahead)
            future = future.flatten(1, 2)
            shares = future[..., 0].softmax(1).nan_to_num(0)
            focus = Integrand(shares, future[..., 1:], hazard.linear).curvature(shares)
        nodes, terms = integrator.nodes(hazard, focus)
        return torch.nn.functional.pad(nodes, (1, 0), value=1.0), terms

    def _chances(self, window: Rows, offset: Tensor, columns: Tensor, nodes: Tensor) -> Tensor:
        """Each cause's chance within the window, given none before it: (subject, node, cause).

        The causes share each row's events in proportion to their hazards, so they add up to
        exactly one minus the survival.
        """
        rates = _rates(_with_exposure(self._log_hazard(window, offset, columns), window), nodes)
        if rates.shape[2] == 1:
            return -torch.expm1(-rates.sum(3))
        total = rates.sum(2)
        before = torch.nn.functional.pad(total[..., :-1], (1, 0)).cumsum(2)
        lost = -(-before).exp() * torch.expm1(-total)
        return (rates * (lost / total.clamp(min=torch.finfo(lost.dtype).tiny))[:, :, None]).sum(3)

    def _log_hazard(self, rows: Rows, offset: Tensor, columns: Tensor) -> Tensor:
        """The log hazard is this times (1, x): (subject, cause, row, 1 + axis)."""
        baseline = [x.log_hazard(p) for x, p in zip(rows.baselines, self.baselines, strict=True)]
        by_episode = self.covariate_weight @ rows.covariates.mT + offset.T[..., None]
        known = torch.stack(baseline, 1) + by_episode.take_along_dim(rows.episode[:, None], 2)
        seen = (self.association.flatten(0, 1) @ columns).unflatten(1, self.association.shape[:2])
        random = rows.functions[:, None] @ seen
        return torch.cat([random[..., :1] + known[..., None], random[..., 1:]], -1)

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


def _rows(
    model: "JointModel", batch: Batch, start: Tensor | None, stop: Tensor, level: int
) -> Rows:
    """Over (start, stop], which by default starts where the hazard does."""
    like, baselines = model.covariates.center, [head.baseline for head in model.heads]
    rule = baselines[0].time_rule(baselines, level)
    stop = stop.to(like.dtype)
    start = torch.full_like(stop, rule.start) if start is None else start.to(stop)
    start = start.clamp(min=rule.start).minimum(stop.clamp(min=rule.start))
    entry = None if batch.entry is None else batch.entry.to(stop)
    cuts = [*map(stop.new_tensor, rule.cuts), *model.association.kinks(model.mfmm)]
    episodes = Episodes.between(batch, start, stop, cuts if entry is None else [*cuts, entry])
    episodes = episodes._replace(covariates=model.covariates(episodes.covariates))

    def functions(time: Tensor) -> Tensor:
        return model.association.functions(model.mfmm, time)

    return Rows.at(rule(episodes), episodes, functions, baselines, entry)


def _with_exposure(log_hazard: Tensor, rows: Rows) -> Tensor:
    # A finite stand-in for -inf, whose products with 0 in a gradient would be NaN.
    exposure = rows.log_exposure.clamp(min=-1e30)[..., None]
    return torch.cat([log_hazard[..., :1] + exposure, log_hazard[..., 1:]], -1)


def _rates(log_rate: Tensor, nodes: Tensor) -> Tensor:
    """(subject, node, cause, row)"""
    exponents, info = nodes @ log_rate.flatten(1, 2).mT, torch.finfo(nodes.dtype)
    # Below the floor, exp and all that follows would crawl through subnormal numbers.
    bounds = math.log(info.tiny) / 4, largest_exponent(nodes.dtype)
    return exponents.clamp_(*bounds).exp_().unflatten(2, log_rate.shape[1:3])
