"""Subjects as tensors: what every module in `torchfjm.nn` takes."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchfjm.data.panel import Panel

SUBJECTS_AT_ONCE = 5000
_BY_VISIT = ("subject", "time", "values", "censored", "visit_covariates")
_BY_SUBJECT = (
    "covariates",
    "duration",
    "event",
    "entry",
    "stratum",
    "event_after",
    "log_risk",
    "weights",
    "last_clear",
)
_IN_COHORT = {"event": "cause"}


class Changes(NamedTuple):
    """The times at which subjects' covariates change, sorted by subject and then by time.

    Args:
        subject: The row of the batch's `covariates` that each change belongs to: (change).
        time: When it happens: (change).
        covariates: All the terms, as they are after `time` and until the subject's next change:
            (change, term).

    Examples:
        The first subject's second covariate becomes 1 at time 2.5.

        >>> changes = torchfjm.nn.Changes(
        ...     torch.tensor([0]), torch.tensor([2.5]), torch.tensor([[58.8, 1.0]])
        ... )
        >>> batch = torchfjm.nn.Batch.from_cohort(cohort)._replace(changes=changes)
        >>> batch.changes.time
        tensor([2.5000])
    """

    subject: Tensor
    time: Tensor
    covariates: Tensor


class Steps(NamedTuple):
    """Subjects' transitions or recurrences, sorted by subject and then by time.

    Every field is (step). Each subject's first step is at time -inf, and gives their first state.
    """

    subject: Tensor
    time: Tensor
    event: Tensor
    """The number of the cause that happened then, or 0 if only the subject's state changed."""
    state: Tensor
    """After that time."""
    since: Tensor
    """When the gap until the next recurrence began, or inf if it has yet to."""


_TABLES: dict[str, Any] = {"changes": Changes, "steps": Steps, "risk_changes": Changes}


class Batch(NamedTuple):
    """Some subjects and their visits as tensors, in the user's units.

    Visits are listed, and never padded. `Batch.from_cohort` and `collate` make a batch for you.

    Args:
        subject: The row of `covariates` that each visit belongs to: (visit).
        time: The time of each visit, the paper's t_ijk: (visit).
        values: The measurements Y_ijk, with NaN where an outcome was not measured: (visit,
            outcome).
        covariates: The terms z_i, as they are until the subject's first change: (subject, term).
        duration: T_i, the time of the event or of censoring: (subject).
        event: Δ_i, which is 0 if censored and 1 for an event. With competing risks it is the number
            of the cause, from 1: (subject).
        entry: The time of delayed entry: (subject).
        stratum: The number of the subject's stratum, from 0: (subject).
        changes: The later values of covariates that change in time.
        censored: -1 where a value says only "at most", 1 where it says "at least", and otherwise 0:
            (visit, outcome).
        steps: The transitions between states, or the recurrences. `event` is then only the event
            that ends the follow-up.
        event_after: For an event within an interval, the time after which it came. It equals the
            duration for an exact or a censored time: (subject).
        log_risk: A term of the log hazard from outside the model: (subject, 1) or (subject, cause).
        risk_changes: Such a term that changes in time, whose `covariates` are (change, 1) or
            (change, cause). It is 0 before a subject's first change.
        weights: How many times each subject counts when a model is trained: (subject).
        visit_covariates: For formulas, the terms of the visit covariates and then of those that
            change, as they are at each visit: (visit, term).
        last_clear: For an illness that is seen only at visits, when each subject was last known to
            be well. `steps` then dates each onset by its diagnosis: (subject).

    Examples:
        The first of these two subjects has two visits, and then the event.

        >>> batch = torchfjm.nn.Batch(
        ...     subject=torch.tensor([0, 0, 1]),
        ...     time=torch.tensor([0.0, 1.0, 0.0]),
        ...     values=torch.tensor([[0.5, 3.4], [0.9, torch.nan], [-0.2, 4.0]]),
        ...     covariates=torch.tensor([[58.0, 0.0], [41.0, 1.0]]),
        ...     duration=torch.tensor([1.5, 6.0]),
        ...     event=torch.tensor([1, 0]),
        ... )
        >>> fit.model.mfmm(batch).mean.shape
        torch.Size([2, 6])
    """

    subject: Tensor
    time: Tensor
    values: Tensor
    covariates: Tensor
    duration: Tensor
    event: Tensor
    entry: Tensor | None = None
    stratum: Tensor | None = None
    changes: Changes | None = None
    censored: Tensor | None = None
    steps: Steps | None = None
    event_after: Tensor | None = None
    log_risk: Tensor | None = None
    risk_changes: Changes | None = None
    weights: Tensor | None = None
    visit_covariates: Tensor | None = None
    last_clear: Tensor | None = None

    @classmethod
    def from_cohort(cls, cohort: "Panel") -> Self:
        """All of a cohort as one batch.

        Args:
            cohort: The subjects. If they have no follow-up yet, they are censored at time 0.

        Returns:
            A batch on the CPU, with its real numbers in float64 and its subjects in the order of
            `cohort.ids`.

        Examples:
            >>> torchfjm.nn.Batch.from_cohort(cohort).values.shape
            torch.Size([1945, 2])
        """
        return cls._from_rows(cohort, 0, cohort.n_subjects)

    @classmethod
    def _from_rows(cls, cohort: "Panel", start: int, stop: int) -> Self:
        def tensor(array: Any, rows: slice) -> Any:
            return None if array is None else torch.from_numpy(array[rows].copy())

        def listed(subject: Any, *columns: Any) -> list[Tensor]:
            # NumPy's own search would first copy or cast the whole column.
            rows = slice(bisect_left(subject, start), bisect_left(subject, stop))
            return [tensor(subject, rows) - start, *(tensor(x, rows) for x in columns)]

        by_visit = dict(
            zip(_BY_VISIT, listed(*(getattr(cohort, x) for x in _BY_VISIT)), strict=True)
        )
        subject, time = by_visit["subject"], by_visit["time"]
        by_subject = {
            name: tensor(getattr(cohort, _IN_COHORT.get(name, name), None), slice(start, stop))
            for name in _BY_SUBJECT
        }
        if by_subject["duration"] is None:
            size = len(by_subject["covariates"])
            by_subject |= {"duration": time.new_zeros(size), "event": subject.new_zeros(size)}
        tables = {
            name: kind(*listed(*table))
            for name, kind in _TABLES.items()
            if (table := getattr(cohort, name)) is not None
        }
        return cls(**by_visit, **by_subject, **tables)  # type: ignore[arg-type]

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """One batch of the subjects of several."""
        starts = list(accumulate((batch.n_subjects for batch in batches), initial=0))

        def joined(parts: Sequence[Any], name: str) -> Any:
            tensors = [getattr(part, name) for part in parts]
            if tensors[0] is None:
                return None
            if kind := _TABLES.get(name):
                return kind(*(joined(tensors, field) for field in kind._fields))
            if name == "subject":
                tensors = [x + start for x, start in zip(tensors, starts, strict=False)]
            return torch.cat(tensors)

        return cls(*(joined(batches, name) for name in cls._fields))

    @property
    def n_subjects(self) -> int:
        """The number of subjects, with or without visits.

        Examples:
            >>> torchfjm.nn.Batch.from_cohort(cohort).n_subjects
            312
        """
        return self.covariates.shape[0]

    def to(self, device: Any = None, dtype: torch.dtype | None = None, **how: Any) -> Self:
        """Move the tensors to a device, and cast those that hold real numbers.

        Args:
            device: Where to move them, or None to leave them. A dtype may be given here instead.
            dtype: The new type of the floating-point tensors. Whole numbers keep their type.
            **how: Further keywords of `Tensor.to`, such as `non_blocking`.

        Returns:
            A new batch.

        Examples:
            >>> batch = torchfjm.nn.Batch.from_cohort(cohort).to(torch.float32)
            >>> batch.time.dtype, batch.subject.dtype
            (torch.float32, torch.int64)
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device

        def moved(x: Any) -> Any:
            if isinstance(x, Tensor):
                return x.to(device, dtype if x.is_floating_point() else None, **how)
            return None if x is None else x._make(map(moved, x))

        return moved(self)

    def split(self, size: int) -> list[Self]:
        """Runs of at most `size` subjects. The visits must be sorted by subject."""
        starts = range(0, self.n_subjects, size)
        if len(starts) > 1 and (self.subject.diff() < 0).any():
            raise ValueError("The visits must be sorted by subject.")

        def listed(subject: Tensor, *columns: Tensor) -> list[tuple[Tensor, ...]]:
            bounds = torch.arange(size, max(size, self.n_subjects), size, device=subject.device)
            edges = torch.searchsorted(subject, bounds).tolist()
            parts = (x.tensor_split(edges) for x in (subject % size, *columns))
            return list(zip(*parts, strict=True))

        visits = listed(*self._by_visit().values())
        tables = {name: list(map(x._make, listed(*x))) for name, x in self._tables().items()}
        parts: list[Self] = []
        for index, start in enumerate(starts):
            fields: dict[str, Any] = dict(zip(self._by_visit(), visits[index], strict=True))
            for name in _BY_SUBJECT:
                fields[name] = x if (x := getattr(self, name)) is None else x[start : start + size]
            parts.append(type(self)(**fields, **{name: x[index] for name, x in tables.items()}))
        return parts

    def take(self, chosen: Tensor) -> Self:
        """The subjects that the mask `chosen` (subject) picks."""
        place = chosen.cumsum(0) - 1

        def listed(subject: Tensor, *columns: Tensor) -> list[Tensor]:
            return [x[chosen[subject]] for x in (place[subject], *columns)]

        visits = listed(*self._by_visit().values())
        fields: dict[str, Any] = dict(zip(self._by_visit(), visits, strict=True))
        for name in _BY_SUBJECT:
            fields[name] = x if (x := getattr(self, name)) is None else x[chosen]
        fields |= {name: table._make(listed(*table)) for name, table in self._tables().items()}
        return type(self)(**fields)

    def until(self, landmark: Tensor | float) -> Self:
        """The same subjects, with only what was measured by a landmark, as `Cohort.until` gives.

        Later visits, changes of covariates, transitions and recurrences are dropped. The durations
        and the events that end them are kept as they are.

        Args:
            landmark: One time on the model's clock, or one for each subject. A visit at that very
                time is kept.

        Returns:
            A new batch, through which gradients flow.

        Examples:
            >>> batch = torchfjm.nn.Batch.from_cohort(cohort)
            >>> len(batch.until(2.0).time), cohort.until(2.0).n_visits
            (913, 913)
        """
        ends = self._for_each(landmark)
        ends = ends + 4 * torch.finfo(ends.dtype).eps * ends.abs()

        def kept(subject: Tensor, time: Tensor, *columns: Tensor) -> list[Tensor]:
            seen = time <= ends[subject].to(time.dtype)
            return [x[seen] for x in (subject, time, *columns)]

        visits = self._by_visit()
        fields: dict[str, Any] = dict(zip(visits, kept(*visits.values()), strict=True))
        fields |= {name: table._make(kept(*table)) for name, table in self._tables().items()}
        if (clear := self.last_clear) is not None:  # every visit before a clear one was clear
            start = (
                torch.full_like(clear, -torch.inf)
                if self.entry is None
                else self.entry.minimum(ends)
            )
            visited = start.to(clear).scatter_reduce(
                0, fields["subject"], fields["time"].to(clear), "amax"
            )
            fields["last_clear"] = torch.where(clear <= ends, clear, visited)
        return self._replace(**fields)

    def with_log_risk(self, log_risk: Tensor) -> Self:
        """With a term of the log hazard, of shape (row), (row, 1) or (row, cause).

        It has a row for each of the batch's `risk_changes` if it has those, or else each subject.
        """
        changes = self.risk_changes
        if self.log_risk is not None or (changes is not None and changes.covariates.shape[1]):
            raise ValueError(
                "This batch has a log_risk already. Make it from subjects without one."
            )
        count = self.n_subjects if changes is None else len(changes.time)
        if log_risk.ndim not in (1, 2) or len(log_risk) != count:
            raise ValueError(f"log_risk has shape {tuple(log_risk.shape)}; it needs {(count,)}.")
        columns = log_risk[:, None] if log_risk.ndim == 1 else log_risk
        if changes is None:
            return self._replace(log_risk=columns)
        return self._replace(risk_changes=changes._replace(covariates=columns))

    def all_covariates(self) -> Tensor:
        """Every value that the covariates take: (subject + change, term)."""
        changes = self.changes
        return (
            self.covariates if changes is None else torch.cat([self.covariates, changes.covariates])
        )

    def _event_free(self, landmark: Tensor | float) -> Self:
        """With each subject censored at their landmark. Later rows must be gone already."""
        event, duration = torch.zeros_like(self.event), self._for_each(landmark)
        return self._replace(duration=duration, event=event, entry=None, event_after=None)

    def _for_each(self, landmark: Tensor | float) -> Tensor:
        dtype = torch.promote_types(self.time.dtype, self.duration.dtype)
        times = torch.as_tensor(landmark, dtype=dtype, device=self.time.device)
        if times.shape not in ((), (1,), (self.n_subjects,)) or times.isnan().any():
            raise ValueError("landmark is one time, or one for each subject, and is never NaN.")
        return times.expand(self.n_subjects).contiguous()

    def _tables(self) -> dict[str, Any]:
        return {name: table for name in _TABLES if (table := getattr(self, name)) is not None}

    def _by_visit(self) -> dict[str, Tensor]:
        return {name: x for name in _BY_VISIT if (x := getattr(self, name)) is not None}


class InParts:
    """A cohort as batches that are made when asked for, so that it is never all in tensors."""

    def __init__(self, cohort: "Panel") -> None:
        self.cohort = cohort

    def __iter__(self) -> Iterator[Batch]:
        for start in range(0, self.cohort.n_subjects, SUBJECTS_AT_ONCE):
            yield Batch._from_rows(self.cohort, start, start + SUBJECTS_AT_ONCE)
