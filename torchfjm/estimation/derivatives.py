"""Derivatives by autograd, in bounded memory and in any autograd mode.

`torch.autograd.functional` makes every row at once, which takes gigabytes for a few thousand
parameters, and under `torch.inference_mode` it returns zeros without an error.
"""

from collections.abc import Callable

import torch
from torch import Tensor

ENTRIES_AT_ONCE = 2**16
"""Rows times parameters."""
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


def _rows(values: Tensor, at: Tensor) -> Tensor:
    rows, size = at.new_zeros(len(values), len(at)), max(16, ENTRIES_AT_ONCE // len(at))
    for start in range(0, len(values) * values.requires_grad, size):  # a constant has no graph
        seeds = values.new_zeros(min(size, len(values) - start), len(values))
        seeds.diagonal(start).fill_(1)
        (rows[start : start + size],) = torch.autograd.grad(
            values, at, seeds, retain_graph=True, is_grads_batched=True
        )
    return rows
