"""Subjects with their covariates and visits: what a cohort and a history have in common."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchfjm.data.arrays import Floats, Ids, Indices, Mask, Sides
from torchfjm.data.by_subject import latest
from torchfjm.data.cells.labels import listing
from torchfjm.data.covariates.added import with_covariates
from torchfjm.data.covariates.by_visit import visit_terms
from torchfjm.data.covariates.changes import Changes
from torchfjm.data.covariates.columns import Covariate, all_changes, encode
from torchfjm.data.covariates.log_risk import ById, dated_rows, with_log_risk
from torchfjm.data.events.steps import Steps
from torchfjm.data.reading.exclusions import Exclusion
from torchfjm.data.reading.records import Records
from torchfjm.data.reading.visits import Visits
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import transformed, transformed_sides
from torchfjm.times import after, by

BY_SUBJECT = {"axis": "subject"}
_WRITING = ("recorded_unit", "date_order", "decimal", "encoding")
_NOT_FITTED = ("ids", "known_since", "known_last", "status", "visit_covariates")


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Arrays by subject, and arrays by visit that are sorted by subject and then by time."""

    ids: Ids = field(metadata=BY_SUBJECT)
    """(subject) The user's ids: integers, or text."""
    covariates: Floats = field(metadata=BY_SUBJECT)
    """(subject, term) In the order of `schema.terms`. They hold until a first change."""
    stratum: Indices | None = field(metadata=BY_SUBJECT)
    """(subject) Positions in `schema.stratum_names`. None without strata."""
    subject: Indices
    """(visit) Positions in `ids`."""
    time: Floats
    """(visit)"""
    values: Floats
    """(visit, outcome) Transformed, with NaN for missing. Every visit has a measurement."""
    schema: Schema
    exclusions: tuple[Exclusion, ...]
    """What was left out when the data were read."""
    tolerance: float
    """Two times that differ by no more than this count as equal."""
    known_since: Floats = field(metadata=BY_SUBJECT)
    """(subject) The time by which the rows have given every covariate, and the stratum."""
    known_last: Indices = field(metadata=BY_SUBJECT)
    """(subject) Which of `schema.baseline_columns` was the last to be given."""
    changes: Changes | None = field(default=None, kw_only=True)
    """When the covariates change, which may be before entry. None without `time_varying`."""
    steps: Steps | None = field(default=None, kw_only=True)
    """The transitions or the recurrences. None for a follow-up that has neither."""
    last_clear: Floats | None = field(default=None, kw_only=True, metadata=BY_SUBJECT)
    """(subject) When each was last known to be well. None without an illness seen at visits."""
    log_risk: Floats | None = field(default=None, kw_only=True, metadata=BY_SUBJECT)
    """(subject, 1 or cause) A term of the log hazard from outside the model."""
    risk_changes: Changes | None = field(default=None, kw_only=True)
    """Such a term that changes in time. It is 0 before a subject's first row."""
    censored: Sides | None = field(default=None, kw_only=True)
    """(visit, outcome) -1 where a value says only "at most", 1 for "at least", and otherwise 0."""
    visit_covariates: Floats | None = field(default=None, kw_only=True)
    """(visit, term) In the order of `schema.visit_terms`. None if there are none."""
    has_network_outputs: bool = field(default=False, kw_only=True)
    """Whether a model's network has given these subjects their covariates or their log risk."""
    written_as: tuple[tuple[str, Any], ...] = field(default=(), kw_only=True)
    """The `data` keys that said how times and numbers were written, for a later table to share."""

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.ids)

    @property
    def n_visits(self) -> int:
        """The number of visits with a measurement, over all subjects."""
        return len(self.time)

    @property
    def n_observations(self) -> int:
        """The number of measured values, over all outcomes."""
        return int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def n_censored(self) -> dict[str, int]:
        """By outcome, the number of measurements that are censored, where there are any."""
        counts = [] if self.censored is None else np.count_nonzero(self.censored, axis=0)
        return {name: int(n) for name, n in zip(self.schema.outcomes, counts, strict=False) if n}

    @property
    def has_log_risk(self) -> bool:
        return self.log_risk is not None or self.risk_changes is not None

    def with_log_risk(self, log_risk: ById) -> Self:
        """The same subjects, with a fixed term of the log hazard, such as a network's.

        A fit, its checks, its plots and its forecasts then all take the term from the subjects.

        Args:
            log_risk: A Series by id, or a frame with a column for each cause. For a term that
                changes, its index is (id, time), with the time on the model's clock. A row then
                holds after its time, and before a subject's first row the term is 0.

        Returns:
            A new object of the same class. This one is unchanged.

        Examples:
            >>> term = pd.Series(0.1, cohort.ids)
            >>> cohort.with_log_risk(term).log_risk.shape
            (312, 1)
        """
        return with_log_risk(self, log_risk)

    def with_covariates(self, table: pd.DataFrame) -> Self:
        """The same subjects, with more numeric covariates or with other values of some.

        Args:
            table: A frame by id, with a column for each covariate. It may hold other subjects too.

        Returns:
            A new object of the same class. This one is unchanged.

        Examples:
            >>> first = visits.groupby("id").first()
            >>> cohort.with_covariates(first[["edema"]]).schema.terms
            ['age', 'sex_m', 'edema']
        """
        return with_covariates(self, table)

    def dated_rows(self, table: pd.DataFrame, name: str) -> tuple[Indices, Floats, Indices]:
        """As `outside.dated_rows`, for a frame whose two columns are the ids and the times."""
        return dated_rows(pd.MultiIndex.from_frame(pd.DataFrame(table)), self, name)

    def digest(self) -> str:
        """A hash of the numbers that a fit reads, to tell later whether they have changed."""
        digest = hashlib.sha256()
        for each in fields(self):
            array = getattr(self, each.name)
            if each.name not in _NOT_FITTED and isinstance(array, np.ndarray):
                digest.update(np.ascontiguousarray(array).data)
        steps = self.steps
        if steps and not self.schema.recurrent:  # as in the checkpoints of release 0.2.0
            steps = steps._replace(since=np.zeros_like(steps.since))
        for array in (*(self.changes or ()), *(steps or ()), *(self.risk_changes or ())):
            digest.update(array.tobytes())
        if self.schema.visit_covariates and self.visit_covariates is not None:
            digest.update(self.visit_covariates.astype(np.float32).tobytes())
        return digest.hexdigest()

    def portable_digest(self) -> str:
        """A `digest` that is the same on a processor whose logarithms differ in their last bit."""

        def rounded(values: Floats) -> Any:
            return values.astype(np.float32) if self.schema.transforms else values

        changes = self.changes and self.changes._replace(
            covariates=rounded(self.changes.covariates)
        )
        return replace(
            self, values=rounded(self.values), covariates=rounded(self.covariates), changes=changes
        ).digest()

    def subset(self, subjects: ArrayLike) -> Self:
        """The subjects that a mask or positions choose, in that order and under the same schema.

        Args:
            subjects: A boolean mask with one entry for each subject, or positions in `ids`,
                counted from 0. A position that is given twice makes two subjects, as a bootstrap
                needs.

        Returns:
            A new object of the same class. This one is unchanged.

        Examples:
            >>> cohort.subset([4, 0]).ids.tolist()
            [5, 1]
            >>> cohort.subset(cohort.duration > 10).n_subjects
            51
        """
        index = np.asarray(subjects)
        chosen = np.arange(self.n_subjects)[index if index.size else []]
        subject, visits = _rows_of(chosen, self.subject, self.n_subjects)
        tables = self._tables()
        for name, table in tables.items():
            owner, rows = _rows_of(chosen, table.subject, self.n_subjects)
            tables[name] = table.take(rows)._replace(subject=owner)
        by_subject = {
            each.name: array[chosen]
            for each in fields(self)
            if each.metadata == BY_SUBJECT and (array := getattr(self, each.name)) is not None
        }
        return replace(self, subject=subject, **tables, **self._visits(visits), **by_subject)

    def until(self, landmark: ArrayLike) -> Self:
        """The same subjects, with only what was measured by a landmark.

        Later visits, changes of covariates, transitions and recurrences are dropped. A cohort's
        durations and the events that end them are kept as they are.

        Args:
            landmark: One time on the model's clock, or one for each subject. A visit at that very
                time is kept.

        Returns:
            A new object of the same class. This one is unchanged.

        Examples:
            >>> cohort.n_visits, cohort.until(0).n_visits
            (1945, 312)
        """
        landmarks = np.broadcast_to(landmark, self.n_subjects)
        seen = by(self.time, landmarks[self.subject], self.tolerance)
        tables = {name: x.until(landmarks, self.tolerance) for name, x in self._tables().items()}
        if (clear := self.last_clear) is not None:  # every visit before a clear one was clear
            visited = latest(self.subject[seen], self.time[seen], self.n_subjects)
            visited = np.fmax(np.fmax(visited, np.minimum(self._well_at, landmarks)), -np.inf)
            tables["last_clear"] = np.where(by(clear, landmarks, self.tolerance), clear, visited)
        return replace(self, subject=self.subject[seen], **tables, **self._visits(seen))

    def covariates_at(self, landmark: ArrayLike) -> Floats:
        """(subject, term) The values that hold just after a time, or a time by subject."""
        if self.changes is None:
            return self.covariates
        landmarks = np.broadcast_to(landmark, self.n_subjects)
        return self.changes.until(landmarks, self.tolerance).final(self.covariates)

    def late_covariates(self, landmark: ArrayLike) -> str | None:
        """A message if a covariate or a stratum is given only after a subject's landmark."""
        late = after(self.known_since, np.asarray(landmark), self.tolerance)
        if not late.any():
            return None
        column = self.known_last[late.argmax()]
        ids = self.ids[late & (self.known_last == column)]
        return (
            f"{self.schema.baseline_columns[column]!r} is given for subject {listing(ids[:6], 5)} "
            "only on rows after the landmark, or on visits with no time. If it was known by the "
            "landmark, put it on a row at or before that time (the outcomes may be blank) or in "
            "a table of subjects. Otherwise choose a later landmark."
        )

    @property
    def _well_at(self) -> Floats:
        """(subject) The start of follow-up, or NaN if that is not known."""
        return np.full(self.n_subjects, np.nan)

    def _tables(self) -> dict[str, Any]:
        return {
            name: x
            for name in ("changes", "steps", "risk_changes")
            if (x := getattr(self, name)) is not None
        }

    def _visits(self, chosen: Indices | Mask) -> dict[str, Any]:
        names = ("time", "values", "censored", "visit_covariates")
        return {name: x[chosen] for name in names if (x := getattr(self, name)) is not None}

    @classmethod
    def _assemble(
        cls,
        records: Records,
        schema: Schema,
        covariates: list[Covariate],
        visits: Visits,
        by_visit: list[Covariate],
        tolerance: float,
        steps: Steps | None,
        **by_subject: np.ndarray[Any, Any] | None,
    ) -> Self:
        """Keep the subjects who are still in, transform their values and encode their levels."""
        kept = records.ledger.kept
        ids, subject = records.ids[kept], (np.cumsum(kept) - 1)[visits.subject]
        values = [
            transformed(column, name, schema, ids, subject)
            for name, column in zip(schema.outcomes, visits.values.T, strict=True)
        ]
        in_use = [covariate.take(kept) for covariate in covariates]
        terms, stratum = encode(in_use, schema, ids)
        since, last = np.full(len(kept), -np.inf), np.zeros(len(kept), dtype=np.int64)
        for at, covariate in enumerate(covariates):
            last[covariate.since > since] = at
            since = np.maximum(since, covariate.since)
        return cls(
            ids=ids,
            covariates=terms,
            stratum=stratum,
            subject=subject,
            time=visits.time,
            values=np.column_stack(values),
            schema=schema,
            exclusions=tuple(records.ledger.exclusions),
            tolerance=max(tolerance, schema.time_tolerance),
            known_since=since[kept],
            known_last=last[kept],
            changes=all_changes(in_use, terms, schema, ids, tolerance),
            risk_changes=None,
            has_network_outputs=False,
            visit_covariates=visit_terms(
                by_visit, in_use, schema, ids, subject, visits.time + tolerance
            ),
            steps=steps and steps.of_subjects(kept),
            censored=transformed_sides(visits.censored, schema),
            written_as=tuple((key, getattr(records.options, key)) for key in _WRITING),
            **{name: None if each is None else each[kept] for name, each in by_subject.items()},
        )


def _rows_of(chosen: Indices, subject: Indices, n_subjects: int) -> tuple[Indices, Indices]:
    """For a table sorted by `subject`: the chosen subjects' new numbers, and their rows in it."""
    counts = np.bincount(subject, minlength=n_subjects)
    owner = np.repeat(np.arange(len(chosen)), counts[chosen])
    return owner, np.arange(len(owner)) + (_starts(counts)[chosen] - _starts(counts[chosen]))[owner]


def _starts(counts: Indices) -> Indices:
    return np.cumsum(counts) - counts
