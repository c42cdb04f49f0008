"""Measurements that do not reduce to sums once and for all, laid out by subject."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.loadings import MixedParameters


class Series(NamedTuple):
    """One outcome's measurements in order of time, padded with zeros: (subject, row)."""

    outcome: int
    counts: tuple[int, ...]
    """(subject)"""
    seen: Tensor
    """1.0, or 0.0 for padding."""
    time: Tensor
    """With the curves' domain as [0, 1]."""
    functions: Tensor
    """The basis: (subject, row, basis)."""
    values: Tensor
    side: Tensor | None
    """For censored measurements: -1 for "at most", and 1 for "at least"."""

    @classmethod
    def of(
        cls, batch: Batch, basis: SplineBasis, outcome: int, chosen: Tensor, side: Tensor | None
    ) -> Self:
        """From the visits that the mask `chosen` picks. `side` is by visit."""
        visits = chosen.nonzero()[:, 0]
        for key in (batch.time, batch.subject):
            visits = visits[key[visits].argsort(stable=True)]
        subject, (start, end) = batch.subject[visits], basis.domain
        counts = torch.bincount(subject, minlength=batch.n_subjects)
        row = torch.arange(len(visits), device=visits.device) - (counts.cumsum(0) - counts)[subject]
        sizes, time = tuple(counts.tolist()), batch.time[visits].to(start)

        def padded(values: Tensor) -> Tensor:
            room = start.new_zeros(batch.n_subjects, max(1, *sizes), *values.shape[1:])
            return room.index_put_((subject, row), values.to(room))

        parts = (
            torch.ones_like(time),
            (time - start) / (end - start),
            basis._at_visits(batch, visits),
        )
        seen, unit_time, functions = map(padded, parts)
        values = padded(batch.values[visits, outcome])
        sides = None if side is None else padded(side[visits])
        return cls(outcome, sizes, seen, unit_time, functions, values, sides)

    def residual_columns(self, loadings: MixedParameters) -> Tensor:
        """Standardised values less the curve are these times w: (subject, row, column)."""
        columns = -self.functions @ loadings.curves()[self.outcome]
        columns[..., 0] += self.values
        return columns

    def take(self, subjects: slice) -> Self:
        counts = self.counts[subjects]
        at = subjects, slice(max(1, *counts))
        parts: Any = (None if x is None else x[at] for x in self[2:])
        return type(self)(self.outcome, counts, *parts)
