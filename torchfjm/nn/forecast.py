"""Forecasts from the visits so far, for subjects known to be event-free at a landmark."""

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.base import Likelihood, Subjects
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.small_matrices import product


def event_free(batch: Batch, landmark: Tensor) -> Batch:
    """The batch with each subject censored at its landmark. Later visits must be gone already."""
    return batch._replace(duration=landmark, event=torch.zeros_like(batch.event), entry=None)


def trajectories(
    likelihood: Likelihood, subjects: Subjects, basis: Tensor
) -> tuple[Tensor, Tensor]:
    """Each column's part (outcome, time, column, subject) of the standardised trajectories, and
    their sum's variance (outcome, time, subject). `basis` is at the times: (time, basis, subject).
    """
    posterior = likelihood(subjects, likelihood.forecast_integrator)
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
    """The first cause's chance (subject) from `landmark` until the hazard is no longer known."""
    likelihood, risks = model.likelihood(parameters), []
    batch = event_free(batch, torch.full_like(batch.duration, landmark))
    size, end = model.subjects_at_once(), model.known_until().max()
    for index, part in enumerate(batch.split(size)):
        offset = None if log_risk is None else log_risk[index * size : (index + 1) * size]
        times = end.expand(1, part.n_subjects)
        risks.append(likelihood.incidence(model.prepare(part, offset), part, times)[0, 0])
    return torch.cat(risks)
