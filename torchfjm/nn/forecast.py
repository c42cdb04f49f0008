"""Forecasts from the visits so far, for subjects known to be event-free at a landmark."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.integrate.trapezoid import Quadrature
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.base import Likelihood, Parameters, Posterior, Subjects
from torchfjm.nn.small_matrices import product

TOLERANCE = 1e-8
SCORE_DRAWS = 20
"""For each draw of the parameters."""
GOLDEN = (5**0.5 - 1) / 2


def event_free(batch: Batch, landmark: Tensor) -> Batch:
    """The batch with each subject censored at its landmark. Later visits must be gone already."""
    return batch._replace(duration=landmark, event=torch.zeros_like(batch.event), entry=None)


def incidence(likelihood: Likelihood, posterior: Posterior, batch: Batch, times: Tensor) -> Tensor:
    """Each cause's chance by `times` (time, subject): (time, cause, node, subject)."""
    count, start = len(times), batch.duration.repeat(len(times))
    forms, stratum = posterior.risk.values().repeat(1, 1, count), batch.stratum
    stratum = None if stratum is None else stratum.repeat(count)
    chances = likelihood.incidence(forms, start, times.flatten().maximum(start), stratum)
    return chances.unflatten(2, times.shape).movedim(2, 0)


def expected_incidence(
    likelihood: Likelihood, subjects: Subjects, batch: Batch, times: Tensor, plug_in: bool = False
) -> Tensor:
    """(time, cause, subject). `plug_in` takes the scores as known, as two-step fits do."""
    posterior = likelihood(subjects, Quadrature(TOLERANCE))
    risk = posterior.risk
    if plug_in:
        risk = risk._replace(nodes=0 * risk.nodes[:, :1], weights=torch.ones_like(risk.weights[:1]))
    parts = (incidence(likelihood, posterior._replace(risk=risk), batch, x) for x in times.split(1))
    return torch.cat([(part * risk.weights).sum(2) for part in parts])


def incidence_draws(
    likelihoods: Sequence[Likelihood], subjects: Subjects, batch: Batch, times: Tensor
) -> Tensor:
    """Over draws of the parameters and of the scores: (time, cause, draw, subject).

    Each draw slides the grid, so together the nodes fill the posterior, with no random number.
    """
    parts = []
    for index, likelihood in enumerate(likelihoods):
        posterior = likelihood(subjects, Quadrature(1e-6, phase=index * GOLDEN % 1))
        risk = posterior.risk.resampled(SCORE_DRAWS, (index + 0.5) / len(likelihoods))
        parts.append(incidence(likelihood, posterior._replace(risk=risk), batch, times))
    return torch.cat(parts, 2)


def trajectories(
    likelihood: Likelihood, subjects: Subjects, basis: Tensor
) -> tuple[Tensor, Tensor]:
    """Each column's part (outcome, time, column, subject) of the standardised trajectories, and
    their sum's variance (outcome, time, subject). `basis` is at the times: (time, basis, subject).
    """
    posterior = likelihood(subjects, Quadrature(TOLERANCE))
    first, second = posterior.column_moments(*posterior.moments())
    design = torch.einsum("tbs,jbd->jtds", basis, likelihood.parameters.loadings.curves())
    covariance = second - first[:, :, None] * first[:, None]
    return design * first[:, None], (product(design, covariance) * design).sum(2).clamp(min=0)


def overall_risk(
    model: JointModel,
    parameters: Parameters,
    batch: Batch,
    landmark: float,
    log_risk: Tensor | None,
) -> Tensor:
    """The first cause's chance (subject) between `landmark` and the last event of the training."""
    likelihood, risks = model.likelihood(parameters), []
    batch = event_free(batch, torch.full_like(batch.duration, landmark))
    size = model.subjects_at_once()
    for subjects, part in zip(
        model.prepare(batch, log_risk).split(size), batch.split(size), strict=True
    ):
        end = model.timeline.times().max().expand(1, part.n_subjects)
        risks.append(expected_incidence(likelihood, subjects, part, end)[0, 0])
    return torch.cat(risks)
