"""Follow-up as episodes, and the rules that turn episodes into nodes in time.

Within an episode, a subject's covariates are constant and the hazard has no kink. All tensors here
have the subject first, and are padded to the subject who needs most.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.integrate.gauss import gauss_legendre


class Episodes(NamedTuple):
    """Consecutive intervals (start, stop]. Those that only pad have no length."""

    start: Tensor
    """(subject, episode)"""
    stop: Tensor
    covariates: Tensor
    """In the user's units: (subject, episode, term)."""
    stratum: Tensor | None
    """(subject)"""

    @classmethod
    def between(cls, batch: Batch, start: Tensor, stop: Tensor, cuts: Sequence[Tensor]) -> Self:
        """Each subject's (start, stop], cut where a covariate changes and at each of `cuts`."""
        times, covariates = _paths(batch)
        stop = stop.maximum(start)
        inner = torch.cat([times.to(stop), *(cut.expand_as(stop)[:, None] for cut in cuts)], 1)
        inner = inner.clamp(start[:, None], stop[:, None]).sort().values
        starts, stops = torch.cat([start[:, None], inner], 1), torch.cat([inner, stop[:, None]], 1)
        # A value holds after its time, so an event at that very time still has the old one.
        state = torch.searchsorted(times.to(stops).contiguous(), stops)
        return cls(starts, stops, covariates.take_along_dim(state[..., None], 1), batch.stratum)


class TimeNodes(NamedTuple):
    """∫ h(t) dt over the episodes is Σ weight h(time). Every field is (subject, node), by time."""

    time: Tensor
    weight: Tensor
    """0 for a node that only pads."""
    episode: Tensor


class TimeRule(Protocol):
    @property
    def start(self) -> float:
        """The hazard is 0 until this time."""

    @property
    def cuts(self) -> Sequence[float]:
        """The times at which the baseline has a kink."""

    def __call__(self, episodes: Episodes) -> TimeNodes: ...


class GaussLegendre(NamedTuple):
    """About `n_nodes` Gauss-Legendre nodes a subject, shared out by the episodes' lengths.

    They are placed in t^(1/power). That removes a Weibull hazard's singularity at 0, for any shape
    from 1/power up.
    """

    n_nodes: int
    start: float
    cuts: Sequence[float] = ()
    power: int = 1

    def __call__(self, episodes: Episodes) -> TimeNodes:
        start, stop = (x ** (1 / self.power) for x in (episodes.start, episodes.stop))
        length = stop - start
        share = (length / length.sum(1, keepdim=True)).nan_to_num(0)
        # The offset keeps rounding, and so the unit of time, from deciding a count.
        counts = (self.n_nodes * share + 1.5001).long().clamp(max=self.n_nodes) * (length > 0)
        episode, within, used = lay_out(counts)
        points, weights = (x.to(length) for x in gauss_legendre(self.n_nodes))
        at = (counts.gather(1, episode), within)
        length = length.gather(1, episode)
        root = start.gather(1, episode) + length * points[at]
        weight = length * weights[at] * self.power * root ** (self.power - 1)
        return TimeNodes(root**self.power, weight * used, episode)


def lay_out(counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the nodes that each episode needs (subject, episode) to a padded (subject, node) axis.

    Returns each node's episode, its place within that episode, and whether it is used at all.
    """
    ends = counts.cumsum(1)
    index = torch.arange(max(1, int(ends.max())), device=counts.device).repeat(len(counts), 1)
    used = index < ends[:, -1:]
    episode = torch.searchsorted(ends, index, right=True).clamp(max=counts.shape[1] - 1)
    return episode, (index - (ends - counts).gather(1, episode)) * used, used


def _paths(batch: Batch) -> tuple[Tensor, Tensor]:
    """The times of each subject's changes (subject, change), padded with inf, and the covariates
    at first and after each change (subject, 1 + change, term).
    """
    first = batch.covariates[:, None]
    if batch.changes is None or not len(batch.changes.subject):
        return batch.duration.new_zeros(batch.n_subjects, 0), first
    subject, time, covariates = batch.changes
    place = torch.arange(len(subject), device=subject.device)
    place = place - torch.searchsorted(*[subject.contiguous()] * 2)
    times = time.new_full((batch.n_subjects, 1 + int(place.max())), math.inf)
    later = first.to(covariates).repeat(1, times.shape[1], 1)
    return (
        times.index_put((subject, place), time),
        torch.cat([first.to(covariates), later.index_put((subject, place), covariates)], 1),
    )
