"""Henderson's joint model, with linear trajectories: the paper's MJM, and joineRML's model."""

import math

import torch
from torch import Tensor

from torchfjm.nn.hazard.breslow import Timeline
from torchfjm.nn.integrate.risk import RiskPosterior, bounded_exp, integrate, normalise
from torchfjm.nn.integrate.trapezoid import Integrator, Quadrature, count_steps
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.base import Likelihood, Parameters, Subjects
from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.nn.trajectories.fpca import FPCA
from torchfjm.nn.trajectories.loadings import Loadings
from torchfjm.nn.trajectories.mixed import Estimates, MixedModel

DEPTH_SHARE = 0.55
"""Both rules are far more accurate than their bounds here, so they may be coarser."""


class RandomLines(FPCA):
    """A random intercept and slope for each outcome, with an unstructured covariance."""

    def __init__(self, n_outcomes: int, domain: tuple[float, float]) -> None:
        super().__init__(SplineBasis(2, domain, extrapolate=True), n_outcomes, 2 * n_outcomes, 0)

    def estimates(self, loadings: Loadings) -> dict[str, Estimates]:
        length = self.basis.domain.diff()
        at_zero, later = self.basis(torch.cat([0 * length, length]))
        curves = loadings.curves() * self.outcomes.spread[:, None, None]
        intercept, slope = at_zero @ curves, (later - at_zero) / length @ curves
        groups = {
            "intercept": self.outcomes.center + intercept[:, 0],
            "slope": slope[:, 0],
            "intercept_variance": intercept[:, 1:].square().sum(1),
            "slope_variance": slope[:, 1:].square().sum(1),
        }
        named = {name: Estimates(values, self.outcome_names) for name, values in groups.items()}
        return named | MixedModel.estimates(self, loadings)


class LinearJointModel(JointModel):
    """h(t) = h₀(t) exp(z'γ_z + Σ_j γ_j (b_0j + b_1j t)). Its features are the outcomes."""

    @property
    def feature_names(self) -> list[str]:
        return super().feature_names[: self.n_terms] + self.mfmm.outcome_names

    def feature_spread(self, parameters: Parameters) -> Tensor:
        return torch.cat([self.covariates.spread, self.mfmm.outcomes.spread])

    def likelihood(self, parameters: Parameters | None = None) -> "LinearLikelihood":
        parameters = parameters or self.working_parameters()
        return LinearLikelihood(parameters, self.mfmm.basis, self.timeline)

    def subjects_at_once(self) -> int:
        return 128

    def turned_weight(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        return weight

    def shifted_jumps(self, parameters: Parameters, scores: Tensor) -> Tensor:
        lines = parameters.weight[0, self.n_terms :] @ (parameters.loadings.shared @ scores)
        return parameters.log_jumps + self.mfmm.basis(self.timeline.times()) @ lines


class LinearLikelihood(Likelihood):
    """The log risk is a line in time, so the hazard sees two forms: its slope and its level.

    Given the slope, the level enters as in the proportional model, so the usual rule integrates it
    at each node of an outer rule. The cost grows with the subjects times the events.
    """

    def __init__(self, parameters: Parameters, basis: SplineBasis, timeline: Timeline) -> None:
        super().__init__(parameters, basis.band_to_gram, timeline)
        start, end = basis.domain
        first, last = basis(basis.domain)
        self.slope_and_level = torch.stack([last - first, first])
        self.times = (timeline.times() - start) / (end - start)

    def linear_forms(self, subjects: Subjects) -> tuple[Tensor, Tensor]:
        associations, known = super().linear_forms(subjects)
        line = torch.tensordot(associations[0], self.parameters.loadings.shared, 1)
        return self.slope_and_level @ line, torch.cat([torch.zeros_like(known), known])

    def jump_hazards(self, slope: Tensor, position: Tensor) -> Tensor:
        """h₀ exp(slope t) at each jump up to `position`: (..., subject) -> (..., subject, jump)."""
        reached = torch.arange(len(self.times), device=slope.device) < position[:, None]
        log_jumps = self.parameters.log_jumps
        return bounded_exp(torch.addcmul(log_jumps, slope[..., None], self.times)) * reached

    def integrate(
        self, mean: Tensor, factor: Tensor, subjects: Subjects, integrator: Integrator
    ) -> RiskPosterior:
        event, position = subjects.event, subjects.position[0]
        last = torch.nn.functional.pad(self.times, (1, 0))[position]
        assert isinstance(integrator, Quadrature)
        rule = Quadrature(math.exp(-DEPTH_SHARE * integrator.depth), integrator.phase)
        outer, log_weights = self._outer_rule(mean, factor, event[0], position, last, rule)
        slope, level = mean[:, None] + factor[:, :1] * outer
        total = self.jump_hazards(slope, position).sum(-1)
        log_hazard = torch.where(
            total > 0, total.clamp(min=torch.finfo(total.dtype).tiny).log(), -math.inf
        )
        inner = integrate(
            level.reshape(1, -1),
            factor[1:, 1:].repeat(1, 1, len(outer)),
            event.repeat(1, len(outer)),
            log_hazard.reshape(1, -1),
            rule,
        )
        terms = log_weights + inner.log_integral.view_as(outer) + event * slope * last
        weights, log_integral = normalise(terms)

        def joined(values: Tensor) -> Tensor:
            """(inner node, outer node × subject) -> (node, subject)."""
            return values.reshape(-1, outer.shape[1])

        nodes = torch.stack([outer.repeat(len(inner.weights), 1), joined(inner.nodes)])
        weights = joined(inner.weights * weights.flatten())
        return RiskPosterior(mean, factor, nodes, weights, joined(inner.hazard)[None], log_integral)

    def incidence(
        self, forms: Tensor, start: Tensor, end: Tensor, stratum: Tensor | None
    ) -> Tensor:
        first, last = self.timeline.locate(torch.stack([start, end]))[0]
        ahead = torch.arange(len(self.times), device=forms.device) >= first[:, None]
        totals = [(self.jump_hazards(part, last) * ahead).sum(-1) for part in forms[0].split(16)]
        return -torch.expm1(-torch.cat(totals) * bounded_exp(forms[1]))[None]

    @torch.no_grad()
    def _outer_rule(
        self,
        mean: Tensor,
        factor: Tensor,
        event: Tensor,
        position: Tensor,
        last: Tensor,
        rule: Quadrature,
    ) -> tuple[Tensor, Tensor]:
        """A trapezoid rule for the slope's coordinate, around its mode: (node, subject) each."""
        steepest = torch.maximum(factor[1, 0].abs(), (factor[1, 0] + factor[0, 0] * last).abs())
        mode = torch.zeros_like(event)
        for _ in range(6):
            slope, level = mean + factor[:, 0] * mode
            hazards = self.jump_hazards(slope, position) * bounded_exp(level)[:, None]
            leverage = factor[1, 0, :, None] + factor[0, 0, :, None] * self.times
            pull = event * (factor[1, 0] + factor[0, 0] * last) - (hazards * leverage).sum(1)
            curvature = 1 + (hazards * leverage.square()).sum(1)
            mode = mode + ((pull - mode) / curvature).clamp(-2 / steepest, 2 / steepest)
        radius = math.sqrt(2 * rule.depth)
        typical = (curvature - 1) / hazards.sum(1).clamp(min=1e-30)
        (count,) = count_steps(
            2 * radius + 0 * mode[None], curvature, typical, rule.depth, most=200
        )
        grid = torch.linspace(-radius, radius, count + 1, dtype=mode.dtype, device=mode.device)
        nodes = mode + grid[:, None] - 3 * rule.phase % 1 * 2 * radius / count
        return nodes, math.log(2 * radius / count / math.sqrt(2 * math.pi)) - nodes.square() / 2
