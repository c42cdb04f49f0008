"""The tables of visits, of subjects and of episodes, joined by id and filtered."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchfjm.data.arrays import Floats, Ids, Indices, Mask
from torchfjm.data.by_subject import earliest
from torchfjm.data.cells.labels import listing, place_of, point_to, to_text
from torchfjm.data.cells.numbers import to_numbers
from torchfjm.data.formats.files import Data, read_table
from torchfjm.data.formats.table import Table
from torchfjm.data.layouts.visit_labels import UNUSED, with_visit_times
from torchfjm.data.options import DataOptions, Value, table_and_column
from torchfjm.data.reading.exclusions import Ledger
from torchfjm.data.reading.ids import index_subjects
from torchfjm.data.reading.tables import Tables, read_tables, request_for
from torchfjm.data.ties import distinct
from torchfjm.errors import InputError
from torchfjm.times import same, tolerance


@dataclass(frozen=True)
class Rows:
    """A table, and the subject of each of its rows."""

    table: Table
    subject: Indices

    def take(self, rows: Mask) -> "Rows":
        return Rows(self.table.take(rows), self.subject[rows])


@dataclass(frozen=True)
class Records:
    """All that the user's tables say, with the ledger of what has been left out so far."""

    options: DataOptions
    parts: list[Rows]
    """The visits, then the tables of subjects, then any columns that only the episodes have."""
    ledger: Ledger
    episodes: Rows | None = None
    episodes_key: str | None = None
    n_thinned: int = 0
    """The number of subjects who are still in, but lost rows of their visits to a filter."""
    doubts: list[str] = field(default_factory=list)
    """What the reading has found doubtful so far, as warnings."""

    @property
    def episode_columns(self) -> dict[str, str]:
        return self.options.columns_of_episodes(self.episodes_key)

    @property
    def ids(self) -> Ids:
        return self.ledger.ids

    @property
    def visits(self) -> Rows:
        return self.parts[0]

    @cached_property
    def is_later_visit(self) -> Mask:
        """(row) Whether a row is after its subject's first dated visit, or has no time itself."""
        (table, subject), name = (self.visits.table, self.visits.subject), self.options.time
        time = table.moments(name, self.options, table.holds_dates(name, self.options))
        first = earliest(subject, time, len(self.ids))
        return ~(time <= first[subject]) & ~np.isnan(first[subject])

    def having(self, name: str) -> list[Rows]:
        return [rows for rows in self.parts if name in rows.table]

    def numbers(self, table: Table, name: str, remedy: str | None = None) -> Floats:
        return to_numbers(table[name], table.decimal, self.options.missing_codes(name), remedy)

    def drop_subjects(self, unusable: Mask, reason: str) -> None:
        self.ledger.drop_subjects(unusable, self.visits.subject, reason)

    def per_subject(
        self, name: str, read: Callable[[Rows], Floats], is_time: bool = False
    ) -> Floats:
        """Each subject's one value of a column, from whichever of their rows give it.

        For a column in `data.first_visit`, or the time itself, later visits are not read. With
        `is_time`, values that differ only by rounding are one.
        """
        parts = self.having(name)
        values = np.concatenate([read(rows) for rows in parts])
        if name in self.visits.table and name in (*self.options.first_visit, self.options.time):
            values[: len(self.visits.table)][self.is_later_visit] = np.nan
        subject = np.concatenate([rows.subject for rows in parts])
        known = ~np.isnan(values)
        result = np.full(len(self.ids), np.nan)
        result[subject[known]] = values[known]
        differs, within = known & (values != result[subject]), 0.0
        if is_time and differs.any():
            within = tolerance(distinct(values))
            np.fmin.at(result, subject, values)  # so that the order of the rows cannot matter
            differs &= ~same(values, result[subject], within)
        if differs.any():
            at = int(differs.argmax())
            others = known & (subject == subject[at]) & ~same(values, values[at], within)
            other = int(others.argmax())
            first, second = (_cell(parts, name, row) for row in sorted((at, other)))
            raise InputError(
                f"Subject {self.ids[subject[at]]} has two values of {name!r}: {first} and "
                f"{second}. A subject has only one: correct the rows, or use a column that "
                f"holds one value a subject, such as the value at baseline."
                + self._offer(name, parts)
            )
        return result

    def _offer(self, name: str, parts: list[Rows]) -> str:
        """The remedies that may apply when a subject has two values of the column `name`."""
        options, offers = self.options, []
        if len(parts) > 1 and (role := parts[-1].table.role) in ("subjects", "baseline"):
            offers.append(f"If the tables mean different things by it, write {role}.{name}.")
        if any(len(x.subject) > len(set(x.subject)) for x in parts if x is not self.visits):
            offers.append("If a table has rows for several endpoints, choose one in data.where.")
        elif name in (options.duration, options.event) and name in self.visits.table:
            offers.append("If each row has its own start and stop, set data.start_stop: true.")
        if name in self.visits.table and name not in (options.duration, options.event):
            offers.append("To take its value at the first visit, list it in data.first_visit.")
        fixed = [options.origin, options.entry, *options.time_varying]
        if name in options.covariates and name not in fixed:
            where = "" if name in self.visits.table else "give it on rows of the visits, and "
            offers.append(
                f"If it does change in time, {where}fit the model with it in data.time_varying."
            )
            offers.append(
                "If it affects only that visit's measurements, use data.visit_covariates."
            )
        return "".join(f" {offer}" for offer in offers)


def read_records(options: DataOptions, given: Tables, follow_up: bool) -> Records:
    """Read, join and filter the tables. Without `follow_up`, the event's columns are not read."""
    tables, episodes = read_tables(options, given, follow_up)
    return replace(_join(options, tables, not follow_up, episodes), episodes_key=given.episodes_key)


def read_future_records(options: DataOptions, future: Data) -> Records:
    """Read a table of covariates by subject and time, which needs no outcomes."""
    required = [options.id, options.time, *options.where, *filter(None, [options.origin])]
    if options.origin in (options.time, *options.first_visit):
        raise InputError(
            f"The origin is {options.origin!r} at the first visit, which a future path does not "
            "show. Fit the model with a column that has the origin on every row."
        )
    optional = [name for name in options.covariates if name not in options.first_visit]
    request = request_for(options, "visits", required, optional)
    table = with_visit_times(read_table(future, request, "future covariates"), options)
    if not any(name in table for name in options.time_varying):
        raise InputError(
            f"There is no time-varying covariate in {table.name}. Add a column for one or more of "
            f"{listing(options.time_varying)}."
        )
    return _join(options, [table.with_decimal_mark(options)], strict=True)


def _join(
    options: DataOptions, tables: list[Table], strict: bool, episodes: Table | None = None
) -> Records:
    every = tables if episodes is None else [*tables, episodes]
    ids, positions = index_subjects(every, options.id)
    if not len(ids):
        raise InputError(f"There are no rows with an id in {tables[0].name}. Check the export.")
    ledger = Ledger(ids)
    parts = [
        _identified(Rows(table, subject), ledger, strict or table is episodes)
        for table, subject in zip(every, positions, strict=True)
    ]
    periods = None if episodes is None else parts.pop()
    had = np.bincount(parts[0].subject, minlength=len(ids))
    for name, values in options.where.items():
        parts = _filter(parts, name, values, ledger)
    if UNUSED in parts[0].table:
        unused = parts[0].table[UNUSED].to_numpy(bool)
        reason = "a visit with no time in data.visit_times"
        ledger.note_rows(parts[0].subject[unused], reason, "the row is left out")
        parts[0] = parts[0].take(~unused)
    thinned = ledger.kept & (np.bincount(parts[0].subject, minlength=len(ids)) < had)
    return Records(options, parts, ledger, periods, n_thinned=int(thinned.sum()))


def _identified(rows: Rows, ledger: Ledger, strict: bool) -> Rows:
    """The rows that have an id. Blank rows go unremarked; others count, or are an error."""
    anonymous = rows.subject < 0
    if not anonymous.any():
        return rows
    frame = rows.table.frame[anonymous]
    filled = np.any([to_text(frame[name]).notna() for name in frame if name != UNUSED], axis=0)
    if strict and filled.any():
        place = place_of(frame.index, filled.argmax())
        raise InputError(f"A row has no id ({place}). Fill it in, or delete the row.")
    ledger.note_rows(rows.subject[anonymous][filled], "no id", "the row is left out")
    return rows.take(~anonymous)


def _filter(parts: list[Rows], name: str, values: list[Value | None], ledger: Ledger) -> list[Rows]:
    """Keep the rows that pass, and the subjects who have such a row."""
    reason = f"{name} is not among the values in data.where"
    # A column that both tables have is the subjects' own, and holds for those with no visit too.
    decisive = [rows for rows in parts if name in rows.table][-1]
    # A filter that names the visits leaves a subject whom another table describes.
    of_rows = table_and_column(name)[0] == "visits" and len(parts) > 1
    passes = []
    for rows in parts:
        passed = np.ones(len(rows.table), dtype=bool)
        if name in rows.table:
            passed = rows.table.holds(name, values)
            if not passed.any():
                wanted = listing("blank" if value is None else value for value in values)
                raise InputError(
                    f"No row passes data.where: {name!r} is never {wanted}. Choose from "
                    f"its values: {listing(sorted(rows.table.labels(name).categories))}, or null "
                    "for a blank cell."
                )
        if rows is decisive and not of_rows:
            absent = np.bincount(rows.subject, minlength=len(ledger.ids)) == 0
            ledger.drop_subjects(absent, parts[0].subject, f"no row in {_key_of(rows.table)}")
            n_passed = np.bincount(rows.subject[passed], minlength=len(ledger.ids))
            ledger.drop_subjects(n_passed == 0, parts[0].subject, reason)
        passes.append(passed)
    kept = []
    for rows, passed in zip(parts, passes, strict=True):
        still_in = ledger.kept[rows.subject]
        ledger.note_rows(rows.subject[still_in & ~passed], reason, "the row is left out")
        kept.append(rows.take(still_in & passed))
    return kept


def _key_of(table: Table) -> str:
    return "the visits" if table.role == "visits" else f"data.{table.role}"


def _cell(parts: Sequence[Rows], name: str, row: int) -> str:
    """Point to a row of the tables laid end to end."""
    first = parts[0].table[name]
    return point_to(first, row) if row < len(first) else _cell(parts[1:], name, row - len(first))
