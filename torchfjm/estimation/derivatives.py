"""Derivatives by autograd, in bounded memory and in any autograd mode.

`torch.autograd.functional` makes every row at once, which takes gigabytes for a few thousand
parameters, and under `torch.inference_mode` it returns zeros without an error.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfjm.nn.parameters import Parameters

ENTRIES_AT_ONCE = 2**16
"""Rows times parameters."""
MANY_ENTRIES = 200
LONG = 1000
"""Values, beyond which it pays to take a Jacobian by its columns if those are fewer."""


def gradient(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """Of a scalar function, at a vector: (entry)."""
    with torch.inference_mode(False), torch.enable_grad():
        at = at.detach().clone().requires_grad_()
        return torch.autograd.grad(function(at), at)[0]


def jacobian(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """Of a function with values (...), at a vector: (..., entry)."""
    with torch.inference_mode(False), torch.enable_grad():
        at = at.detach().clone().requires_grad_()
        values = function(at)
        flat = values.flatten()
        if flat.requires_grad and len(flat) > max(LONG, 2 * len(at)):
            seeds = torch.zeros_like(flat, requires_grad=True)
            (pulled,) = torch.autograd.grad(flat, at, seeds, create_graph=True)
            return _rows(pulled, seeds).T.unflatten(0, values.shape)
        return _rows(flat, at).view(*values.shape, len(at))


def hessian(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """Of a scalar function, at a vector: (entry, entry)."""
    return jacobian(lambda x: torch.autograd.grad(function(x), x, create_graph=True)[0], at)


def hessian_by_outcome(function: Callable[[Tensor], Tensor], parameters: Parameters) -> Tensor:
    """In θ, of a function that is linear in γ and in which no two outcomes' parameters meet.

    With many outcomes, one product with the Hessian then serves a like entry of them all.
    """
    theta, places = parameters.to_theta(), parameters.places()
    if len(theta) < MANY_ENTRIES or not len(parameters["scale"]):
        return hessian(function, theta)
    count, names = (
        len(parameters["scale"]),
        ("mean", "specific", "scale", "specific_scale", "log_noise"),
    )
    own = torch.cat([places[x][..., None].flatten(1) for x in names if len(places[x]) == count], 1)
    every = torch.arange(len(theta), device=theta.device)
    common = every[~torch.isin(every, torch.cat([own.flatten(), places.weight.flatten()]))]

    seeds = theta.new_zeros(own.shape[1] + len(common), len(theta))
    seeds[: own.shape[1]].scatter_(1, own.T, 1)
    seeds[own.shape[1] :].scatter_(1, common[:, None], 1)
    columns = jacobian(
        lambda x: seeds.clone() @ torch.autograd.grad(function(x), x, create_graph=True)[0], theta
    ).T
    total = theta.new_zeros(len(theta), len(theta))
    total[own[..., None], own[:, None]] = columns[own, : own.shape[1]]
    total[:, common], total[common] = columns[:, own.shape[1] :], columns[:, own.shape[1] :].T
    return total


def _rows(values: Tensor, at: Tensor) -> Tensor:
    rows, size = at.new_zeros(len(values), len(at)), max(16, ENTRIES_AT_ONCE // len(at))
    for start in range(0, len(values) * values.requires_grad, size):  # a constant has no graph
        seeds = values.new_zeros(min(size, len(values) - start), len(values))
        seeds.diagonal(start).fill_(1)
        (rows[start : start + size],) = torch.autograd.grad(
            values, at, seeds, retain_graph=True, is_grads_batched=True
        )
    return rows
