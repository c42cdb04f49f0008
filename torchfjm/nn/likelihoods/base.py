"""The joint likelihood. EM, gradients, the information and forecasts all go through it."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.families.gaussian import Conditioner, GaussianScores, VisitSums
from torchfjm.nn.hazard.breslow import Timeline
from torchfjm.nn.hazard.incidence import window_incidence
from torchfjm.nn.integrate.risk import RiskPosterior, integrate
from torchfjm.nn.integrate.trapezoid import Integrator
from torchfjm.nn.small_matrices import cholesky, divide_by_transpose, product, transpose
from torchfjm.nn.trajectories.loadings import Loadings


class Parameters(NamedTuple):
    """Every parameter, on the working scale: standardised data and unit-variance scores."""

    loadings: Loadings
    weight: Tensor
    """γ for the covariates and then the scores, 0 for those not in the hazard: (cause, feature)."""
    log_jumps: Tensor
    """log h₀: (jump)."""

    def tensors(self) -> tuple[Tensor, ...]:
        return (*self.loadings, self.weight, self.log_jumps)

    def to_vector(self) -> Tensor:
        return torch.cat([tensor.flatten() for tensor in self.tensors()])

    def from_vector(self, vector: Tensor) -> Self:
        """Parameters shaped like these, with the values of `vector`."""
        shapes = [tensor.shape for tensor in self.tensors()]
        parts = vector.split([shape.numel() for shape in shapes])
        *loadings, weight, log_jumps = map(Tensor.reshape, parts, shapes)
        return type(self)(Loadings(*loadings), weight, log_jumps)

    def to_theta(self) -> Tensor:
        """θ (entry): all but the jumps."""
        return torch.cat([tensor.flatten() for tensor in self.tensors()[:-1]])

    def from_theta(self, theta: Tensor) -> Self:
        jumps = self.log_jumps
        return self._replace(log_jumps=jumps[:0]).from_vector(theta)._replace(log_jumps=jumps)


class Subjects(NamedTuple):
    """Subjects reduced to what the likelihood reads, with the subject as the last axis."""

    sums: VisitSums
    covariates: Tensor
    """Standardised: (term, subject)."""
    offset: Tensor
    """A log risk from outside the model: (cause, subject)."""
    event: Tensor
    """Δ as 0.0 or 1.0: (cause, subject)."""
    position: Tensor
    """On the timeline, at the duration: (cause, subject)."""
    entry_position: Tensor
    """The same at entry, or (0, subject) without delayed entry."""
    constant: Tensor
    """The part of the log likelihood that no parameter touches: (subject)."""

    def split(self, size: int) -> Iterator[Self]:
        if size >= len(self.constant):
            yield self
            return
        for start in range(0, len(self.constant), size):
            rows = slice(start, start + size)
            sums = VisitSums(*(tensor[..., rows] for tensor in self.sums))
            yield type(self)(sums, *(tensor[..., rows] for tensor in self[1:]))

    def at_entry(self) -> Self:
        """All that being in the cohort says: no measurement yet, and no event before entry."""
        return self._replace(
            sums=VisitSums(*map(torch.zeros_like, self.sums))._replace(fixed=self.sums.fixed),
            event=torch.zeros_like(self.event),
            position=self.entry_position,
            entry_position=self.entry_position[:0],
            constant=torch.zeros_like(self.constant),
        )


class Posterior(NamedTuple):
    """η given all of a subject's data.

    The survival data tilt the Gaussian `scores` along a few lines: η = mean + directions x + e,
    where x follows `risk`, and e is Gaussian and independent of it.
    """

    subjects: Subjects
    scores: GaussianScores
    directions: Tensor
    """(score, form, subject)"""
    risk: RiskPosterior
    log_likelihood: Tensor
    """(subject)"""
    entry: "Posterior | None" = None
    """Given survival to entry alone. Its likelihood divides the subject's."""

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[η] (score, subject), and the K for which Cov[η] = V + K directions'."""
        shift, excess = self.risk.moments()
        mean = self.scores.mean + product(self.directions, shift[:, None])[:, 0]
        return mean, product(self.directions, excess)

    def column_moments(self, mean: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """From `moments`: E[w] (outcome, column, subject), and E[ww'] with one more column."""
        scores, fixed = self.scores, self.subjects.sums.fixed
        random = scores.by_outcome(mean)
        first = torch.cat([fixed.expand(len(random), -1, -1), random], 1)
        second = first[:, :, None] * first[:, None]
        left = scores.by_outcome(torch.cat([excess, scores.shared_factor], 1))
        right = scores.by_outcome(torch.cat([self.directions, scores.shared_factor], 1))
        covariance, own = second[:, len(fixed) :, len(fixed) :], scores.shared_rank
        covariance += product(left, transpose(right))
        covariance[:, own:, own:] += scores.specific_blocks()
        return first, second

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        mean, excess = self.moments()
        return mean, self.scores.covariance() + product(excess, transpose(self.directions))


class Likelihood:
    """At one set of parameters, for any subjects. Work that they all share is done once."""

    def __init__(self, parameters: Parameters, band_to_gram: Tensor, timeline: Timeline) -> None:
        self.parameters, self.timeline = parameters, timeline
        self.condition = Conditioner(parameters.loadings, band_to_gram)
        self.log_hazard = timeline.log_cumulative(parameters.log_jumps)
        self.log_jump = torch.nn.functional.pad(parameters.log_jumps, (1, 0))

    def __call__(self, subjects: Subjects, integrator: Integrator) -> Posterior:
        """log f(y) + log E[f(T, Δ | η) | y] for each subject, and the posterior behind it."""
        scores = self.condition(subjects.sums)
        forms, known = self.linear_forms(subjects)
        covariance = scores.times_covariance(forms)
        factor = cholesky(torch.tensordot(forms, covariance, 1))
        risk = self.integrate(known + forms @ scores.mean, factor, subjects, integrator)
        jumps = (subjects.event * self.log_jump[subjects.position]).sum(0)
        total = subjects.constant + scores.log_density + jumps + risk.log_integral
        entry = None
        if len(subjects.entry_position):
            entry = self(subjects.at_entry(), integrator)
            total = total - entry.log_likelihood
        directions = divide_by_transpose(covariance, factor)
        return Posterior(subjects, scores, directions, risk, total, entry)

    def linear_forms(self, subjects: Subjects) -> tuple[Tensor, Tensor]:
        """Γ (form, score) and a known part (form, subject): the hazard sees known + Γη."""
        covariate_weight, forms = self.parameters.weight.tensor_split([len(subjects.covariates)], 1)
        return forms, torch.addmm(subjects.offset, covariate_weight, subjects.covariates)

    def integrate(
        self, mean: Tensor, factor: Tensor, subjects: Subjects, integrator: Integrator
    ) -> RiskPosterior:
        log_hazard = self.log_hazard[subjects.position]
        return integrate(mean, factor, subjects.event, log_hazard, integrator)

    def incidence(
        self, forms: Tensor, start: Tensor, end: Tensor, stratum: Tensor | None
    ) -> Tensor:
        """See `window_incidence`."""
        return window_incidence(self.timeline, self.log_hazard, forms, start, end, stratum)
