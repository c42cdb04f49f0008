"""Which tables describe some subjects, and which columns are read from each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from torchfjm.data.formats.files import Data, read_table
from torchfjm.data.formats.header import Request, absent_column
from torchfjm.data.formats.table import Table
from torchfjm.data.layouts.stacked import read_stacked
from torchfjm.data.layouts.visit_labels import with_visit_times
from torchfjm.data.layouts.wide import read_wide
from torchfjm.data.options import EPISODE_COLUMNS, DataOptions, table_and_column
from torchfjm.errors import InputError

LATEST_ELAPSED = 7305
"""More days than this are taken as a date. It is 1980 in Stata, and 20 years of follow-up."""


class Tables(NamedTuple):
    """The frames or files that describe some subjects."""

    visits: Data | Sequence[Data] | Mapping[str, Data]
    """One table, a list of tables to stack, or a mapping with a table for each outcome."""
    subjects: Data | None = None
    transitions: Data | None = None
    recurrences: Data | None = None
    baseline: Data | None = None

    @property
    def episodes_key(self) -> str | None:
        """Which table of episodes is given, if any."""
        given = [key for key in EPISODE_COLUMNS if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError("data.transitions and data.recurrences are both given. Keep one.")
        return given[0] if given else None


def read_tables(
    options: DataOptions, given: Tables, follow_up: bool
) -> tuple[list[Table], Table | None]:
    """The visits and then the tables with a row a subject; and the table of the episodes."""
    by_visit = [options.id, options.time, *options.measurement_columns, *options.visit_covariates]
    by_subject = [*options.baseline_columns, *options.where, *filter(None, [options.origin])]
    if follow_up:
        by_visit += filter(None, [options.diagnosis])
        ends = list(filter(None, [options.duration, options.event]))
        by_visit += ends * options.start_stop
        by_subject += filter(
            None,
            [*ends, *options.illness.values(), options.event_after, options.entry, options.weights],
        )

    # New subjects need no entry, but it says until when they are known to be event-free.
    wanted = [*by_subject, *filter(None, [options.entry, *options.illness.values()])]
    optional = [*wanted, *filter(None, [None if follow_up else options.diagnosis])]
    tables = _read_visits(options, given.visits, request_for(options, "visits", by_visit, optional))
    # The time and the values of a long table belong to the visits, whatever else has their names.
    wanted = [name for name in wanted if name not in (options.time, options.outcome_value)]
    for role in ("subjects", "baseline"):
        if (data := getattr(given, role)) is not None:
            table = read_table(data, request_for(options, role, [options.id], wanted), role)
            tables.append(table.with_decimal_mark(options))
    episodes = None
    if key := given.episodes_key:
        own = list(options.columns_of_episodes(key).values())
        # mstate copies the covariates there. A name that the other tables have means their column.
        lacking = [x for x in by_subject if x not in own and not any(x in t for t in tables)]
        request = request_for(options, "episodes", [options.id, *own], lacking)
        episodes = read_table(getattr(given, key), request, key).with_decimal_mark(options, own)
        if any(name in episodes for name in lacking):
            tables.append(replace(episodes, frame=episodes.frame.drop(columns=own)))
    for name in by_subject:
        is_end = name in (options.duration, options.event) and episodes and name in episodes
        if not (is_end or any(name in table for table in tables)):
            raise _absent(name, tables, options)
    return _with_implied_counts(tables, options), episodes


def request_for(
    options: DataOptions, role: str, required: Sequence[str], optional: Sequence[str]
) -> Request:
    """The request for the table whose `role` is visits, subjects, baseline or episodes."""
    key = "sheet" if role == "visits" else f"{role}_sheet"
    split = {name: table_and_column(name) for name in (*required, *optional)}
    aliases = {name: column for name, (table, column) in split.items() if table == role}
    sheet = getattr(options, key)
    keep_na = "NA" in chain(*options.levels.values(), *options.where.values())
    return Request(
        required, optional, sheet, f"data.{key}", options.encoding, aliases, keep_na=keep_na
    )


def _read_visits(
    options: DataOptions, data: Data | Sequence[Data] | Mapping[str, Data], request: Request
) -> list[Table]:
    """The table of visits, and for a wide one also its columns that describe the subject."""
    if isinstance(data, list | tuple | dict):
        tables = [read_stacked(data, request, options)]
    elif options.wide:
        tables = read_wide(data, request, options)  # type: ignore[arg-type]
    else:
        tables = [read_table(data, request, "visits")]  # type: ignore[arg-type]
    tables[0] = with_visit_times(tables[0], options)
    return [table.with_decimal_mark(options) for table in tables]


def _with_implied_counts(tables: list[Table], options: DataOptions) -> list[Table]:
    """The tables, with corrections to which columns of numbers are dates.

    Stata gives a new column no format, and an elapsed time can inherit the format of a date.
    So plain numbers that lie beyond an origin which is a count of days are dates too, and "dates"
    that start at the epoch and have no origin are not.
    """
    origin = next((x for x in tables if options.origin in x.counts), None)
    found = []
    for table in tables:
        counts = dict(table.counts)
        for name in options.clock_columns:
            if name not in table or table[name].dtype.kind not in "fi":
                continue
            if origin and options.origin and name not in counts:
                if table[name].median() >= origin[options.origin].min() > LATEST_ELAPSED:
                    counts[name] = origin.counts[options.origin]
            elif (
                not options.origin
                and options.time in table.counts
                and abs(table[options.time].min()) < 366
            ):
                counts.pop(name, None)
        found.append(replace(table, counts=counts))
    return found


def _absent(name: str, tables: list[Table], options: DataOptions) -> InputError:
    role, column = table_and_column(name)
    if role and not (tables := [table for table in tables if table.role == role]):
        return InputError(f"{name!r} is a column of data.{role}, which is not given. Give it.")
    choices, names = [x for table in tables for x in table.header], [x.name for x in tables]
    return absent_column(column, list(dict.fromkeys(names)), choices, options.columns)
