"""The risk sets of Cox's partial likelihood."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.baselines.breslow import tied
from torchfjm.nn.cox.segment_tree import SegmentTree


class Stratum(NamedTuple):
    """Subjects in order of duration. Every field is (subject)."""

    log_risk: Tensor
    duration: Tensor
    event: Tensor
    weight: Tensor
    entry: Tensor | None

    def log_totals(self) -> Tensor:
        """The log of the weighted risk of all who are at risk at each subject's duration."""
        terms = self.log_risk + self.weight.log()
        if self.entry is None:
            return terms.flip(0).logcumsumexp(0).flip(0)[self._first_tied()]
        low, high = (
            torch.searchsorted(self.duration, x.contiguous(), right=True)
            for x in (self.entry, self.duration)
        )
        return SegmentTree(low, high, len(terms)).log_at_risk(terms)

    def loss(self, efron: bool) -> Tensor:
        log_totals, events = self.log_totals(), self.event * self.weight
        if not efron:
            return events @ (log_totals - self.log_risk)
        # The k-th of d tied events has lost k/d of their joint share of the risk set.
        first = self._first_tied()

        def among_tied(values: Tensor) -> Tensor:
            return torch.zeros_like(values).index_add(0, first, values)[first]

        before, count = self.event.cumsum(0) - self.event, among_tied(self.event).clamp(min=1)
        lost = self.event * (before - before[first]) / count
        share = among_tied(events * (self.log_risk - log_totals).exp())
        share = share / share.detach().clamp(min=1)  # rounding can take it past 1
        average = self.event * among_tied(events) / count
        return average @ (log_totals + torch.log1p(-lost * share)) - events @ self.log_risk

    def jumps(self) -> tuple[Tensor, Tensor]:
        """The times of Breslow's estimate, and the logs of its jumps there."""
        first = self._first_tied()
        events = torch.zeros_like(self.weight).index_add(0, first, self.event * self.weight)
        return self.duration[events > 0], (events.log() - self.log_totals())[events > 0]

    def _first_tied(self) -> Tensor:
        return torch.searchsorted(self.duration, self.duration)


def by_stratum(
    log_risk: Tensor,
    duration: Tensor,
    event: Tensor,
    entry: Tensor | None,
    strata: Tensor | None,
    weights: Tensor | None,
) -> Iterator[tuple[int, Stratum]]:
    """Each stratum's number and subjects, without those of weight 0."""
    shapes = [
        tuple(x.shape) for x in (log_risk, duration, event, entry, strata, weights) if x is not None
    ]
    if log_risk.ndim != 1 or len(set(shapes)) > 1:
        raise ValueError(f"Need one log risk, duration and event a subject, not shapes {shapes}.")
    if (duration.isnan() | ((event != 0) & (event != 1))).any():
        raise ValueError("A duration is NaN, or an event is neither 0 nor 1.")
    if weights is not None and not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("A weight is negative, infinite or NaN.")
    if strata is not None and (strata != strata.long()).any():
        raise ValueError("A stratum is not a whole number.")
    if entry is None:
        duration, order = duration.sort()
        duration = tied(duration)
    else:
        times, places = torch.cat([duration, entry]).sort()
        duration, entry = tied(times)[places.argsort()].tensor_split(2)
        if not (entry < duration).all() or times.isnan().any():
            raise ValueError("An entry is NaN, or does not come before its duration.")
        duration, order = duration.sort()
    weight = torch.ones_like(log_risk) if weights is None else weights.to(log_risk.dtype)
    columns = (x if x is None else x[order] for x in (event.to(log_risk.dtype), weight, entry))
    whole = Stratum(log_risk[order], duration, *columns)  # type: ignore[arg-type]
    if strata is None and weights is None:
        yield 0, whole
        return
    levels = torch.zeros_like(order) if strata is None else strata[order].long()
    for level in levels[whole.weight > 0].unique().tolist():
        own = (levels == level) & (whole.weight > 0)
        yield level, Stratum(*(x if x is None else x[own] for x in whole))  # type: ignore[arg-type]
