"""The E-step (the paper's section 3.2.2): one pass over the subjects, reduced to sums.

Below, x = (z, η) is the hazard's features, s the log risk, and λ = H₀(T)eˢ the cumulative hazard.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.estimation.outcomes.data import OutcomeData, OutcomeStatistics
from torchfjm.nn.integrate.risk import Integrator
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.nn.likelihood.closed_form import ClosedForm, ExactPosterior
from torchfjm.nn.parameters import Parameters

ByPosition = tuple[Tensor, Tensor]
"""Some subjects' positions (subject), and what they add to a table there (row, subject)."""


class Statistics(NamedTuple):
    """Posterior expectations summed over subjects, so that chunks and processes just add up."""

    outcomes: OutcomeStatistics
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
    def zeros(cls, parameters: Parameters, data: OutcomeData, n_tables: int) -> Self:
        n_causes, n_features = parameters.weight.shape
        zeros = parameters.weight.new_zeros
        return cls(
            outcomes=OutcomeStatistics.zeros(parameters.loadings, data),
            event_features=zeros(n_causes, n_features),
            risk=zeros(n_tables, 1 + n_features, 1 + len(parameters.log_jumps)),
            risk_moments=zeros(n_causes, n_features, n_features),
        )


class ChunkSums(NamedTuple):
    """What some subjects add to a pass."""

    log_likelihood: Tensor
    statistics: Statistics
    """With an empty table of `risk`."""
    risks: list[ByPosition]
    log_risk: Tensor


def sum_chunk(
    likelihood: ClosedForm, subjects: Subjects, own: Statistics, integrator: Integrator | None
) -> ChunkSums:
    """The E-step for some subjects, whose sums are added to the zeros in `own`."""
    posterior = likelihood(subjects, integrator)
    mean, change = posterior.moments()
    own.outcomes.add_posterior(posterior, mean, change)
    risks = _add_hazards(own, likelihood, posterior, mean)
    return ChunkSums(posterior.log_likelihood.sum(), own, risks, likelihood.log_risk(posterior))


def _add_hazards(
    total: Statistics, likelihood: ClosedForm, posterior: ExactPosterior, mean: Tensor
) -> list[ByPosition]:
    """Add the sums that the Cox step needs. Those for the long table of `risk` are returned."""
    subjects, scores = posterior.subjects, posterior.scores
    total.event_features.addmm_(subjects.event, torch.cat([subjects.follow_up.covariates, mean]).T)
    blocks, n_terms = scores.specific_blocks(), len(subjects.follow_up.covariates)
    risks = []
    for cause, position in enumerate(subjects.follow_up.position):
        hazard, risk, features, change = _weighted_by_hazard(likelihood, posterior, cause)
        risks.append((position, risk.repeat(len(total.risk), 1)))
        if posterior.entry is not None:
            entry = posterior.entry.subjects.follow_up.position[cause]
            at_entry = _weighted_by_hazard(likelihood, posterior.entry, cause)[1]
            risks.append((entry, -torch.cat([at_entry, risk])))
            hazard = hazard - risk[0] * likelihood.log_hazard[entry].exp()

        moments = total.risk_moments[cause].addmm_(features * hazard, features.T)
        left = torch.cat([change, scores.shared_factor], 1) * hazard
        right = torch.cat([posterior.directions, scores.shared_factor], 1)
        own = scores.embed(blocks @ hazard)
        moments[n_terms:, n_terms:] += own.addmm_(left.flatten(1), right.flatten(1).T)
    return risks


def _weighted_by_hazard(
    likelihood: ClosedForm, posterior: ExactPosterior, cause: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """E[λ], E[eˢ (1, x)], and the features' mean and change once reweighted by λ."""
    subjects, position = posterior.subjects, posterior.subjects.follow_up.position[cause]
    hazard, tilted = posterior.risk.weighted_by_hazard(cause)
    mean, change = posterior._replace(risk=tilted).moments()
    risk = torch.where(position > 0, hazard * (-likelihood.log_hazard[position]).exp(), 0)
    features = torch.cat([subjects.follow_up.covariates, mean])
    return hazard, torch.cat([risk[None], risk * features]), features, change
