"""The tables of visits, of subjects and of episodes, joined by id and filtered."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Ids, Indices, Mask
from torchfjm.data.cells.labels import listing, point_to, to_text
from torchfjm.data.cells.numbers import decimal_mark, to_numbers
from torchfjm.data.exclusions import Ledger
from torchfjm.data.formats.files import Data, read_table
from torchfjm.data.formats.header import Request, absent_column
from torchfjm.data.formats.table import Table
from torchfjm.data.ids import index_subjects
from torchfjm.data.options import EPISODE_COLUMNS, DataOptions, Value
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


class Tables(NamedTuple):
    """The frames or files that describe some subjects."""

    visits: Data
    subjects: Data | None = None
    transitions: Data | None = None
    recurrences: Data | None = None

    @property
    def episodes_key(self) -> str | None:
        """Which table of episodes is given, if any."""
        given = [key for key in EPISODE_COLUMNS if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError("data.transitions and data.recurrences are both given. Keep one.")
        return given[0] if given else None


@dataclass(frozen=True)
class Records:
    """All that the user's tables say, with the ledger of what has been left out so far."""

    options: DataOptions
    parts: list[Rows]
    """The visits, then any table of subjects, then any of their columns that only episodes have."""
    ledger: Ledger
    episodes: Rows | None = None
    episodes_key: str | None = None

    @property
    def episode_columns(self) -> dict[str, str]:
        return _episode_columns(self.options, self.episodes_key)

    @property
    def ids(self) -> Ids:
        return self.ledger.ids

    @property
    def visits(self) -> Rows:
        return self.parts[0]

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

        With `is_time`, values that differ only by rounding are one.
        """
        parts = self.having(name)
        values = np.concatenate([read(rows) for rows in parts])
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
                f"holds one value a subject, such as the value at baseline.{self._offer(name)}"
            )
        return result

    def _offer(self, name: str) -> str:
        options = self.options
        fixed = [options.origin, options.entry, *options.time_varying]
        if name in fixed or name not in options.covariates:
            return ""
        where = "" if name in self.visits.table else "give it on rows of the visits, and "
        return f" If it does change in time, {where}fit the model with it in data.time_varying."


def read_records(options: DataOptions, given: Tables, follow_up: bool) -> Records:
    """Read, join and filter the tables. Without `follow_up`, the event's columns are not read."""
    tables, episodes = _read_tables(options, given, follow_up)
    return replace(_join(options, tables, not follow_up, episodes), episodes_key=given.episodes_key)


def read_future_records(options: DataOptions, future: Data) -> Records:
    """Read a table of covariates by subject and time, which needs no outcomes."""
    required = [options.id, options.time, *options.where, *filter(None, [options.origin])]
    request = Request(required, options.covariates, options.sheet, encoding=options.encoding)
    table = read_table(future, request, "future covariates")
    if not any(name in table for name in options.time_varying):
        raise InputError(
            f"There is no time-varying covariate in {table.name}. Add a column for one or more of "
            f"{listing(options.time_varying)}."
        )
    return _join(options, [_with_decimal_mark(table, options)], strict=True)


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
    for name, values in options.where.items():
        parts = _filter(parts, name, values, ledger)
    return Records(options, parts, ledger, periods)


def _read_tables(
    options: DataOptions, given: Tables, follow_up: bool
) -> tuple[list[Table], Table | None]:
    """The tables that describe visits and subjects, and that of the episodes."""
    by_visit = [options.id, options.time, *options.measurement_columns]
    by_subject = [*options.baseline_columns, *options.where, *filter(None, [options.origin])]
    if follow_up:
        by_visit += filter(None, [options.diagnosis])
        by_subject += filter(
            None, [options.duration, options.event, options.event_after, options.entry]
        )

    # New subjects need no entry, but it says by when a time-varying covariate must be known.
    wanted = [*by_subject, *filter(None, [options.entry if options.time_varying else None])]
    optional = [*wanted, *filter(None, [None if follow_up else options.diagnosis])]
    request = Request(by_visit, optional, options.sheet, encoding=options.encoding)
    tables = [read_table(given.visits, request, "visits")]
    if given.subjects is not None:
        request = Request(
            [options.id],
            wanted,
            options.subjects_sheet,
            "data.subjects_sheet",
            options.encoding,
        )
        tables.append(read_table(given.subjects, request, "subjects"))
    episodes = None
    if key := given.episodes_key:
        own = list(_episode_columns(options, key).values())
        # mstate copies the covariates there. A name that the other tables have means their column.
        lacking = [x for x in by_subject if x not in own and not any(x in t for t in tables)]
        sheet = options.episodes_sheet, "data.episodes_sheet"
        request = Request([options.id, *own], lacking, *sheet, options.encoding)
        episodes = _with_decimal_mark(read_table(getattr(given, key), request, key), options, own)
        if any(name in episodes for name in lacking):
            tables.append(replace(episodes, frame=episodes.frame.drop(columns=own)))
    for name in by_subject:
        if not any(name in table for table in tables):
            choices = [cell for table in tables for cell in table.header]
            raise absent_column(name, [table.name for table in tables], choices, options.columns)
    return [_with_decimal_mark(table, options) for table in tables], episodes


def _episode_columns(options: DataOptions, key: str | None) -> dict[str, str]:
    renamed = {str(role): name for role, name in options.episode_columns.items()}
    return {role: renamed.get(role, x) for role, x in EPISODE_COLUMNS.get(key or "", {}).items()}


def _with_decimal_mark(table: Table, options: DataOptions, more: Sequence[str] = ()) -> Table:
    """One mark holds for a whole table, so a plain column can settle an ambiguous one."""
    labels = [options.id, options.outcome_name, options.strata, *options.categorical]
    labels += options.levels
    columns = [
        table[name] for name in (*options.columns, *more) if name in table and name not in labels
    ]
    return replace(table, decimal=options.decimal or decimal_mark(columns, table.decimal))


def _identified(rows: Rows, ledger: Ledger, strict: bool) -> Rows:
    """The rows that have an id. Blank rows go unremarked; others count, or are an error."""
    anonymous = rows.subject < 0
    if not anonymous.any():
        return rows
    frame = rows.table.frame[anonymous]
    filled = np.any([to_text(frame[name]).notna() for name in frame], axis=0)
    if strict and filled.any():
        place = f"{frame.index.name} {frame.index[filled.argmax()]}"
        raise InputError(f"A row has no id ({place}). Fill it in, or delete the row.")
    ledger.note_rows(rows.subject[anonymous][filled], "no id", "the row is left out")
    return rows.take(~anonymous)


def _filter(parts: list[Rows], name: str, values: list[Value], ledger: Ledger) -> list[Rows]:
    """Keep the rows that pass, and the subjects who have such a row."""
    reason = f"{name} is not among the values in data.where"
    # A column that both tables have is the subjects' own, and holds for those with no visit too.
    decisive = [rows for rows in parts if name in rows.table][-1]
    passes = []
    for rows in parts:
        passed = np.ones(len(rows.table), dtype=bool)
        if name in rows.table:
            passed = rows.table.holds(name, values)
            if not passed.any():
                raise InputError(
                    f"No row passes data.where: {name!r} is never {listing(values)}. Choose from "
                    f"its values: {listing(sorted(rows.table.labels(name).categories))}."
                )
        if rows is decisive:
            n_passed = np.bincount(rows.subject[passed], minlength=len(ledger.ids))
            ledger.drop_subjects(n_passed == 0, parts[0].subject, reason)
        passes.append(passed)
    kept = []
    for rows, passed in zip(parts, passes, strict=True):
        still_in = ledger.kept[rows.subject]
        ledger.note_rows(rows.subject[still_in & ~passed], reason, "the row is left out")
        kept.append(rows.take(still_in & passed))
    return kept


def _cell(parts: Sequence[Rows], name: str, row: int) -> str:
    """Point to a row of the tables laid end to end."""
    first = parts[0].table[name]
    return point_to(first, row) if row < len(first) else _cell(parts[1:], name, row - len(first))
