"""Follow-up as episodes, and the rules that turn episodes into nodes in time.

Within an episode, a subject's state and covariates are constant and the hazard has no kink. One
episode is the paper's follow-up. Entry, changing covariates, transitions and recurrences cut it
into more. All tensors here have the subject first, and are padded to the subject who needs most.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.integrate.gauss import gauss_legendre


class CovariatePaths(NamedTuple):
    """Each subject's covariates as step functions of time, in the user's units."""

    changes: Tensor
    """Their times, padded with inf: (subject, change)."""
    values: Tensor
    """At first and after each change: (subject, 1 + change, term)."""
    is_prompt: bool = False
    """Whether a change holds at its own time, as it does for a measurement but not for an event."""
    of_markers: Tensor | None = None
    """Other `values`, which the markers' curves follow while a hazard's own terms keep these."""

    @classmethod
    def of(cls, batch: Batch, like: Tensor) -> Self:
        first = batch.covariates[:, None].to(like)
        if batch.changes is None:
            return cls(like.new_zeros(batch.n_subjects, 0), first)
        subject, time, covariates = batch.changes
        later = _padded(subject, covariates, batch.n_subjects, 0).to(like)
        times = _padded(subject, time, batch.n_subjects, math.inf).to(like)
        return cls(times, torch.cat([first, later], 1))

    def at(self, time: Tensor) -> Tensor:
        """(subject, ...) -> (subject, ..., term)"""
        flat = time.detach().flatten(1).contiguous()
        latest = torch.searchsorted(self.changes.contiguous(), flat, right=self.is_prompt)
        return self.values.take_along_dim(latest[..., None], 1).unflatten(1, time.shape[1:])

    def take(self, subjects: slice) -> Self:
        return self._replace(changes=self.changes[subjects], values=self.values[subjects])


class Episodes(NamedTuple):
    """Consecutive intervals (start, stop]. Those that only pad have no length."""

    start: Tensor
    """(subject, episode)"""
    stop: Tensor
    covariates: Tensor
    """In the user's units: (subject, episode, term)."""
    stratum: Tensor | None
    """(subject)"""
    state: Tensor
    """(subject, episode)"""
    since: Tensor
    """When the gap between recurrences began, or inf if it has yet to: (subject, episode)."""
    paths: CovariatePaths
    log_risk: Tensor | None = None
    """A term from outside the model that changes: (subject, episode, 1 or cause)."""

    @classmethod
    def between(cls, batch: Batch, start: Tensor, stop: Tensor, cuts: Sequence[Tensor]) -> Self:
        """Each subject's (start, stop], cut at each change, at each step and at each of `cuts`."""
        paths = CovariatePaths.of(batch, stop)
        steps, state, since = _state_paths(batch)
        stop, steps = stop.maximum(start), steps.to(stop)
        if (term := batch.risk_changes) is not None:
            dates = _padded(term.subject, term.time, batch.n_subjects, math.inf).to(stop)
            cuts = [*cuts, *dates.T]
        inner = torch.cat(
            [paths.changes, steps, *(cut.expand_as(stop)[:, None] for cut in cuts)], 1
        )
        inner = inner.clamp(start[:, None], stop[:, None]).sort().values
        starts, stops = torch.cat([start[:, None], inner], 1), torch.cat([inner, stop[:, None]], 1)
        # A value holds after its time, so an event at that very time still has the old one.
        step = torch.searchsorted(steps.contiguous(), stops)
        state, since = state.gather(1, step), since.to(stop).gather(1, step)
        episodes = cls(starts, stops, paths.at(stops), batch.stratum, state, since, paths)
        if term is None:
            return episodes
        values = _padded(term.subject, term.covariates, batch.n_subjects, 0).to(stop)
        latest = torch.searchsorted(dates.contiguous(), stops)[..., None]
        values = torch.nn.functional.pad(values, (0, 0, 1, 0)).take_along_dim(latest, 1)
        return episodes._replace(log_risk=values)

    def from_last_step(self, batch: Batch, time: Tensor) -> Self:
        """In the state after all of the batch's steps, and in a gap that began by `time`."""
        steps, state, since = _state_paths(batch)
        last = steps.isfinite().sum(1, keepdim=True).expand_as(self.state)
        since = since.gather(1, last).to(time).minimum(time[:, None])
        return self._replace(state=state.gather(1, last), since=since)

    def gap_start(self) -> Tensor:
        return self.since.nan_to_num(posinf=0)


class Events(NamedTuple):
    """All the events of a batch. Every field is (event)."""

    subject: Tensor
    time: Tensor
    gap: Tensor
    """For a recurrence, the time since its gap began."""
    cause: Tensor
    """Counted from 1."""

    @classmethod
    def of(cls, batch: Batch) -> Self:
        ended = batch.event.nonzero()[:, 0]
        parts = [(ended, batch.duration[ended], batch.duration[ended], batch.event[ended].long())]
        if batch.steps is not None:
            subject, time, event, _, since = batch.steps
            at = event.nonzero()[:, 0]
            parts.append((subject[at], time[at], time[at] - since[at - 1], event[at]))
        return cls(*map(torch.cat, zip(*parts, strict=True)))


def longest_gap_of(batch: Batch) -> Tensor:
    """The longest time that any subject has been waiting for a recurrence."""
    if batch.steps is None:
        return batch.duration.max()
    subject, time, _, _, since = batch.steps
    is_last = subject != torch.nn.functional.pad(subject[1:], (0, 1), value=-1)
    return (torch.where(is_last, batch.duration[subject], time.roll(-1)) - since).max()


def padded_events(batch: Batch, n_causes: int) -> tuple[Tensor, Tensor]:
    """The events' times (subject, row), with the duration last, and masks (subject, cause, row)."""
    time, event = batch.duration[:, None], batch.event[:, None]
    if batch.steps is not None:
        subject, times, events = (x[batch.steps.event > 0] for x in batch.steps[:3])
        times = _padded(subject, times, batch.n_subjects, math.inf).to(time)
        time = torch.cat([torch.where(times.isinf(), time, times), time], 1)
        event = torch.cat([_padded(subject, events, batch.n_subjects, 0), event], 1)
    return time, event[:, None] == torch.arange(1, n_causes + 1, device=event.device)[:, None]


class TimeNodes(NamedTuple):
    """∫ h(t) dt over the episodes is Σ weight h(time). Every field is (subject, node), by time."""

    time: Tensor
    weight: Tensor
    """0 for a node that only pads."""
    episode: Tensor


class TimeRule(Protocol):
    def resized(self, share: float, least: int) -> Self:
        """With this `share` of the nodes, and `least` in any episode, if it has a choice."""

    def __call__(self, episodes: Episodes) -> TimeNodes: ...


class GaussLegendre(NamedTuple):
    """About `n_nodes` Gauss-Legendre nodes a subject, shared out by length among their panels.

    The panels are the episodes, cut again at any `breaks`, and each gets `least` nodes or more. The
    nodes are placed in t^(1/power). That removes a Weibull hazard's singularity at 0, for any shape
    from 1/power up.
    """

    n_nodes: int
    power: int = 1
    least: int = 1
    breaks: Tensor | None = None

    def resized(self, share: float, least: int) -> Self:
        return self._replace(n_nodes=round(share * self.n_nodes), least=least)

    def __call__(self, episodes: Episodes) -> TimeNodes:
        return self.over(episodes.start, episodes.stop)

    def over(self, start: Tensor, stop: Tensor) -> TimeNodes:
        """For the intervals between these times (subject, episode)."""
        inner = start.new_zeros(0) if self.breaks is None else self.breaks.to(start)
        start, stop = start[..., None], stop[..., None]
        edges = torch.cat([start, inner.clamp(start, stop), stop], 2) ** (1 / self.power)
        start, length = edges[..., :-1].flatten(1), edges.diff().flatten(1)
        share = (length / length.sum(1, keepdim=True)).nan_to_num(0)
        most = max(self.n_nodes, self.least)
        # The offset keeps rounding, and so the unit of time, from deciding a count.
        counts = (self.n_nodes * share + 1.5001).long().clamp(self.least, most) * (length > 0)
        panel, within, used = lay_out(counts)
        points, weights = (x.to(length) for x in gauss_legendre(most))
        at, length = (counts.gather(1, panel), within), length.gather(1, panel)
        root = start.gather(1, panel) + length * points[at]
        weight = length * weights[at] * self.power * root ** (self.power - 1)
        return TimeNodes(root**self.power, weight * used, panel // (1 + len(inner)))


def lay_out(counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the nodes that each episode needs (subject, episode) to a padded (subject, node) axis.

    Returns each node's episode, its place within that episode, and whether it is used at all.
    """
    ends = counts.cumsum(1)
    index = torch.arange(max(1, int(ends.max())), device=counts.device).repeat(len(counts), 1)
    used = index < ends[:, -1:]
    episode = torch.searchsorted(ends, index, right=True).clamp(max=counts.shape[1] - 1)
    return episode, (index - (ends - counts).gather(1, episode)) * used, used


def _state_paths(batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """The times of the steps, and the state and its `since` at first and after each."""
    if batch.steps is None:
        zeros = torch.zeros_like(batch.duration)[:, None]
        return zeros[:, :0], zeros.long(), zeros
    subject, time, _, state, since = batch.steps
    time, state, since = (
        _padded(subject, values, batch.n_subjects, fill)
        for values, fill in ((time, math.inf), (state, 0), (since, 0))
    )
    return time[:, 1:], state, since


def _padded(subject: Tensor, values: Tensor, n_subjects: int, fill: float) -> Tensor:
    """`values` (item, ...), which are sorted by `subject`, as (subject, item, ...)."""
    place = torch.arange(len(subject), device=subject.device)
    place = place - torch.searchsorted(*[subject.contiguous()] * 2)
    width = 1 + int(place.max()) if len(place) else 0
    return values.new_full((n_subjects, width, *values.shape[1:]), fill).index_put(
        (subject, place), values
    )
