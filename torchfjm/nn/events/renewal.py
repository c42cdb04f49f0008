"""The expected number of recurrences when each one restarts the baseline's clock.

This solves the renewal equation on a grid of equal cells. An event counts as happening in the
middle of its cell, and may be followed by more within it. With a constant hazard it is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.baselines.baseline import BaselineDesign
from torchfjm.nn.events.rows import Rows

N_CELLS = 24


class Cells(NamedTuple):
    """A forecast's window as a grid. The subject is the first axis."""

    membership: Tensor
    """1 where a row of the window lies in a cell: (subject, row, cell)."""
    middles: Rows
    """A row in the middle of each cell."""
    gaps: tuple[BaselineDesign, ...]
    """Each cause's, at nodes on the gap clock."""
    gap_weights: Tensor
    """They integrate over half a cell, and then over whole ones: (subject, node, cell)."""

    def take(self, subjects: slice) -> Self:
        return type(self)(
            self.membership[subjects],
            self.middles.take(subjects),
            tuple(x.take(subjects) for x in self.gaps),
            self.gap_weights[subjects],
        )

    def by_gap(self, cause: int, baseline: Tensor) -> Tensor:
        """A baseline's integral over half a cell, and then over whole ones: (subject, 1, cell)."""
        design = self.gaps[cause]
        return (design.log_hazard(baseline).exp() * design.has_hazard)[:, None] @ self.gap_weights

    def masses(self, baselines: Sequence[Tensor]) -> Tensor:
        """As `MultiState.sojourns` takes them, from each baseline's parameters."""
        cell = torch.arange(N_CELLS, device=self.gap_weights.device)
        by_gap = torch.cat([self.by_gap(*each) for each in enumerate(baselines)], 1)
        return by_gap[..., (cell - cell[:, None]).clamp(min=0)]

    def expected(self, first: Tensor, risk: Tensor, baseline: Tensor) -> Tensor:
        """The recurrences expected in each cell (subject, node, cell), if nothing ends them.

        Args:
            first: The rates of a subject who has had none since the landmark, in the same shape.
            risk: The hazard over its baseline, in the same shape.
            baseline: The baseline's parameters.
        """
        by_gap = self.by_gap(-1, baseline)
        waiting, counts = torch.ones_like(first[..., :1]), []
        for cell in range(first.shape[2]):
            # `waiting` holds the chance of no event yet, and of a last one in each earlier cell.
            again = risk[..., cell, None] * by_gap[..., 1 : cell + 1].flip(2)
            lost = -waiting * torch.expm1(-torch.cat([first[..., cell, None], again], 2))
            new = lost.sum(2, keepdim=True)
            waiting = torch.cat([waiting - lost, new], 2)
            within = (2 * risk[..., cell, None] * by_gap[..., :1]).clamp(min=1e-30)
            counts.append(new * within / -torch.expm1(-within))
        return torch.cat(counts, 2)
