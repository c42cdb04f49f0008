"""Symmetric matrices that may be singular, as they are when the data leave a direction free."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfjm.nn.eigen import eigh
from torchfjm.parallel import Processes

VALUES_AT_ONCE = 2**16
"""Of the columns that are solved together. More would fall out of the cache."""


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve a positive semi-definite system, giving about 0 along directions it leaves free."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    ridge = 1e-15 * diagonal.abs().sum(-1, keepdim=True).expand_as(diagonal) + 1e-300
    return torch.linalg.solve_ex(matrix + ridge.diag_embed(), right).result


def within(projector: Tensor, matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The system whose solution is the best within the range of the `projector`."""
    barred = torch.ones_like(projector[..., 0]).diag_embed() - projector
    size = matrix.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    return projector @ matrix @ projector + size * barred, projector @ right


def matrix_root(matrix: Tensor, floor: float = 0.0) -> Tensor:
    """The symmetric square root, with eigenvalues below `floor` raised to it."""
    values, vectors = eigh(matrix)
    return vectors * values.clamp(min=floor).sqrt()[..., None, :] @ vectors.mT


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], right: Tensor, diagonal: Tensor, processes: Processes
) -> Tensor:
    """Solve for each column of `right`, given only products and a diagonal near the matrix.

    The products may be sums over `processes`, so all of them must stop together.
    """
    tolerance = torch.finfo(right.dtype).eps

    def solve_columns(residual: Tensor) -> Tensor:
        solution, direction = torch.zeros_like(residual), residual / diagonal
        size = (residual * direction).sum(0)
        enough = tolerance * size
        for _ in range(500):
            if processes.decide((size <= enough).all()[None].to(size))[0]:
                break
            moved = multiply(direction)
            length = torch.where(size > enough, size / (direction * moved).sum(0), 0)
            solution, residual = solution + length * direction, residual - length * moved
            scaled, before = residual / diagonal, size
            size = (residual * scaled).sum(0)
            direction = scaled + torch.where(before > 0, size / before, 0) * direction
        return solution

    each: Any = processes.map if processes.is_alone else map
    return torch.cat(list(each(solve_columns, column_blocks(right))), 1)


def column_blocks(matrix: Tensor) -> tuple[Tensor, ...]:
    """Views of a few columns each, which fit in the cache."""
    return matrix.split(1 + VALUES_AT_ONCE // max(1, len(matrix)), 1)
