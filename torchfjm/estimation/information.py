"""The observed information, with Breslow's jumps profiled out."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

VALUES_AT_ONCE = 2**19
"""Of the mixed derivatives that are solved for together."""


class Information(NamedTuple):
    """The curvature of the log likelihood in θ, which is every parameter but the jumps."""

    log_likelihood: Tensor
    gradient: Tensor
    """(entry)"""
    matrix: Tensor
    """Minus the Hessian, with the jumps profiled out: (entry, entry)."""
    jump_slope: Tensor
    """How the best log jumps move with θ: (jump, entry)."""
    solve_jumps: Callable[[Tensor], Tensor]
    """Multiplies (jump, column) by the covariance of the log jumps given θ."""
    beyond_breslow: Callable[[Tensor], Tensor] = torch.zeros_like
    """From a gradient in the log jumps, a guess at what Newton's step adds to Breslow's."""
    slope_rows: Tensor | None = None
    """If `jump_slope` is a sample's: the row that stands for each of the cohort's jumps."""

    def jumps_following(self, step: Tensor) -> Tensor:
        """How the best log jumps move (jump) with this step in θ."""
        moves = self.jump_slope @ step
        return moves if self.slope_rows is None else moves[self.slope_rows]

    def profiled(self, gradient: Tensor) -> Tensor:
        """From a gradient in θ and the log jumps, that in θ once the jumps are profiled out."""
        in_theta, in_jumps = gradient.tensor_split([len(self.matrix)])
        if self.slope_rows is not None:
            by_row = in_jumps.new_zeros(len(self.jump_slope))
            in_jumps = by_row.index_add_(0, self.slope_rows, in_jumps)
        return in_theta + in_jumps @ self.jump_slope


def profile(
    log_likelihood: Tensor,
    gradients: tuple[Tensor, Tensor],
    curvature: Tensor,
    mixed: Tensor,
    solve_jumps: Callable[[Tensor], Tensor],
) -> Information:
    """From the gradients in θ and the log jumps, and the Hessian's blocks that involve θ.

    The matrix is the Schur complement of the jumps' block. `mixed` (jump, entry) is the largest
    tensor of a fit, so it is overwritten with the jumps' slope, from its last columns to its first.
    """
    width = max(16, VALUES_AT_ONCE // max(1, len(mixed)))
    through_jumps = torch.zeros_like(curvature)
    for stop in range(len(curvature), 0, -width):
        some = slice(max(0, stop - width), stop)
        solved = solve_jumps(mixed[:, some])
        through_jumps[:stop, some] = mixed[:, :stop].T @ solved
        mixed[:, some] = solved
    matrix = -(curvature + curvature.T) / 2 - through_jumps.triu() - through_jumps.triu(1).T
    profiled = gradients[0] + gradients[1] @ mixed
    return Information(log_likelihood, profiled, matrix, mixed, solve_jumps)
