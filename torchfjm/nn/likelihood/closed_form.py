"""The likelihood of the paper's model, whose log risk is constant in time.

The hazard then sees the scores through one number for each cause, and Breslow's baseline through
its total at the duration. So the integral has one dimension a cause, and none over time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.errors import InputError
from torchfjm.nn.baselines.breslow import alike
from torchfjm.nn.events.incidence import window_incidence
from torchfjm.nn.integrate.conditioning import GaussianScores
from torchfjm.nn.integrate.risk import Integrator, RiskPosterior, bounded_exp, integrate
from torchfjm.nn.integrate.trapezoid import Quadrature
from torchfjm.nn.likelihood.base import Likelihood, Posterior, PredictionWindow, Subjects, Summary
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.predictors.association import Scores
from torchfjm.nn.predictors.effects import RandomEffects
from torchfjm.nn.small_matrices import cholesky, divide_by_transpose
from torchfjm.times import same

FORECAST_TOLERANCE = 1e-8
MOST_CAUSES = 3
"""Its rule is a full grid, with an axis for each cause."""


def has_closed_form(model: ModelParts) -> bool:
    """Whether this is the paper's kind of model, which needs no integral over time."""
    richer = [model.time_varying, not isinstance(model.association, Scores | RandomEffects)]
    richer += [model.events.has_steps, model.head.baseline.is_smooth, not model.terms.is_plain]
    richer.append(model.has_formulas)
    return not (any(richer) or model.mfmm.family.special) and model.n_causes <= MOST_CAUSES


def on_scores(model: ModelParts, parameters: Parameters, undo: bool = False) -> Parameters:
    """With γ for the scores in place of any for the random effects, or to `undo` that."""
    if not isinstance(model.association, RandomEffects):
        return parameters
    roots, (known, own) = (
        model.association.roots(parameters.loadings),
        model.split(parameters.weight),
    )
    own = torch.linalg.solve_ex(roots, own, left=False).result if undo else own @ roots
    return parameters.replace(weight=torch.cat([known, own], 1))


class Positions(NamedTuple):
    """Follow-up as places on the `Timeline`, with the subject as the last axis."""

    covariates: Tensor
    """Standardised: (term, subject)."""
    position: Tensor
    """At the duration: (cause, subject)."""
    entry_position: Tensor | None

    def take(self, subjects: slice) -> Self:
        covariates, position, entry = self
        entry = None if entry is None else entry[:, subjects]
        return type(self)(covariates[:, subjects], position[:, subjects], entry)

    def until_entry(self) -> Self | None:
        entry = self.entry_position
        return None if entry is None else self._replace(position=entry, entry_position=None)


ExactPosterior = Posterior[Positions, RiskPosterior]


class ClosedForm(Likelihood[Positions, RiskPosterior, Integrator]):
    """The paper's equation 5, with the log risk s = z'γ_z + η'γ_η."""

    def __init__(self, model: ModelParts, parameters: Parameters, to_fit: bool = False) -> None:
        super().__init__(model, parameters)
        self.timeline, self.integrator = model.timeline, Quadrature(is_rough=to_fit)
        self.forecast_integrator = Quadrature(FORECAST_TOLERANCE)
        self.weight = on_scores(model, parameters).weight
        self.log_hazard = self.timeline.log_cumulative(parameters.log_jumps)
        self.log_jump = torch.nn.functional.pad(parameters.log_jumps, (1, 0))

    @staticmethod
    def reduce(model: ModelParts, batch: Batch) -> tuple[Positions, Tensor]:
        if batch.risk_changes is not None:
            raise InputError(
                "A log_risk that changes needs a model with a smooth baseline, such as a spline."
            )
        timeline = model.timeline
        position = timeline.locate(batch.duration, batch.stratum)
        entry = None if batch.entry is None else timeline.locate(batch.entry, batch.stratum)
        latest = torch.nn.functional.pad(timeline.times(), (1, 0), value=math.nan)[position]
        at_jump = same(*alike(latest, batch.duration), timeline.tolerance)
        covariates = model.covariates(batch.covariates).T.contiguous()
        return Positions(covariates, position, entry), at_jump

    @staticmethod
    def subjects_at_once(model: ModelParts) -> int:
        return Quadrature().subjects_at_once(model.n_causes)

    def survival(
        self, subjects: Subjects[Positions], scores: GaussianScores, integrator: Integrator
    ) -> tuple[Tensor, RiskPosterior]:
        covariates, position, _ = subjects.follow_up
        covariate_weight, forms = self.weight.tensor_split([len(covariates)], 1)
        known = torch.addmm(subjects.offset, covariate_weight, covariates)
        covariance = scores.times_covariance(forms)
        factor = cholesky(torch.tensordot(forms, covariance, 1))
        mean, log_hazard = known + forms @ scores.mean, self.log_hazard[position]
        risk = integrate(mean, factor, subjects.event, log_hazard, integrator)
        jumps = (subjects.event * self.log_jump[position]).sum(0)
        risk = risk._replace(log_integral=risk.log_integral + jumps)
        return divide_by_transpose(covariance, factor), risk

    def rough_posteriors(self, subjects: Subjects[Positions]) -> Iterator[ExactPosterior]:
        yield self(subjects, Quadrature(is_rough=True))

    def log_risk(self, posterior: ExactPosterior) -> Tensor:
        return posterior.risk.mean[0]

    def expected_events(self, subjects: Subjects[Positions]) -> Tensor:
        _, position, entry = subjects.follow_up
        expected = self._expected_from_start(subjects)
        if entry is None:
            return expected
        return -expected * (self.log_hazard[entry] - self.log_hazard[position]).expm1().nan_to_num()

    def incidence(self, subjects: Subjects[Positions], batch: Batch, times: Tensor) -> Tensor:
        risk = self._for_forecast(subjects)
        values = risk.values()
        return torch.stack([(self._chances(values, batch, x) * risk.weights).sum(1) for x in times])

    def summary(self, posterior: ExactPosterior) -> Summary:
        risk = posterior.risk
        lines = torch.cat([posterior.scores.mean[:, None], posterior.directions], 1)
        nodes = torch.nn.functional.pad(risk.nodes, (0, 0, 0, 0, 1, 0), value=1.0)
        second = torch.einsum("ams,bms->sab", nodes * risk.weights, nodes)
        return Summary(
            lines.movedim(-1, 0), second, (risk.weights * risk.hazard).sum(1).T[..., None]
        )

    def log_rates(self, subjects: Subjects[Positions], effects: Tensor) -> Tensor:
        baseline = self.log_hazard[subjects.follow_up.position].clamp(min=-1e30)
        return self._log_risks(subjects, effects) + baseline.T[..., None]

    def log_survival(self, subjects: Subjects[Positions], effects: Tensor, nodes: Tensor) -> Tensor:
        log_rates = self.log_rates(subjects, effects[..., :1])
        moves = self._log_risks(subjects, effects[..., 1:]) @ nodes[..., 1:].mT
        terms = subjects.event.T[..., None] * moves - bounded_exp(log_rates + moves)
        return terms.sum(1)

    def survival_slope(self, subjects: Subjects[Positions], rates: Tensor) -> Tensor:
        forms = self.weight[:, len(subjects.follow_up.covariates) :]
        return (subjects.event.T - rates[..., 0]) @ forms

    def look_ahead(
        self, subjects: Subjects[Positions], batch: Batch, end: Tensor
    ) -> PredictionWindow:
        def forecast(likelihood: "ClosedForm", effects: Tensor, nodes: Tensor) -> Tensor:
            values = (likelihood._log_risks(subjects, effects) @ nodes.mT).movedim(0, -1)
            return likelihood._chances(values.contiguous(), batch, end).permute(2, 1, 0)

        later = subjects.follow_up._replace(position=self.timeline.locate(end, batch.stratum))
        return PredictionWindow(forecast, later, 8 * self.model.n_causes)

    def _log_risks(self, subjects: Subjects[Positions], effects: Tensor) -> Tensor:
        """(subject, cause, any). The first column, which is 1 at a point, carries the rest."""
        covariates = subjects.follow_up.covariates
        on_covariates, forms = self.weight.tensor_split([len(covariates)], 1)
        known = (subjects.offset + on_covariates @ covariates).T[..., None]
        return known * effects[:, :1] + forms @ effects[:, len(subjects.sums.fixed) :]

    def _expected_from_start(self, subjects: Subjects[Positions]) -> Tensor:
        risk = self(subjects).risk
        return (risk.weights * risk.hazard).sum(1)

    def _for_forecast(self, subjects: Subjects[Positions]) -> RiskPosterior:
        rule = Quadrature(is_rough=True) if self.for_averages else self.forecast_integrator
        return self(subjects, rule).risk

    def _chances(self, log_risk: Tensor, batch: Batch, end: Tensor) -> Tensor:
        """Each cause's chance by `end` (subject). It and `log_risk` are (cause, node, subject)."""
        start = batch.duration
        return window_incidence(
            self.timeline, self.log_hazard, log_risk, start, end.maximum(start), batch.stratum
        )


class PlugInLikelihood(ClosedForm):
    """A two-step fit's view: the scores come from the outcomes alone, and count as known."""

    heeds_survival = False

    def survival(
        self, subjects: Subjects[Positions], scores: GaussianScores, integrator: Integrator
    ) -> tuple[Tensor, RiskPosterior]:
        unfollowed = subjects.follow_up._replace(position=0 * subjects.follow_up.position)
        subjects = subjects._replace(event=0 * subjects.event, follow_up=unfollowed)
        return super().survival(subjects, scores, integrator)

    def log_survival(self, subjects: Subjects[Positions], effects: Tensor, nodes: Tensor) -> Tensor:
        return nodes.new_zeros(nodes.shape[:2])

    def _expected_from_start(self, subjects: Subjects[Positions]) -> Tensor:
        return (self(subjects).risk.mean + self.log_hazard[subjects.follow_up.position]).exp()

    def _for_forecast(self, subjects: Subjects[Positions]) -> RiskPosterior:
        risk = self(subjects).risk
        return risk._replace(nodes=0 * risk.nodes[:, :1], weights=torch.ones_like(risk.weights[:1]))
