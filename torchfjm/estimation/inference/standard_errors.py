"""Standard errors and degrees of freedom at a fit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.derivatives import jacobian
from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.covariance import Covariance, with_baseline
from torchfjm.estimation.inference.curvature import measure_curvature
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters

SAMPLED_SLACK = 0.03
"""A sampled likelihood may stop this much lower for each parameter.

That is the loss from an estimate that is a quarter of its standard error away from the maximum.
"""


class Inference(NamedTuple):
    log_likelihood: float
    df: float
    """The number of free parameters, less what the penalty holds still."""
    std_errors: dict[str, Tensor]
    """By group of estimates. NaN where the data do not determine the value."""
    newton_decrement: float
    """The log likelihood that a Newton step would still gain, or inf at a saddle."""
    n_undetermined: int
    """The directions along which the likelihood is flat."""
    covariance: Covariance
    integration_error: float | None = None
    """Of the log likelihood, if it is by adaptive quadrature."""
    sampling_error: float | None = None
    """Of the log likelihood, if it is by importance sampling."""
    slack: float = 0.0
    """The part of the `newton_decrement` that the sampling error can explain."""


@torch.no_grad()
def infer(engine: Engine, penalty: Penalty) -> Inference:
    """From the full observed information. With a penalty, the covariance is the Bayesian one."""
    model, curvature = engine.model, measure_curvature(engine, penalty, rough=False)
    parameters, information = curvature.parameters, curvature.information
    values, vectors, noise = curvature.eigen()
    curved = values > noise
    root = vectors[:, curved] * values[curved].rsqrt()
    held = penalty.weights[penalty.owner] @ (curvature.roughness_slope @ root).square().sum(1)
    (newton_decrement,) = engine.processes.decide(curvature.newton_decrement()[None])
    root, flat = curvature.free @ root, curvature.free @ vectors[:, ~curved]
    log_likelihood, error = engine.integration_error(parameters, information.log_likelihood.item())
    return Inference(
        log_likelihood=log_likelihood,
        df=len(values) - held.item(),
        std_errors=delta_method(model, parameters, root, flat),
        newton_decrement=newton_decrement,
        n_undetermined=flat.shape[1],
        # An open direction gets a standard deviation of 1, so that bands along it are wide.
        covariance=with_baseline(
            torch.cat([root, flat], 1), parameters, information, model.timeline
        ),
        integration_error=None if engine.is_sampled else error,
        sampling_error=error if engine.is_sampled else None,
        slack=engine.is_sampled * SAMPLED_SLACK * (len(values) - held.item()),
    )


def delta_method(
    model: JointModel, parameters: Parameters, root: Tensor, unknown: Tensor
) -> dict[str, Tensor]:
    """Standard errors from θ's covariance root. NaN for what moves along the `unknown` columns."""

    def estimates(theta: Tensor) -> Tensor:
        return torch.cat([x.values for x in model.estimates(parameters.from_theta(theta)).values()])

    slope = jacobian(estimates, parameters.to_theta())
    errors = (slope @ root).norm(dim=1)
    errors[(slope @ unknown).norm(dim=1) > 1e-3 * slope.norm(dim=1)] = math.nan
    groups = model.estimates(parameters)
    parts = errors.split([len(group.names) for group in groups.values()])
    for group, part in zip(groups.values(), parts, strict=True):
        part[: group.fixed] = 0
    return dict(zip(groups, parts, strict=True))
