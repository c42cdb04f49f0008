"""A baseline hazard that is constant between breaks, which are put where the events crowd."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchfjm.nn.baselines.baseline import Baseline
from torchfjm.nn.baselines.smooth import TIME_NODES, SmoothBaseline
from torchfjm.nn.episodes import GaussLegendre

TIE_WIDTH = 1e-3
"""Of the follow-up. Many events at one time get a piece this short, which ends at that time."""
LEAST_EXCESS, LEAST_SHARE = 3.0, 0.005
"""The events, and their share of all, by which a piece must depart from an even rate to be cut."""
LEAST_EVENTS, N_QUANTILES = 20, 8
"""A piece is also halved if it has over this many events, and over one in this many of all."""
MOST_CUTS = 40
STEP_DEVIATION = 5.0
"""Of the normal prior on each step of the log hazard."""


class PiecewiseBaseline(SmoothBaseline):
    """log h₀ is a step function, with a weak prior on its steps. A piece is (start, end]."""

    name = "piecewise"
    beyond = "The baseline hazard is taken to stay at its last value, leaving aside tied events."
    edges: Tensor
    """The breaks between the pieces, of which the last is the end of the training follow-up."""
    is_tie: Tensor
    """Whether each piece stands for the one time at its end."""

    def __init__(self, n_strata: int = 1) -> None:
        super().__init__(1, n_strata)
        self.register_buffer("edges", self.span[1:].clone())
        self.register_buffer("is_tie", torch.zeros(1, dtype=torch.bool))

    def adapt(self, times: Tensor, strata: Tensor | None, start: Tensor, end: Tensor) -> None:
        ascending, width = times.to(self.span).sort().values, TIE_WIDTH * (end - start).item()
        cuts = _cuts(ascending, start.item(), end.item(), width)
        self.edges = self.span.new_tensor([*cuts, end.item()])
        reached, before = (
            torch.searchsorted(ascending, self.edges, right=x) for x in (True, False)
        )
        counts = reached.diff(prepend=reached.new_zeros(1))
        self.is_tie = (counts > 1) & (counts == reached - before) & (self._widths() < 1.01 * width)
        self.coefficients.data = self.coefficients.new_zeros(0, len(self.edges))
        super().adapt(times, strata, start, end)

    def functions(self, time: Tensor) -> Tensor:
        last = (~self.is_tie).cumsum(0).argmax()
        piece = self._piece(time)
        piece = torch.where(piece < len(self.edges), piece, last)
        return (piece[..., None] == torch.arange(len(self.edges), device=time.device)).to(time)

    def constant(self) -> Tensor:
        return torch.ones_like(self.edges)

    def crude(self, observed: Tensor, expected: Tensor) -> Tensor:
        """Each piece's rate, with half an event more at its stratum's rate."""
        overall = super().crude(observed, expected).exp()
        return ((observed + 0.5) / (expected + 0.5 / overall)).log()

    def time_rule(self, every_cause: Sequence[Baseline], level: int) -> GaussLegendre:
        return GaussLegendre(TIME_NODES * (1 + level), breaks=self._all_edges(every_cause))

    def prior_root(self) -> Tensor:
        """It also keeps a piece with no event finite.

        Laplace's method cannot choose its weight, since the likelihood of such a piece has no peak.
        """
        steps = self.constant().diag().diff(dim=0) / STEP_DEVIATION
        return torch.cat(
            [super().prior_root(), torch.block_diag(*[steps] * len(self.coefficients))]
        )

    def tie_width(self, time: Tensor) -> Tensor:
        piece = self._piece(time).clamp(max=len(self.edges) - 1)
        is_tied = self.is_tie[piece] & ((time - self.edges[piece]).abs() <= self._rounding())
        return is_tied * self._widths()[piece]

    def _panels(self, every_cause: Sequence[Baseline]) -> Tensor:
        return torch.cat([self._all_edges(every_cause), self._even_panels()]).unique()

    def _table_times(self) -> Tensor:
        return torch.cat([super()._table_times(), self.edges[:-1]]).unique()

    def _piece(self, time: Tensor) -> Tensor:
        return torch.searchsorted(self.edges, time.contiguous() - self._rounding())

    def _widths(self) -> Tensor:
        return self.edges.diff(prepend=self.span[:1])

    def _rounding(self) -> Tensor:
        """The edges may have passed through float32, whatever they are now."""
        stored = torch.finfo(torch.float32).eps * self.span.abs().max()
        return stored.minimum(TIE_WIDTH / 100 * self.span.diff()[0])

    @staticmethod
    def _all_edges(every_cause: Sequence[Any]) -> Tensor:
        return torch.cat([baseline.edges for baseline in every_cause]).unique()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The number of pieces comes from the data, so a new module cannot know it.
        if (edges := state.get(f"{prefix}edges")) is not None:
            self.edges, self.is_tie = (x.new_zeros(len(edges)) for x in (self.edges, self.is_tie))
            self.coefficients.data = self.coefficients.new_zeros(0, len(edges))
        super()._load_from_state_dict(state, prefix, *args)


def _cuts(times: Tensor, start: float, end: float, width: float) -> list[float]:
    """The Douglas-Peucker simplification of the count of events by time, and then medians.

    `times` are sorted, and `width` is that of a tie's piece.
    """
    least, edges = max(LEAST_EXCESS, LEAST_SHARE * len(times)), [start, end]

    def pieces() -> Iterator[tuple[float, float, Tensor]]:
        return ((a, b, times[(times > a) & (times <= b)]) for a, b in pairwise(sorted(edges)))

    for _ in range(MOST_CUTS):
        excess, cut = max(_furthest(own, a, b, width, least) for a, b, own in pieces())
        if not excess:
            break
        edges.append(cut)
    most = max(LEAST_EVENTS, len(times) / N_QUANTILES)
    for _ in range(N_QUANTILES.bit_length()):
        medians = [own.median().item() for *_, own in pieces() if _can_halve(own, most)]
        edges += medians
    return sorted(edges)[1:-1]


def _can_halve(times: Tensor, most: float) -> bool:
    return len(times) > most and bool(times.median() < times[-1])


def _furthest(
    times: Tensor, start: float, end: float, width: float, least: float
) -> tuple[float, float]:
    """By how many events their count strays most from a line, and where; or 0 if not by much."""
    values, counts = times.unique_consecutive(return_counts=True)
    just_before = (values - width).maximum(nn.functional.pad(values, (1, 0), value=start)[:-1])
    cuts = torch.cat([values, just_before])
    reached = torch.cat([counts.cumsum(0), counts.cumsum(0) - counts])
    gaps = (reached - len(times) * (cuts - start) / (end - start)).abs()
    gaps = gaps * ((cuts > start) & (cuts < end))
    if not len(times) or gaps.max() < max(least, 0.8 * math.sqrt(len(times))):
        return 0.0, math.nan
    return gaps.max().item(), cuts[gaps.argmax()].item()
