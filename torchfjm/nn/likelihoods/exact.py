"""The likelihood of the paper's model, whose log risk is constant in time.

The hazard then sees the scores through one number for each cause, and Breslow's baseline through
its total at the duration. So the integral has one dimension a cause, and none over time.
"""

import math
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.families.conditioning import GaussianScores
from torchfjm.nn.hazard.breslow import alike
from torchfjm.nn.hazard.incidence import window_incidence
from torchfjm.nn.integrate.risk import RiskPosterior, integrate
from torchfjm.nn.integrate.trapezoid import Integrator, Quadrature
from torchfjm.nn.likelihoods.base import SCORE_DRAWS, Likelihood, Posterior, Subjects
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.small_matrices import cholesky, divide_by_transpose
from torchfjm.times import same

if TYPE_CHECKING:
    from torchfjm.nn.joint import JointModel

FORECAST_TOLERANCE = 1e-8
DRAW_NODES = 2000
GOLDEN = (5**0.5 - 1) / 2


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


class ExactLikelihood(Likelihood[Positions, RiskPosterior, Integrator]):
    """The paper's equation 5, with the log risk s = z'γ_z + η'γ_η."""

    heeds_survival = True
    """Whether the time survived informs the scores."""

    def __init__(self, model: "JointModel", parameters: Parameters) -> None:
        super().__init__(model, parameters)
        self.timeline, self.integrator = model.timeline, Quadrature()
        self.forecast_integrator = Quadrature(FORECAST_TOLERANCE)
        self.log_hazard = self.timeline.log_cumulative(parameters.log_jumps)
        self.log_jump = torch.nn.functional.pad(parameters.log_jumps, (1, 0))

    @staticmethod
    def reduce(model: "JointModel", batch: Batch) -> tuple[Positions, Tensor]:
        timeline = model.timeline
        position = timeline.locate(batch.duration, batch.stratum)
        entry = None if batch.entry is None else timeline.locate(batch.entry, batch.stratum)
        latest = torch.nn.functional.pad(timeline.times(), (1, 0), value=math.nan)[position]
        at_jump = same(*alike(latest, batch.duration), timeline.tolerance)
        covariates = model.covariates(batch.covariates).T.contiguous()
        return Positions(covariates, position, entry), at_jump

    @staticmethod
    def subjects_at_once(model: "JointModel") -> int:
        return Quadrature().subjects_at_once(model.n_causes)

    def survival(
        self, subjects: Subjects[Positions], scores: GaussianScores, integrator: Integrator
    ) -> tuple[Tensor, RiskPosterior]:
        covariates, position, _ = subjects.follow_up
        covariate_weight, forms = self.parameters.weight.tensor_split([len(covariates)], 1)
        known = torch.addmm(subjects.offset, covariate_weight, covariates)
        covariance = scores.times_covariance(forms)
        factor = cholesky(torch.tensordot(forms, covariance, 1))
        mean, log_hazard = known + forms @ scores.mean, self.log_hazard[position]
        risk = integrate(mean, factor, subjects.event, log_hazard, integrator)
        jumps = (subjects.event * self.log_jump[position]).sum(0)
        risk = risk._replace(log_integral=risk.log_integral + jumps)
        return divide_by_transpose(covariance, factor), risk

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
        parts = (self._chances(risk, batch, time) for time in times.split(1))
        return torch.cat([(part * risk.weights).sum(2) for part in parts])

    @staticmethod
    def incidence_draws(
        draws: list["ExactLikelihood"], subjects: Subjects[Positions], batch: Batch, times: Tensor
    ) -> Tensor:
        """Each draw slides the grid, so the nodes fill the posterior with no random number."""
        parts, steps = [], round(DRAW_NODES ** (1 / len(subjects.event)))
        for index, draw in enumerate(draws):
            risk = draw(subjects, Quadrature(1e-6, index * GOLDEN % 1, steps)).risk
            risk = risk.resampled(SCORE_DRAWS, (index + 0.5) / len(draws))
            parts.append(draw._chances(risk, batch, times))
        return torch.cat(parts, 2)

    def _expected_from_start(self, subjects: Subjects[Positions]) -> Tensor:
        risk = self(subjects).risk
        return (risk.weights * risk.hazard).sum(1)

    def _for_forecast(self, subjects: Subjects[Positions]) -> RiskPosterior:
        return self(subjects, self.forecast_integrator).risk

    def _chances(self, risk: RiskPosterior, batch: Batch, times: Tensor) -> Tensor:
        """Each cause's chance by `times` (time, subject): (time, cause, node, subject)."""
        count, start = len(times), batch.duration.repeat(len(times))
        log_risk, end = risk.values().repeat(1, 1, count), times.flatten().maximum(start)
        stratum = None if batch.stratum is None else batch.stratum.repeat(count)
        chances = window_incidence(self.timeline, self.log_hazard, log_risk, start, end, stratum)
        return chances.unflatten(2, times.shape).movedim(2, 0)


class PlugInLikelihood(ExactLikelihood):
    """A two-step fit's view: the scores come from the outcomes alone, and count as known."""

    heeds_survival = False

    def survival(
        self, subjects: Subjects[Positions], scores: GaussianScores, integrator: Integrator
    ) -> tuple[Tensor, RiskPosterior]:
        unfollowed = subjects.follow_up._replace(position=0 * subjects.follow_up.position)
        subjects = subjects._replace(event=0 * subjects.event, follow_up=unfollowed)
        return super().survival(subjects, scores, integrator)

    def _expected_from_start(self, subjects: Subjects[Positions]) -> Tensor:
        return (self(subjects).risk.mean + self.log_hazard[subjects.follow_up.position]).exp()

    def _for_forecast(self, subjects: Subjects[Positions]) -> RiskPosterior:
        risk = self(subjects).risk
        return risk._replace(nodes=0 * risk.nodes[:, :1], weights=torch.ones_like(risk.weights[:1]))
