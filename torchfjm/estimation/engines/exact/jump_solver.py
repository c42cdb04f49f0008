"""Solving with the information of Breslow's log jumps, where there is one cause.

With d the jumps, e the events expected at each, L the running sum and o the missing information
in each cumulative hazard, that matrix is diag(e) - diag(d) L' diag(o) L diag(d). It is tridiagonal
in the cumulative hazards, so Gaussian elimination from the last jump solves it in linear time.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfjm.nn.hazard.breslow import Timeline

MOST_GROWTH = 1e6
"""Of the elimination's multipliers. Beyond this, its running sums could lose too many digits."""


def eliminate_jumps(
    timeline: Timeline, jumps: Tensor, expected: Tensor, missing: Tensor
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """A function that solves for (jump, column), and whether it is sound.

    It is not where the matrix is nearly singular or not positive, as may be far from a maximum.
    """
    complete = expected / jumps.square()
    parts = zip(complete.split(timeline.sizes), missing.split(timeline.sizes), strict=True)
    carried = torch.cat([_carried_back(*part) for part in parts])
    pivot = complete - carried
    growth = timeline.cumulative((complete / pivot).log()).exp()
    backward, forward = growth * carried / complete, 1 / (pivot * growth)

    def solve(right: Tensor) -> Tensor:
        scaled = right / jumps[:, None]
        weighted = scaled * backward[:, None]
        scaled += timeline.at_risk(weighted).sub_(weighted).div_(growth[:, None])
        cumulative = timeline.cumulative(scaled * forward[:, None])
        return scaled.addcmul_(cumulative, (growth * carried)[:, None]).mul_(
            (jumps / expected)[:, None]
        )

    return solve, ((pivot > 0) & (growth < MOST_GROWTH) & (growth > 1 / MOST_GROWTH)).all()


def _carried_back(complete: Tensor, missing: Tensor) -> Tensor:
    """The missing information in each cumulative hazard, once the later jumps are eliminated."""
    found, later = [], 0.0
    for whole, own in zip(complete.flip(0).tolist(), missing.flip(0).tolist(), strict=True):
        found.append(here := own + later)
        later = here * whole / (whole - here) if whole > here else 0.0
    return missing.new_tensor(found).flip(0)
