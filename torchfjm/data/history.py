"""The visits so far of subjects to forecast for."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.data.arrays import Floats, Ids, Mask
from torchfjm.data.by_subject import earliest, latest
from torchfjm.data.cells.labels import listing
from torchfjm.data.covariates.by_visit import read_visit_covariates
from torchfjm.data.covariates.columns import read_covariates
from torchfjm.data.covariates.varying import Span
from torchfjm.data.events.course import steps_so_far
from torchfjm.data.events.episodes import EpisodeRows
from torchfjm.data.events.follow_up import read_follow_up, read_illness, read_onset
from torchfjm.data.events.illness import as_seen
from torchfjm.data.events.steps import Steps
from torchfjm.data.formats.files import Data
from torchfjm.data.formats.header import loose
from torchfjm.data.gate.codes import doubt_labelled_codes
from torchfjm.data.options import table_and_column
from torchfjm.data.panel import BY_SUBJECT, Panel
from torchfjm.data.reading.clock import Clock
from torchfjm.data.reading.exclusions import warn_of
from torchfjm.data.reading.outcomes import OutcomeCells
from torchfjm.data.reading.records import Records, read_records
from torchfjm.data.reading.tables import Tables
from torchfjm.data.reading.visits import read_visits
from torchfjm.data.schema import Schema
from torchfjm.data.ties import tie
from torchfjm.errors import DataWarning, InputError
from torchfjm.times import by


@dataclass(frozen=True, eq=False, repr=False)
class History(Panel):
    """Subjects with their covariates and visits, and no duration or event."""

    last_visit: Floats = field(metadata=BY_SUBJECT)
    """(subject) The time of the last row, with or without a measurement. NaN if none has one."""
    onset: Floats = field(metadata=BY_SUBJECT)
    """(subject) The time of the event or its diagnosis, if the data show one. Otherwise NaN."""
    last_stop: Floats | None = field(metadata=BY_SUBJECT)
    """(subject) Where their rows of transitions or recurrences stop. None without such a table."""
    entered: Floats = field(metadata=BY_SUBJECT)
    """(subject) The time of a delayed entry, if the data show one. Otherwise NaN."""

    def until(self, landmark: ArrayLike) -> Self:
        """The same subjects, with no trace of their rows after the landmark.

        A last visit after the landmark gives way to the last that is kept. A covariate that only
        later rows give is an error.
        """
        if problem := self.late_covariates(landmark):
            raise InputError(problem)
        earlier = super().until(landmark)
        last_visit, onset, entered = (
            np.where(by(times, np.asarray(landmark), self.tolerance), times, np.nan)
            for times in (self.last_visit, self.onset, self.entered)
        )
        np.fmax.at(last_visit, earlier.subject, earlier.time)
        if (steps := earlier.steps) is not None:
            np.fmax.at(last_visit, steps.subject, np.where(steps.event > 0, steps.time, np.nan))
        return replace(earlier, last_visit=last_visit, onset=onset, entered=entered)

    @property
    def _well_at(self) -> Floats:
        return self.entered

    def __repr__(self) -> str:
        return f"History({self.n_subjects} subjects, {self.n_visits} visits)"


def read_history(
    schema: Schema,
    visits: Data,
    subjects: Data | None = None,
    *,
    transitions: Data | None = None,
    recurrences: Data | None = None,
    baseline: Data | None = None,
    **keys: Any,
) -> History:
    """Read new subjects as the training data were read. Refuse a subject who cannot be read.

    `keys` are `data` keys that describe the new file, such as `sheet` or `decimal`.
    """
    tables = Tables(visits, subjects, transitions, recurrences, baseline)
    if tables.episodes_key:
        schema.require_table(tables.episodes_key)
    records = read_records(schema.options(**keys), tables, follow_up=False)
    # The other tables may hold everybody, while these say whom to forecast for.
    described = np.concatenate(
        [rows.subject for rows in records.parts if rows.table.role in ("visits", "subjects")]
    )
    records.ledger.kept &= np.isin(np.arange(len(records.ids)), described)
    clock = Clock(records)
    time = clock.elapsed(records.visits, records.options.time)
    rows = None if records.episodes is None else EpisodeRows.read(records, clock)
    (time, *ends), within = tie([time, *(rows[1:3] if rows else ())], clock.rounding)
    rows = rows and rows._replace(start=ends[0], stop=ends[1]).in_order(records)
    kept, never = records.ledger.kept, np.full(len(records.ids), np.inf)
    _require(schema.origin, records.ids, kept & clock.lacks_origin)
    entry = _start(records, clock)
    covariates = read_covariates(records, schema, time, Span(entry, never, within))
    for covariate in covariates:
        if (late := kept & covariate.known_too_late).any():
            raise InputError(
                f"{covariate.name!r} is blank on the first row of subject "
                f"{listing(records.ids[late][:6], 5)}, and is not known at the start of follow-up. "
                "A later value cannot stand in for it. Give it on that row, or in a table of "
                "subjects."
            )
        _require(covariate.name, records.ids, kept & np.isnan(covariate.values))

    first_visit = earliest(records.visits.subject, time, len(records.ids))
    last_visit = latest(records.visits.subject, time, len(records.ids))
    if rows is not None:
        np.fmax.at(last_visit, rows.subject, rows.stop)
    start = np.nan_to_num(first_visit) * bool(schema.entry)
    steps, doubt = steps_so_far(records, rows, schema, start)
    clear = None
    if schema.has_illness:
        steps, clear, doubt = _illness_so_far(records, clock, time, entry)
        last_visit = np.fmax(last_visit, np.where(np.isfinite(clear), clear, np.nan))
    for text in filter(None, [doubt, *doubt_labelled_codes(records, schema)]):
        warnings.warn(text, DataWarning, stacklevel=2)
    measured = read_visits(
        records, OutcomeCells(records, schema), time, never, within, complete=False
    )
    history = History._assemble(
        records,
        schema,
        covariates,
        measured,
        read_visit_covariates(records, schema, time, measured, within),
        within,
        steps,
        last_visit=last_visit,
        last_clear=clear,
        onset=np.fmin(read_onset(records, time), _event_times(records, tables)),
        last_stop=None if rows is None else latest(rows.subject, rows.stop, len(records.ids)),
        entered=entry if schema.entry else np.nan * entry,
    )
    warn_of(history.exclusions, stacklevel=2)
    return history


def _illness_so_far(
    records: Records, clock: Clock, time: Floats, entry: Floats
) -> tuple[Steps, Floats, str | None]:
    """The steps, each subject's last clear visit, and a warning if the tables leave that open."""
    never = np.full(len(records.ids), np.inf)
    clear, found = read_illness(records, clock, time).checked(records, never)
    unknown, subject = np.isnan(clear) & np.isnan(found), records.visits.subject
    earlier = ~(time >= found[subject]) & (unknown[subject] | bool(records.options.illness))
    clear = np.where(np.isnan(clear), latest(subject[earlier], time[earlier], len(never)), clear)
    columns = listing(records.options.illness.values() or [records.options.diagnosis])
    doubt = (
        f"Subject {listing(records.ids[unknown & records.ledger.kept][:6], 5)} has no {columns}, "
        "and so is taken to have been well at their last visit. Give that."
    )
    steps = as_seen(found, never, never < 0)
    return (
        steps,
        np.fmax(np.fmax(clear, entry), -never),
        doubt if (unknown & records.ledger.kept).any() else None,
    )


def _event_times(records: Records, tables: Tables) -> Floats:
    """(subject) When they had the event, if the tables have its columns. Otherwise NaN.

    A forecast needs none of those columns, so they are read apart, and any fault in them is let by.
    """
    found, name = (
        np.full(len(records.ids), np.nan),
        records.options.event or records.options.event_after,
    )
    parts = [*records.parts, *filter(None, [records.episodes])]
    if name and loose(table_and_column(name)[1]) in {
        loose(x) for y in parts for x in y.table.header
    }:
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=DataWarning):
            options = records.options.model_copy(update={"entry": None})
            whole = read_records(options, tables, follow_up=True)
            follow_up = read_follow_up(whole, Clock(whole))
            found = np.where(follow_up.cause > 0, follow_up.duration, np.nan)
    return found


def _start(records: Records, clock: Clock) -> Floats:
    """(subject) When follow-up began, or NaN if that is late and the data do not say."""
    name = records.options.entry
    if name and records.having(name):
        try:
            return records.per_subject(name, lambda rows: clock.elapsed(rows, name), is_time=True)
        except InputError as error:
            if records.options.time_varying:
                raise
            message = f"{error} Until then {name!r} is not used, so give a landmark."
            warnings.warn(message, DataWarning, stacklevel=3)
    return np.full(len(records.ids), np.nan if name else 0.0)


def _require(name: str | None, ids: Ids, lacking: Mask) -> None:
    if lacking.any():
        raise InputError(
            f"{name!r} is missing for subject {listing(ids[lacking][:6], 5)}, and a forecast needs "
            "it. Fill it in, or take the subject out."
        )
