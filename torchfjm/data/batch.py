"""Subjects as tensors: what every module in `torchfjm.nn` takes."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchfjm.data.panel import Panel

SUBJECTS_AT_ONCE = 5000


class Batch(NamedTuple):
    """Some subjects and their visits, in the user's units. Visits are listed, never padded."""

    subject: Tensor
    """(visit): the row of `covariates` that each visit belongs to."""
    time: Tensor
    """(visit)"""
    values: Tensor
    """(visit, outcome), NaN where an outcome was not measured."""
    covariates: Tensor
    """(subject, term)"""
    duration: Tensor
    """(subject): the time of the event or of censoring."""
    event: Tensor
    """(subject): 0 if censored and 1 for an event; with competing risks, the cause's number."""
    entry: Tensor | None = None
    """(subject): the time of delayed entry."""
    stratum: Tensor | None = None
    """(subject): the number of the subject's stratum, from 0."""

    @classmethod
    def from_cohort(cls, cohort: "Panel") -> Self:
        """All of a cohort, in float64 on the CPU. Subjects with no follow-up yet are censored."""
        return cls._from_rows(cohort, 0, cohort.n_subjects)

    @classmethod
    def _from_rows(cls, cohort: "Panel", start: int, stop: int) -> Self:
        arrays = {name: getattr(cohort, name, None) for name in cls._fields}
        arrays["event"] = getattr(cohort, "cause", None)
        visits = slice(*cohort.subject.searchsorted([start, stop]))
        rows = [visits] * 3 + [slice(start, stop)] * 5
        tensors: dict[str, Any] = {
            name: torch.from_numpy(x[chosen].copy())
            for (name, x), chosen in zip(arrays.items(), rows, strict=True)
            if x is not None
        }
        tensors["subject"] -= start
        tensors.setdefault("duration", tensors["time"].new_zeros(len(tensors["covariates"])))
        tensors.setdefault("event", tensors["subject"].new_zeros(len(tensors["covariates"])))
        return cls(**tensors)

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """One batch of the subjects of several."""
        starts = accumulate((batch.n_subjects for batch in batches), initial=0)
        moved = [b._replace(subject=b.subject + n) for b, n in zip(batches, starts, strict=False)]
        return cls._make(None if x[0] is None else torch.cat(x) for x in zip(*moved, strict=True))

    @property
    def n_subjects(self) -> int:
        return self.covariates.shape[0]

    def to(self, device: Any = None, dtype: torch.dtype | None = None, **how: Any) -> Self:
        """Move to `device`, and cast the floating-point tensors to `dtype`."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        return type(self)._make(
            None if x is None else x.to(device, dtype if x.is_floating_point() else None, **how)
            for x in self
        )

    def split(self, size: int) -> list[Self]:
        """Runs of at most `size` subjects. The visits must be sorted by subject."""
        starts = torch.arange(0, self.n_subjects + size, size, device=self.subject.device)
        edges = torch.searchsorted(self.subject, starts).tolist()
        parts: list[Self] = []
        for index, start in enumerate(range(0, self.n_subjects, size)):
            visits, rows = slice(edges[index], edges[index + 1]), slice(start, start + size)
            by_visit = (self.subject[visits] - start, self.time[visits], self.values[visits])
            by_subject = (x if x is None else x[rows] for x in self[3:])
            parts.append(type(self)._make([*by_visit, *by_subject]))
        return parts


class InParts:
    """A cohort as batches that are made when asked for, so that it is never all in tensors."""

    def __init__(self, cohort: "Panel") -> None:
        self.cohort = cohort

    def __iter__(self) -> Iterator[Batch]:
        for start in range(0, self.cohort.n_subjects, SUBJECTS_AT_ONCE):
            yield Batch._from_rows(self.cohort, start, start + SUBJECTS_AT_ONCE)
