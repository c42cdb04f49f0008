"""The E-step: one pass over the subjects, reduced to sums."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.likelihood import Posterior, Subjects
from torchfjm.nn.small_matrices import product, transpose


class Statistics(NamedTuple):
    """Posterior expectations summed over subjects, so that chunks and processes just add up.

    Below, w = (1, ξ, ζ_j) is what outcome j sees of the scores, x = (z, η) the hazard's features
    and s the log risk.
    """

    log_likelihood: Tensor
    gram: Tensor
    """Σ band(B'B) ⊗ E[ww']: (outcome, band, column, column)."""
    cross: Tensor
    """Σ B'y E[w']: (outcome, basis, column)."""
    square: Tensor
    """Σ y'y: (outcome)."""
    size: Tensor
    """The number of measurements: (outcome)."""
    moments: Tensor
    """Σ E[ww']: (outcome, column, column)."""
    events: Tensor
    """The events at each jump, after one unused entry: (1 + jump)."""
    event_features: Tensor
    """Σ Δ E[x]: (feature)."""
    risk: Tensor
    """Σ E[eˢ (1, x)] by the number of jumps outlived: (1 + jump, 1 + feature)."""
    risk_moments: Tensor
    """Σ H₀(T) E[eˢ xx']: (feature, feature)."""

    def plus(self, other: "Statistics") -> "Statistics":
        return Statistics(*map(torch.add, self, other))


def collect(posterior: Posterior, subjects: Subjects, cumulative_hazard: Tensor) -> Statistics:
    """The statistics of some subjects. `cumulative_hazard` is H₀ after 0, 1, 2, ... jumps."""
    scores, direction, sums = posterior.scores, posterior.direction, subjects.sums
    mean, excess = posterior.moments()
    factors = scores.by_outcome(mean, direction)
    scaled = factors.clone()
    scaled[:, :, 1] *= excess
    moments = product(scaled, transpose(factors))

    log_risk, tilted = posterior.risk.weighted_by_risk()
    risk = log_risk.exp()
    hazard = risk * cumulative_hazard[subjects.n_jumps]
    tilted_mean, tilted_excess = posterior._replace(risk=tilted).moments()
    features = torch.cat([subjects.covariates, tilted_mean])
    shared, specific = scores.shared_factor, scores.specific_factor
    risk_moments = features * hazard @ features.T
    risk_moments[-len(mean) :, -len(mean) :] += (
        direction * (hazard * tilted_excess) @ direction.T
        + (shared * hazard).flatten(1) @ shared.flatten(1).T
        + scores.embed(product(specific, transpose(specific)) @ hazard)
    )

    def by_jumps(terms: Tensor) -> Tensor:
        total = terms.new_zeros(len(cumulative_hazard), *terms.shape[1:])
        return total.index_add_(0, subjects.n_jumps, terms)

    return Statistics(
        log_likelihood=posterior.log_likelihood.sum(),
        gram=(sums.gram @ moments.flatten(1, 2).mT).unflatten(2, moments.shape[1:3]),
        cross=sums.cross @ factors[:, :, 0].mT,
        square=sums.square.sum(-1),
        size=sums.size.sum(-1),
        moments=moments.sum(-1),
        events=by_jumps(subjects.event),
        event_features=torch.cat([subjects.covariates, mean]) @ subjects.event,
        risk=by_jumps(torch.cat([risk[None], risk * features]).T),
        risk_moments=risk_moments,
    )
