"""Forecasts from the visits so far, for subjects known to be event-free at a landmark."""

import torch
from torch import Tensor

from torchfjm.nn.likelihood.base import Likelihood, Posterior, Subjects
from torchfjm.nn.small_matrices import product


def trajectories(likelihood: Likelihood, subjects: Subjects, times: Tensor) -> Tensor:
    """Each column's part (outcome, time, column, subject) of the standardised trajectories."""
    posterior = likelihood(subjects, likelihood.forecast_integrator)
    return (
        _design(likelihood, subjects, times)
        * posterior.column_moments(*posterior.moments())[0][:, None]
    )


def marker_moments(likelihood: Likelihood, posterior: Posterior, times: Tensor) -> Tensor:
    """The mean and the variance (2, outcome, time, subject) of the standardised markers."""
    design, unexplained = marker_design(likelihood, posterior.subjects, times)
    first, second = posterior.column_moments(*posterior.moments())
    covariance = second - first[:, :, None] * first[:, None]
    variance = (product(design, covariance) * design).sum(2) + unexplained
    return torch.stack([(design * first[:, None]).sum(2), variance.clamp(min=0)])


def marker_design(
    likelihood: Likelihood, subjects: Subjects, times: Tensor
) -> tuple[Tensor, Tensor]:
    """The markers' coefficients (outcome, time, column, subject), and the variance that is left.

    A marker is its curve, plus any serial noise, which is kriged from the subject's residuals.
    """
    family, loadings = likelihood.model.mfmm.family, likelihood.parameters.loadings
    design, (start, end) = _design(likelihood, subjects, times), likelihood.model.mfmm.basis.domain
    unexplained = torch.zeros_like(design[:, :, 0])
    for series in subjects.observations.serial:
        at = series.outcome
        noise, shape = family.each[at], loadings.shape[family.place(at)]
        gaps = series.time[..., None] - ((times - start) / (end - start)).T[:, None]
        columns = [series.residual_columns(loadings), noise.covariance(gaps, shape)]
        white, _ = noise.whiten(series, torch.cat(columns, 2), shape)
        residuals, kernel = white.tensor_split([design.shape[2]], 2)
        design[at] += (kernel.mT @ residuals).movedim(0, -1)
        left = noise.share(shape) - kernel.square().sum(1).T
        unexplained[at] = left * loadings.log_noise[at].exp()
    return design, unexplained


def basis_at(likelihood: Likelihood, subjects: Subjects, times: Tensor) -> Tensor:
    """(subject, time, basis) from `times` (time, subject), at the visit covariates' reference."""
    paths = subjects.paths and subjects.paths._replace(is_prompt=True)
    return likelihood.model.mfmm._given(paths).basis(times.T)


def _design(likelihood: Likelihood, subjects: Subjects, times: Tensor) -> Tensor:
    """(outcome, time, column, subject), from `times` (time, subject)."""
    basis, curves = basis_at(likelihood, subjects, times), likelihood.parameters.loadings.curves()
    return torch.einsum("stb,jbd->jtds", basis, curves)
