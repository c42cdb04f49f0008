"""Centring and scaling columns."""

from collections.abc import Iterable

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
    def adapt(self, parts: Iterable[Tensor]) -> None:
        """Take the mean and standard deviation of the parts' rows (row, column), skipping NaN."""
        summaries = []
        for values in (part.to(self.center) for part in parts):
            count = values.isnan().logical_not().sum(0)
            mean = values.nansum(0) / count.clamp(min=1)
            summaries.append(torch.stack([count, mean, (values - mean).square_().nansum(0)]))
        count, mean, squares = torch.stack(summaries, 1)
        share = count / count.sum(0)
        self.center.copy_((share * mean).sum(0))
        spread = (squares / count.sum(0) + share * (mean - self.center).square()).sum(0).sqrt()
        self.spread.copy_(spread.masked_fill(spread == 0, 1))
