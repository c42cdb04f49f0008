"""Subjects as tensors: what every module in `torchfjm.nn` takes."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchfjm.data.cohort import Cohort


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
    """(subject): true or 1 for an event."""

    @classmethod
    def from_cohort(cls, cohort: "Cohort") -> Self:
        """All of a cohort, in float64 on the CPU."""
        arrays = (getattr(cohort, name) for name in cls._fields)
        return cls(*(torch.from_numpy(array.copy()) for array in arrays))

    @property
    def n_subjects(self) -> int:
        return self.covariates.shape[0]

    def to(self, device: Any = None, dtype: torch.dtype | None = None) -> Self:
        """Move to `device`, and cast the floating-point tensors to `dtype`."""
        return type(self)(*(x.to(device, dtype if x.is_floating_point() else None) for x in self))

    def split(self, size: int) -> list[Self]:
        """Runs of at most `size` subjects. The visits must be sorted by subject."""
        starts = torch.arange(0, self.n_subjects + size, size, device=self.subject.device)
        edges = torch.searchsorted(self.subject, starts).tolist()
        parts = []
        for index, start in enumerate(range(0, self.n_subjects, size)):
            visits, rows = slice(edges[index], edges[index + 1]), slice(start, start + size)
            parts.append(
                type(self)(
                    self.subject[visits] - start,
                    self.time[visits],
                    self.values[visits],
                    self.covariates[rows],
                    self.duration[rows],
                    self.event[rows],
                )
            )
        return parts
