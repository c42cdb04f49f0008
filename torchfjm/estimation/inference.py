"""Standard errors and degrees of freedom at a fit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.functional import jacobian

from torchfjm.estimation.curvature import Curvature, measure_curvature
from torchfjm.estimation.information import from_theta, to_theta
from torchfjm.estimation.linear_algebra import matrix_root
from torchfjm.estimation.penalty import Penalty
from torchfjm.estimation.problem import Problem
from torchfjm.nn.cox import log_cumulative
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood import Parameters

MOST_STRETCHES = 128
"""The baseline's uncertainty is kept for this many runs of jumps, so that its size is bounded."""


class Inference(NamedTuple):
    log_likelihood: float
    df: float
    """The number of free parameters, less what the penalty holds still."""
    std_errors: dict[str, Tensor]
    """By the name of the model's property. NaN where the data do not determine the value."""
    shortfall: float
    """The log likelihood that a Newton step would still gain, or inf at a saddle."""
    n_undetermined: int
    """The directions along which the likelihood is flat."""
    covariance_root: Tensor
    """L (entry + stretch, direction), with LL' the covariance of θ and H₀'s log stretches."""


@torch.no_grad()
def infer(problem: Problem, penalty: Penalty) -> Inference:
    """From the full observed information. With a penalty, the covariance is the Bayesian one."""
    model, curvature = problem.model, measure_curvature(problem, penalty)
    parameters = curvature.parameters
    values, vectors = torch.linalg.eigh(curvature.matrix)
    eps = torch.finfo(values.dtype).eps
    flat = (1e4 * eps * curvature.information.matrix.diagonal().max()).maximum(
        10 * eps * values[-1]
    )
    curved = values > flat
    root = vectors[:, curved] * values[curved].rsqrt()
    held = penalty.weights[curvature.owner] @ (curvature.roughness_slope @ root).square().sum(1)
    # At a saddle the curvature is clearly negative. On a ridge, a loose stop makes it slightly so.
    at_saddle = values[0] < -1e-2

    sizes = {name: len(value) for name, value in _reported(model, parameters).items()}
    slope = (
        curvature.free.T
        @ jacobian(
            lambda theta: torch.cat([*_reported(model, from_theta(parameters, theta)).values()]),
            to_theta(parameters),
            vectorize=True,
        ).T
    )
    std_errors = (root.T @ slope).norm(dim=0)
    undetermined = (vectors[:, ~curved].T @ slope).norm(dim=0) > 1e-3 * slope.norm(dim=0)
    std_errors[undetermined] = math.nan
    std_errors[sizes["coefficients"]] = 0  # β₁ is 1 by definition
    return Inference(
        log_likelihood=problem.e_step(parameters)[0].log_likelihood.item(),
        df=len(values) - held.item(),
        std_errors=dict(zip(sizes, std_errors.split([*sizes.values()]), strict=True)),
        shortfall=math.inf if at_saddle else (curvature.gradient @ root).square().sum().item() / 2,
        n_undetermined=int((~curved).sum()),
        covariance_root=_with_baseline(curvature, curvature.free @ root),
    )


@torch.no_grad()
def score_std_errors(problem: Problem) -> Tensor:
    """The paper's recipe for γ: outer products of its scores, with all else held fixed.

    It ignores the uncertainty of the baseline and of the curves, so it is too small, and it
    changes when a constant is added to a covariate.
    """
    model, parameters = problem.model, problem.model.working_parameters()
    log_hazards, parts = log_cumulative(parameters.log_jumps), []
    for subjects, posterior in problem.posteriors(parameters):
        log_risk, tilted = posterior.risk.weighted_by_risk()
        hazard = (log_risk + log_hazards[subjects.n_jumps]).exp()
        covariates = subjects.covariates + (model.center / model.spread)[:, None]
        observed = torch.cat([covariates, posterior.moments()[0]])
        expected = torch.cat([covariates, posterior._replace(risk=tilted).moments()[0]])
        parts.append((subjects.event * observed - hazard * expected)[model.linked])
    scores = torch.cat(parts, 1)
    scores = scores - scores.mean(1, keepdim=True)
    spread = torch.cat([model.spread, model.mfmm.score_spread])[model.linked]
    return torch.linalg.inv_ex(scores @ scores.T).inverse.diagonal().sqrt() / spread


def stretch_of_jumps(n_jumps: int, device: torch.device) -> Tensor:
    """The run that each jump belongs to."""
    return torch.arange(n_jumps, device=device) * min(n_jumps, MOST_STRETCHES) // n_jumps


def _reported(model: JointModel, parameters: Parameters) -> dict[str, Tensor]:
    """The estimates in the user's units, as functions of parameters with orthogonal loadings."""
    loadings, spread = parameters.loadings, model.mfmm.spread
    unit = loadings.scale[0] * spread[0]
    shared, specific = (unit * part.norm(dim=0) for part in (loadings.shared, loadings.specific))
    features = torch.cat([model.spread, shared, specific.repeat(len(spread))])
    return {
        "coefficients": (parameters.weight / features)[model.linked],
        "scale": loadings.scale * spread / unit,
        "noise_variance": loadings.log_noise.exp() * spread.square(),
        "shared_eigenvalues": shared.square(),
        "specific_eigenvalues": specific.square(),
    }


def _with_baseline(curvature: Curvature, root: Tensor) -> Tensor:
    """Extend the root of θ's covariance to the log of the hazard within each stretch."""
    jumps, information = curvature.parameters.log_jumps.exp(), curvature.information
    stretch = stretch_of_jumps(len(jumps), jumps.device)
    shares = jumps[:, None] * torch.nn.functional.one_hot(stretch)
    shares /= shares.sum(0)
    own = matrix_root(shares.T @ information.solve_jumps(shares))
    top = torch.nn.functional.pad(root, (0, len(own)))
    return torch.cat([top, torch.cat([shares.T @ information.jump_slope @ root, own], 1)])
