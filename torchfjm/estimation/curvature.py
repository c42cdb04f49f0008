"""The penalised log likelihood near a model's parameters, as a quadratic."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

from torchfjm.estimation.information import (
    Information,
    from_theta,
    observed_information,
    to_theta,
)
from torchfjm.estimation.penalty import Penalty
from torchfjm.estimation.problem import Problem
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood import Parameters


class Curvature(NamedTuple):
    """In the `free` directions of θ, which are as many as the paper's degrees of freedom."""

    parameters: Parameters
    information: Information
    free: Tensor
    """Orthonormal columns: (entry, direction)."""
    gradient: Tensor
    matrix: Tensor
    """Minus the Hessian: (direction, direction)."""
    roughness: Tensor
    """The penalty is ½ Σ λ[owner] roughness²: (row)."""
    roughness_slope: Tensor
    """(row, direction)"""
    owner: Tensor
    """(row)"""


@torch.no_grad()
def measure_curvature(problem: Problem, penalty: Penalty) -> Curvature:
    """At the parameters that `problem.model` holds."""
    parameters = _balanced(problem.model.working_parameters())
    information, theta = observed_information(problem, parameters), to_theta(parameters)
    free = _free_directions(problem.model, parameters)

    def roughness(theta: Tensor) -> Tensor:
        return torch.cat(penalty.roughness(from_theta(parameters, theta).loadings))

    def cost(theta: Tensor) -> Tensor:
        return penalty(from_theta(parameters, theta).loadings)

    sizes = [len(part) for part in penalty.roughness(parameters.loadings)]
    owner = torch.repeat_interleave(torch.tensor(sizes, device=theta.device))
    gradient, matrix = information.gradient, information.matrix
    slope = theta.new_zeros(len(owner), len(theta))
    if len(owner) and penalty.weights.any():
        slope = jacobian(roughness, theta, vectorize=True)
        gradient = gradient - jacobian(cost, theta)
        matrix = matrix + hessian(cost, theta, vectorize=True)
    return Curvature(
        parameters=parameters,
        information=information,
        free=free,
        gradient=gradient @ free,
        matrix=free.T @ matrix @ free,
        roughness=roughness(theta),
        roughness_slope=slope @ free,
        owner=owner,
    )


def _balanced(parameters: Parameters) -> Parameters:
    """The same model with mean(β²) = 1, which is well scaled even when β₁ is near 0."""
    parameters = parameters.from_vector(parameters.to_vector())
    loadings = parameters.loadings
    size = loadings.scale.square().mean().sqrt()
    loadings = loadings._replace(
        shared=loadings.shared * size,
        specific=loadings.specific * size,
        scale=loadings.scale / size,
    )
    return parameters._replace(loadings=loadings)


def _free_directions(model: JointModel, parameters: Parameters) -> Tensor:
    """Those that keep the eigenfunctions orthogonal, β's norm fixed, and unlinked γ at 0."""
    unlinked = torch.ones_like(parameters.weight, dtype=torch.bool).index_fill(
        0, model.linked, False
    )

    def constraints(theta: Tensor) -> Tensor:
        loadings, weight, _ = from_theta(parameters, theta)
        parts = [loadings.scale.square().sum()[None], weight[unlinked]]
        for part in (loadings.shared, loadings.specific):
            rows, columns = torch.triu_indices(part.shape[1], part.shape[1], 1, device=part.device)
            parts.append((part.T @ part)[rows, columns])
        return torch.cat(parts)

    fixed = jacobian(constraints, to_theta(parameters), vectorize=True)
    return torch.linalg.qr(fixed.T, mode="complete").Q[:, len(fixed) :]
