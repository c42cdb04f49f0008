"""Standard errors and degrees of freedom at a fit."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.derivatives import jacobian
from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.covariance import Covariance, with_baseline
from torchfjm.estimation.inference.curvature import Curvature, measure_curvature
from torchfjm.estimation.linear_algebra import matrix_root
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters

SAMPLED_SLACK = 0.03
"""A sampled likelihood may stop this much lower for each parameter.

That is the loss from an estimate that is a quarter of its standard error away from the maximum.
"""

TRUSTED_PRECISION = 5.0
"""Of `shrinkage: auto` in the standard errors, for each marker and for at least five. The data
cannot show that the prior is any tighter, and at its estimate many would have no error at all."""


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
    eigen, owner = curvature.eigen(), curvature.owner
    (newton_decrement,) = engine.processes.decide(curvature.newton_decrement(eigen)[None])
    root, flat = _covariance_root(*eigen)
    slope, weights = curvature.roughness_slope, penalty.weights.clone()
    held = torch.zeros_like(weights).index_add_(0, owner, (slope @ root).square().sum(1))
    held *= weights
    # The centres' effects are integrated out, and each term of them adds one variance.
    held[penalty.owners("centres")] = penalty.ranks[penalty.owners("centres")] - 1
    df = len(root) - held.sum().item()
    if chosen := penalty.owners("shrinkage"):
        weights[chosen] = weights[chosen].clamp(max=TRUSTED_PRECISION * max(5, len(chosen)))
        eased = slope.T * (penalty.weights - weights)[owner] @ slope
        root, flat = _covariance_root(*curvature._replace(matrix=curvature.matrix - eased).eigen())
    spread, free = 1.0, curvature.free
    if engine.is_weighted:
        prior = slope @ root
        root, spread = _sandwich(engine, curvature, free @ root, prior.T * weights[owner] @ prior)
    else:
        root = free @ root
    flat = free @ flat
    change, errors = engine.marginalise(parameters, penalty)
    log_likelihood, error = engine.integration_error(parameters, information.log_likelihood.item())
    # An open direction gets a standard deviation of 1, so that bands along it are wide.
    whole = torch.cat([root, flat], 1)
    return Inference(
        log_likelihood=log_likelihood + change,
        df=df,
        std_errors=delta_method(model, parameters, root, flat) | errors,
        newton_decrement=newton_decrement,
        n_undetermined=flat.shape[1],
        covariance=with_baseline(whole, parameters, information, model.timeline, spread),
        integration_error=None if engine.is_sampled else error,
        sampling_error=error if engine.is_sampled else None,
        slack=engine.is_sampled * SAMPLED_SLACK * df,
    )


def _covariance_root(values: Tensor, vectors: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """From `Curvature.eigen`, with the directions along which the likelihood is flat."""
    curved = values > noise
    return vectors[:, curved] * values[curved].rsqrt(), vectors[:, ~curved]


def _sandwich(
    engine: Engine, curvature: Curvature, root: Tensor, prior: Tensor
) -> tuple[Tensor, float]:
    """Huber and White's covariance from the `root` of the inverse information, as a root too.

    `prior` is the priors' information along the root's columns. It also returns how much wider the
    weights make Breslow's jumps given θ, by Kish's design effect.
    """
    along = torch.cat([root, curvature.information.jump_slope @ root])

    def products(scores: Tensor, subjects: Any) -> Tensor:
        found = scores @ along
        return torch.block_diag(found.T @ found, subjects.weights.square().sum() * scores.any())

    total = engine.subject_scores(curvature.parameters, products)
    spread = (total[-1, -1] / engine.outcomes.n_subjects).sqrt().item()
    return root @ matrix_root(total[:-1, :-1] + prior), spread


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
