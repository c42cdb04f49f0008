"""The covariance of a fit's estimates, in the form that is saved with it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.information import Information
from torchfjm.estimation.linear_algebra import matrix_root
from torchfjm.nn.baselines.breslow import Timeline
from torchfjm.nn.parameters import Parameters

MOST_GROUPS = 48
"""Neighbouring jumps are pooled into about this many groups, and at least 8 for each baseline."""


class Covariance(NamedTuple):
    """Of θ and of the log hazard within each group of Breslow's jumps, at `balanced` parameters.

    There may be a jump for every subject, so the jumps' own covariance would not fit in memory.
    """

    root: Tensor
    """L (entry + group, direction), where LL' is the covariance."""
    jump_groups: Tensor
    """The group that each jump belongs to: (jump)."""


def with_baseline(
    root: Tensor,
    parameters: Parameters,
    information: Information,
    timeline: Timeline,
    spread: float = 1.0,
) -> Covariance:
    """Extend `root` (entry, direction), the root of θ's covariance, to the groups of jumps.

    Their standard deviations given θ are multiplied by `spread`.
    """
    jumps = parameters.log_jumps.exp()[:, None]
    group = _group_jumps(timeline, jumps.device)
    numbers = group.unique()

    def add_up(values: Tensor) -> Tensor:
        return values.new_zeros(len(numbers), values.shape[1]).index_add_(0, group, values)

    share = jumps / add_up(jumps)[group]
    given_theta = [
        add_up(information.solve_jumps(share * (group[:, None] == some)).mul_(share))
        for some in numbers.split(16)
    ]
    slope = [add_up(share * columns) for columns in information.jump_slope.split(16, 1)]
    own = spread * matrix_root(torch.cat(given_theta, 1).nan_to_num())
    top = torch.nn.functional.pad(root, (0, len(own)))
    bottom = torch.cat([torch.cat(slope, 1) @ root, own], 1)
    return Covariance(torch.cat([top, bottom]).nan_to_num(), group)


def _group_jumps(timeline: Timeline, device: torch.device) -> Tensor:
    """No group spans two baselines."""
    most = max(8, MOST_GROUPS // len(timeline.sizes))
    start = 0
    parts = [torch.arange(0, device=device)]
    for size in filter(None, timeline.sizes):
        parts.append(start + torch.arange(size, device=device) * min(size, most) // size)
        start += min(size, most)
    return torch.cat(parts)
