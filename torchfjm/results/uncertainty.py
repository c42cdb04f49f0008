"""Carrying the parameters' uncertainty into forecasts and curves."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfjm.estimation.derivatives import jacobian
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters

PARAMETER_DRAWS = 200
FURTHEST = 20.0
"""A parameter that the data do not bound is drawn no further than this, on the working scale."""


def draw_parameters(model: JointModel, covariance: Covariance | None) -> list[Parameters]:
    """Antithetic draws from the estimates' normal distribution. They are the same every time."""
    parameters = balanced(model)
    return [parameters.from_vector(vector) for vector in draw_vectors(parameters, covariance)]


def draw_vectors(parameters: Parameters, covariance: Covariance | None) -> Tensor:
    """The same as (draw, entry), about a model's `balanced` parameters."""
    if covariance is None:
        return parameters.to_vector().expand(PARAMETER_DRAWS, -1)
    root, generator = covariance.root, torch.Generator().manual_seed(0)
    shape = (root.shape[1], PARAMETER_DRAWS // 2)
    noise = torch.randn(shape, generator=generator, dtype=root.dtype, device="cpu")
    # Orthogonal draws carry the covariance with far less sampling error than independent ones.
    left, _, right = torch.linalg.svd(noise, full_matrices=False)
    moves = (root @ left @ right * max(shape) ** 0.5).clamp(-FURTHEST, FURTHEST)
    n_theta, vector = len(parameters.to_theta()), parameters.to_vector()
    groups = n_theta + covariance.jump_groups.to(vector.device)
    rows = torch.cat([torch.arange(n_theta, device=vector.device), groups])
    moves = torch.cat([moves, -moves], 1).to(vector)
    # Centre each group's hazard, not its log. Otherwise their sum is too high in every draw.
    own = root[n_theta:, root.shape[1] - (len(root) - n_theta) :].to(vector)
    moves[n_theta:] -= own.square().sum(1, keepdim=True).clamp(max=2) / 2
    return moves.T[:, rows].add_(vector)


def curves_with_errors(
    model: JointModel,
    covariance: Covariance | None,
    basis: Tensor,
    coefficients: Callable[[Parameters], Tensor],
) -> tuple[Tensor, Tensor]:
    """Curves (curve, time) from `coefficients` (curve, basis), with delta-method errors."""
    parameters = balanced(model)
    theta, values = parameters.to_theta(), coefficients(parameters) @ basis.T
    if covariance is None or not len(values):
        return values, torch.full_like(values, torch.nan)
    slope = jacobian(lambda x: coefficients(parameters.from_theta(x)), theta)
    errors = (basis @ (slope @ covariance.root[: len(theta)].to(slope))).norm(dim=-1)
    return values, errors.masked_fill(errors == 0, torch.nan)
