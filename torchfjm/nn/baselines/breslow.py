"""Breslow's baseline hazard: a jump at every time that has an event."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchfjm.nn.baselines.baseline import Baseline, BaselineTable
from torchfjm.nn.episodes import Episodes, TimeNodes, lay_out
from torchfjm.times import after, same, tolerance


class JumpDesign(NamedTuple):
    position: Tensor
    """1 + the index of the jump at each row, or 0 if there is none: (subject, row)."""
    n_jumps: int

    @property
    def has_hazard(self) -> Tensor:
        return self.position > 0

    def log_hazard(self, parameters: Tensor) -> Tensor:
        return nn.functional.pad(parameters, (1, 0))[self.position]

    def transposed(self, by_row: Tensor) -> Tensor:
        by_position = by_row.new_zeros(*by_row.shape[:2], 1 + self.n_jumps)
        return by_position.scatter_add_(2, self.position[:, None].expand_as(by_row), by_row)[
            ..., 1:
        ]

    def gram(self, weights: Tensor) -> Tensor:
        return self.transposed(weights[:, None]).sum((0, 1)).diag()

    def take(self, subjects: slice) -> Self:
        return self._replace(position=self.position[subjects])


class AtJumps(NamedTuple):
    """The integral over time as a sum over the jumps of `baseline` that each episode holds."""

    baseline: "Breslow"

    def resized(self, share: float, least: int) -> Self:
        return self

    def __call__(self, episodes: Episodes) -> TimeNodes:
        baseline, stratum = self.baseline, episodes.stratum
        ends = torch.stack([episodes.start, episodes.stop])
        first, last = Timeline([baseline]).locate(
            ends, None if stratum is None else stratum[:, None]
        )[0]
        if stratum is not None:
            first = first.maximum(torch.searchsorted(baseline.strata, stratum.long())[:, None])
        episode, within, used = lay_out((last - first).clamp(min=0))
        jump = (first.gather(1, episode) + within) * used
        times = nn.functional.pad(baseline.times, (0, 1))  # there may be no jump at all
        return TimeNodes(times[jump], used.to(baseline.times.dtype), episode)


class Breslow(Baseline):
    """h₀ is a jump at each time that has an event, and 0 in between."""

    name, is_smooth = "breslow", False
    beyond = "No hazard is known there, so the forecast stays flat and understates the risk."

    def __init__(self, n_strata: int = 1) -> None:
        super().__init__()
        self.sizes, self.tolerance = [0] * n_strata, 0.0
        self.register_buffer("times", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("strata", torch.zeros(0, dtype=torch.long))
        self.log_jumps = nn.Parameter(self.times.clone(), requires_grad=False)

    def forward(self, time: Tensor, stratum: Tensor | None = None) -> Tensor:
        """The cumulative hazard H₀ at `time`. It is flat after the last jump."""
        return self.log_cumulative(time, stratum).exp()

    def log_cumulative(self, time: Tensor, stratum: Tensor | None = None) -> Tensor:
        timeline = Timeline([self])
        return timeline.log_cumulative(self.log_jumps)[timeline.locate(time, stratum)[0]]

    def place(self, times: Tensor, strata: Tensor | None = None) -> None:
        """Jump at these event times, in any order, by equal amounts that add up to about 1."""
        strata = torch.zeros_like(times, dtype=torch.long) if strata is None else strata
        ascending, order = times.sort()
        times, strata = tied(ascending), strata[order]
        parts = [times[strata == level].unique() for level in range(len(self.sizes))]
        self.sizes = [len(part) for part in parts]
        self.times = torch.cat(parts).to(self.times)
        self.strata = torch.repeat_interleave(self.strata.new_tensor(self.sizes))
        counts = self.times.new_tensor(self.sizes)
        self.log_jumps.data = -counts[self.strata].log()
        self.tolerance = float(tolerance(self.times.unique()))

    def adapt(self, times: Tensor, strata: Tensor | None, start: Tensor, end: Tensor) -> None:
        self.place(times, strata)

    def working(self) -> tuple[Tensor, Tensor]:
        return self.times[:0], self.log_jumps

    def assign(self, parameters: Tensor) -> None:
        self.log_jumps.copy_(parameters)

    def crude(self, observed: Tensor, expected: Tensor) -> Tensor:
        return (observed / expected).log()

    def design(self, time: Tensor, stratum: Tensor | None) -> JumpDesign:
        (position,) = Timeline([self]).locate(time, None if stratum is None else stratum[:, None])
        latest = nn.functional.pad(self.times, (1, 0), value=math.nan)[position]
        return JumpDesign(position * same(*alike(latest, time), self.tolerance), len(self.times))

    def time_rule(self, every_cause: Sequence[Baseline], level: int) -> AtJumps:
        if len(every_cause) == 1:
            return AtJumps(self)
        with torch.device(self.times.device):
            union = Breslow(len(self.sizes)).to(self.times.dtype)
        union.place(Timeline(every_cause).times(), torch.cat([x.strata for x in every_cause]))
        return AtJumps(union)

    def known_until(self) -> Tensor:
        last = self.times.new_full((len(self.sizes),), -math.inf)
        return last.scatter_reduce(0, self.strata, self.times, "amax")

    def table(self) -> BaselineTable:
        jumps = self.log_jumps.exp()
        return BaselineTable(self.strata, self.times, jumps, Timeline([self]).cumulative(jumps))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The number of jumps comes from the data, so a new module cannot know it.
        if (strata := state.get(f"{prefix}strata")) is not None:
            order = torch.arange(len(strata), device=strata.device)
            self.place(order, strata)
        super()._load_from_state_dict(state, prefix, *args)
        self.tolerance = float(tolerance(self.times.unique()))


class Timeline:
    """The jumps of one baseline for each cause, laid end to end: the `jump` axis.

    A `position` is 1 + the index of the last jump that a subject has reached, or 0 if none.
    """

    def __init__(self, baselines: Sequence[Baseline]) -> None:
        self.baselines = baselines
        self.sizes = [size for baseline in baselines for size in baseline.sizes]
        self.by_cause = [sum(baseline.sizes) for baseline in baselines]

    def locate(self, time: Tensor, stratum: Tensor | None = None) -> Tensor:
        """Positions (cause, ...) at `time`, which `stratum` broadcasts with."""
        positions, start = [], 0
        for baseline in self.baselines:
            if stratum is None and len(baseline.sizes) > 1:
                raise ValueError("This baseline has strata, so each subject needs a stratum.")
            position = torch.zeros_like(time, dtype=torch.long)
            for level, times in enumerate(baseline.times.split(baseline.sizes)):
                jumps, reached = alike(times, time)
                count = torch.searchsorted(jumps, reached + baseline.tolerance, right=True)
                inside = count > 0 if stratum is None else (count > 0) & (stratum == level)
                position = torch.where(inside, start + count, position)
                start += len(times)
            positions.append(position)
        return torch.stack(positions)

    @property
    def tolerance(self) -> float:
        """The widest of the baselines'."""
        return max(baseline.tolerance for baseline in self.baselines)

    def times(self) -> Tensor:
        return torch.cat([baseline.times for baseline in self.baselines])

    def log_cumulative(self, log_jumps: Tensor) -> Tensor:
        """log H₀ by position."""
        within = self._each(log_jumps, lambda part: part.logcumsumexp(-1))
        return nn.functional.pad(within, (1, 0), value=-math.inf)

    def cumulative(self, by_jump: Tensor) -> Tensor:
        return self._each(by_jump, lambda part: part.cumsum(-1))

    def at_risk(self, by_last_jump: Tensor) -> Tensor:
        """Sums over each jump's risk set, from sums over those whose last jump it is."""
        return self._each(by_last_jump, lambda part: part.flip(-1).cumsum(-1).flip(-1))

    def _each(self, values: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` gets each baseline's jumps as the last axis, where running sums are fast."""
        parts = [function(part) for part in values.movedim(0, -1).split(self.sizes, -1)]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, -1)).movedim(-1, 0)


def tied(ascending: Tensor) -> Tensor:
    """Sorted times, with each run that differs only by rounding set to the earliest of the run."""
    if not ascending.is_floating_point() or len(ascending) < 2:
        return ascending
    within = tolerance(ascending.detach().nan_to_num(posinf=0, neginf=0).sort().values)
    opens = nn.functional.pad(after(ascending[1:], ascending[:-1], within), (1, 0), value=True)
    return ascending.masked_fill(~opens, -math.inf).cummax(0).values


def alike(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Both in the narrower dtype, so that times that were equal before rounding still are."""
    narrower = second.is_floating_point() and second.element_size() < first.element_size()
    dtype = second.dtype if narrower else first.dtype
    return first.to(dtype).contiguous(), second.to(dtype).contiguous()
