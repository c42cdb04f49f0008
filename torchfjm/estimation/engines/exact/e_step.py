"""The E-step: one pass over the subjects, reduced to sums.

Below, w is what one outcome sees of the scores, x = (z, η) the hazard's features, and λ = H₀(T)eˢ.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.likelihoods.base import Likelihood, Parameters, Posterior


class Statistics(NamedTuple):
    """Posterior expectations summed over subjects, so that chunks and processes just add up."""

    log_likelihood: Tensor
    gram: Tensor
    """Σ band(B'B) ⊗ E[ww']: (outcome, band, column, column)."""
    cross: Tensor
    """Σ B'y E[w']: (outcome, basis, column)."""
    moments: Tensor
    """Σ E[ww']: (outcome, column, column)."""
    event_features: Tensor
    """Σ Δ E[x]: (cause, feature)."""
    risk: Tensor
    """Σ E[eˢ (1, x)] by position: (table, 1 + feature, 1 + jump).

    The first table gives the exact gradient. The last gives the curvature that scales the step; it
    is another table only under delayed entry, where the exact one need not be positive.
    """
    risk_moments: Tensor
    """Σ E[λxx']: (cause, feature, feature)."""

    @classmethod
    def zeros(cls, parameters: Parameters, n_band: int, n_tables: int) -> Self:
        n_outcomes, n_basis, n_columns = parameters.loadings.curves().shape
        n_causes, n_features = parameters.weight.shape
        zeros = parameters.weight.new_zeros
        return cls(
            log_likelihood=zeros(()),
            gram=zeros(n_outcomes, n_band, n_columns, n_columns),
            cross=zeros(n_outcomes, n_basis, n_columns),
            moments=zeros(n_outcomes, n_columns, n_columns),
            event_features=zeros(n_causes, n_features),
            risk=zeros(n_tables, 1 + n_features, 1 + len(parameters.log_jumps)),
            risk_moments=zeros(n_causes, n_features, n_features),
        )


def add_outcomes(total: Statistics, posterior: Posterior, mean: Tensor, excess: Tensor) -> None:
    """Add the sums that the mixed model needs. `mean` and `excess` are the posterior's moments."""
    sums = posterior.subjects.sums
    first, second = posterior.column_moments(mean, excess)
    total.log_likelihood.add_(posterior.log_likelihood.sum())
    total.gram.flatten(2).baddbmm_(sums.gram, second.flatten(1, 2).mT)
    total.cross.baddbmm_(sums.cross, first.mT)
    total.moments.add_(second.sum(-1))
    if posterior.entry is not None:
        # Survival to entry has already moved the scores from their prior. Take that part off.
        moved = posterior.entry.column_moments(*posterior.entry.moments())[1].sum(-1)
        total.moments.sub_(moved).diagonal(dim1=1, dim2=2).add_(mean.shape[1])


def add_hazards(
    total: Statistics, likelihood: Likelihood, posterior: Posterior, mean: Tensor
) -> None:
    """Add the sums that the Cox step needs."""
    subjects, scores = posterior.subjects, posterior.scores
    total.event_features.addmm_(subjects.event, torch.cat([subjects.covariates, mean]).T)
    blocks, n_terms = scores.specific_blocks(), len(subjects.covariates)
    by_position = total.risk.flatten(0, 1)
    for cause, position in enumerate(subjects.position):
        hazard, risk, features, excess = _weighted_by_hazard(likelihood, posterior, cause)
        by_position.index_add_(1, position, risk.repeat(len(total.risk), 1))
        if posterior.entry is not None:
            entry = subjects.entry_position[cause]
            at_entry = _weighted_by_hazard(likelihood, posterior.entry, cause)[1]
            by_position.index_add_(1, entry, -torch.cat([at_entry, risk]))
            hazard = hazard - risk[0] * likelihood.log_hazard[entry].exp()

        moments = total.risk_moments[cause].addmm_(features * hazard, features.T)
        left = torch.cat([excess, scores.shared_factor], 1) * hazard
        right = torch.cat([posterior.directions, scores.shared_factor], 1)
        own = scores.embed(blocks @ hazard)
        moments[n_terms:, n_terms:] += own.addmm_(left.flatten(1), right.flatten(1).T)


def _weighted_by_hazard(
    likelihood: Likelihood, posterior: Posterior, cause: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """E[λ], E[eˢ (1, x)], and the features' mean and excess once reweighted by λ."""
    subjects, position = posterior.subjects, posterior.subjects.position[cause]
    hazard, tilted = posterior.risk.weighted_by_hazard(cause)
    mean, excess = posterior._replace(risk=tilted).moments()
    risk = torch.where(position > 0, hazard * (-likelihood.log_hazard[position]).exp(), 0)
    features = torch.cat([subjects.covariates, mean])
    return hazard, torch.cat([risk[None], risk * features]), features, excess
