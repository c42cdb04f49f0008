"""Algebra on one tiny matrix per subject, laid out as (..., row, column, subject).

With the subject last, each operation is a few long vector operations. Batched BLAS and LAPACK
instead pay a call for every 2 x 2 matrix.
"""

import torch
from torch import Tensor


def transpose(matrix: Tensor) -> Tensor:
    return matrix.transpose(-3, -2)


def product(left: Tensor, right: Tensor) -> Tensor:
    """(..., p, q, subject) times (..., q, r, subject)."""
    return (left.unsqueeze(-2) * right.unsqueeze(-4)).sum(-3)


def inverse_factor(excess: Tensor) -> tuple[Tensor, Tensor]:
    """An upper triangular S with SS' = (I + excess)⁻¹, and log det S (..., subject).

    Its columns are the unit vectors, made orthonormal under I + excess by Gram-Schmidt.
    """
    size = excess.shape[-2]
    if size == 0:
        return excess, excess.sum((-3, -2))
    identity = torch.eye(size, dtype=excess.dtype, device=excess.device)[..., None]
    matrix = excess + identity
    columns: list[Tensor] = []
    pivots = []
    for index in range(size):
        column, pivot = identity[index], matrix[..., index, index, None, :]
        for earlier in columns:
            overlap = (earlier * matrix[..., index, :, :]).sum(-2, keepdim=True)
            column, pivot = column - overlap * earlier, pivot - overlap.square()
        columns.append(column * pivot.rsqrt())
        pivots.append(pivot)
    return torch.stack(columns, -2), -0.5 * torch.cat(pivots, -2).log().sum(-2)
