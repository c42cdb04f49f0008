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
    columns, rows = left.unsqueeze(-2).unbind(-3), right.unsqueeze(-4).unbind(-3)
    if not columns:
        return (left.unsqueeze(-2) * right.unsqueeze(-4)).sum(-3)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        # In place it allocates less, but autograd would then need the earlier totals.
        total = (
            torch.addcmul(total, column, row)
            if total.requires_grad
            else total.addcmul_(column, row)
        )
    return total


def cholesky(matrix: Tensor) -> Tensor:
    """The lower triangular L with LL' = matrix (row, column, subject), which may be singular."""
    eps, columns = torch.finfo(matrix.dtype).eps, []
    floor = eps * (1 + 10 * matrix.diagonal().detach().T)  # the root has no derivative at 0
    for index in range(len(matrix)):
        pivot = (matrix[index, index].clamp(min=0) + floor[index]).sqrt()
        below = matrix[index + 1 :, index] / pivot
        columns.append(torch.cat([torch.zeros_like(matrix[:index, 0]), pivot[None], below]))
        if len(below):
            matrix = matrix - columns[-1][:, None] * columns[-1]
    return torch.stack(columns, 1)


def divide_by_transpose(matrix: Tensor, lower: Tensor) -> Tensor:
    """X (row, column, subject) with X lower' = matrix."""
    columns: list[Tensor] = []
    for index, column in enumerate(matrix.unbind(1)):
        for earlier, weight in zip(columns, lower[index], strict=False):
            column = column - earlier * weight
        columns.append(column / lower[index, index])
    return torch.stack(columns, 1)


def inverse_factor(precision: Tensor) -> Tensor:
    """An upper triangular S with SS' = (I + precision)⁻¹.

    Its columns are the unit vectors, made orthonormal under I + precision by Gram-Schmidt.
    """
    size = precision.shape[-2]
    if size == 0:
        return precision
    identity = torch.eye(size, dtype=precision.dtype, device=precision.device)[..., None]
    columns: list[Tensor] = []
    for index in range(size):
        # The earlier columns are 0 at this index, so the identity adds nothing to an overlap.
        column, pivot = identity[index], 1 + precision[..., index, index, None, :]
        for earlier in columns:
            overlap = (earlier * precision[..., index, :, :]).sum(-2, keepdim=True)
            column, pivot = column - overlap * earlier, pivot - overlap.square()
        columns.append(column * pivot.rsqrt())
    return torch.stack(columns, -2)


def log_determinant(triangular: Tensor) -> Tensor:
    """(..., subject), of a matrix whose diagonal is positive."""
    return triangular.diagonal(dim1=-3, dim2=-2).mT.log().sum(-2)
