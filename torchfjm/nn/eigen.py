"""Decompositions of the rank x rank matrices that every EM iteration needs.

On CUDA, torch's `eigh` and `svd` make the host wait for the solver's status. These do not, up to
rank 2.
"""

import torch
from torch import Tensor


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues (..., rank), and eigenvectors as columns."""
    if matrix.shape[-1] > 2:
        return torch.linalg.eigh(matrix)
    if matrix.shape[-1] < 2:
        return matrix.diagonal(dim1=-2, dim2=-1), torch.ones_like(matrix)
    first, _, off, last = matrix.flatten(-2).unbind(-1)
    half = (first - last) / 2
    angle, radius = torch.atan2(off, half) / 2, torch.hypot(off, half)
    middle, sin, cos = last + half, angle.sin(), angle.cos()
    vectors = torch.stack([-sin, cos, cos, sin], -1).view_as(matrix)
    return torch.stack([middle - radius, middle + radius], -1), vectors


def svd(tall: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A square U, signed values s that fall in size, and a rotation V, with tall V = Us."""
    rotation = eigh(tall.mT @ tall)[1].flip(-1)
    base, triangle = torch.linalg.qr(tall @ rotation, mode="complete")
    return base, triangle.diagonal(dim1=-2, dim2=-1), rotation
