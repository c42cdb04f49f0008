"""Centring and scaling columns."""

import torch
from torch import Tensor, nn


class Standardise(nn.Module):
    """(x - center) / spread over the last axis. It does nothing until `adapt` has seen data."""

    center: Tensor
    spread: Tensor

    def __init__(self, n_columns: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(n_columns, dtype=torch.float64))
        self.register_buffer("spread", torch.ones(n_columns, dtype=torch.float64))

    def forward(self, values: Tensor) -> Tensor:
        if values.shape[-1] != len(self.center):
            raise ValueError(f"Need {len(self.center)} columns, not shape {tuple(values.shape)}.")
        return (values.to(self.center.dtype) - self.center) / self.spread

    def undo(self, values: Tensor) -> Tensor:
        return self.center + self.spread * values

    @torch.no_grad()
    def adapt(self, values: Tensor) -> None:
        """Take the mean and standard deviation of `values` (row, column), skipping NaN."""
        values = values.to(self.center)
        self.center.copy_(values.nanmean(0))
        spread = (values - self.center).square_().nanmean(0).sqrt()
        self.spread.copy_(spread.masked_fill(spread == 0, 1))
