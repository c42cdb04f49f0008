"""The joint likelihood. EM, gradients, the information and forecasts all go through `evaluate`."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.cox import log_cumulative
from torchfjm.nn.integrators import Integrator, RiskPosterior, integrate
from torchfjm.nn.scores import GaussianScores, Loadings, VisitSums, condition


class Parameters(NamedTuple):
    """Every parameter, on the working scale: standardised data and unit-variance scores."""

    loadings: Loadings
    weight: Tensor
    """γ for the covariates and then all the scores, 0 for those outside the hazard: (feature)."""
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


class Subjects(NamedTuple):
    """Subjects reduced to what the likelihood reads, with the subject as the last axis."""

    sums: VisitSums
    covariates: Tensor
    """Standardised: (term, subject)."""
    event: Tensor
    """Δ as 0.0 or 1.0: (subject)."""
    n_jumps: Tensor
    """The baseline's jumps at or before the subject's duration: (subject)."""
    constant: Tensor
    """The part of the log likelihood that no parameter touches: (subject)."""

    def split(self, size: int) -> Iterator[Self]:
        for start in range(0, len(self.event), size):
            rows = slice(start, start + size)
            sums = VisitSums(*(tensor[..., rows] for tensor in self.sums))
            yield type(self)(sums, *(tensor[..., rows] for tensor in self[1:]))


class Posterior(NamedTuple):
    """η given all of a subject's data.

    The survival data tilt the Gaussian `scores` along one line: η = mean + direction x + e, where
    x follows `risk` and e is Gaussian and independent of it.
    """

    scores: GaussianScores
    direction: Tensor
    """Vγ/σ: (score, subject)."""
    risk: RiskPosterior
    log_likelihood: Tensor
    """(subject)"""

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[η] (score, subject), and k (subject) such that Cov[η] = V + k direction direction'."""
        shift, variance = self.risk.moments()
        return self.scores.mean + self.direction * shift, variance - 1


def evaluate(
    parameters: Parameters, subjects: Subjects, band_to_gram: Tensor, integrator: Integrator
) -> Posterior:
    """log f(y) + log E[f(T, Δ | η) | y] for each subject, and the posterior behind it."""
    scores = condition(parameters.loadings, subjects.sums, band_to_gram)
    n_terms = len(subjects.covariates)
    covariate_weight, score_weight = parameters.weight[:n_terms], parameters.weight[n_terms:]
    covariance = scores.times_covariance(score_weight)
    risk = integrate(
        covariate_weight @ subjects.covariates + score_weight @ scores.mean,
        score_weight @ covariance,
        subjects.event,
        log_cumulative(parameters.log_jumps)[subjects.n_jumps],
        integrator,
    )
    log_jump = torch.nn.functional.pad(parameters.log_jumps, (1, 0))[subjects.n_jumps]
    total = subjects.constant + scores.log_density + subjects.event * log_jump + risk.log_integral
    return Posterior(scores, covariance / risk.spread, risk, total)
