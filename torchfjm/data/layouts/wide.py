"""One row a subject, with a column for each marker at each visit, such as `mmse_12`."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from torchfjm.data.cells.dates import Count
from torchfjm.data.cells.labels import listing, to_text
from torchfjm.data.formats.files import Data, read_table
from torchfjm.data.formats.header import Request, absent_column, loose
from torchfjm.data.formats.table import Table
from torchfjm.data.layouts.visit_labels import time_of
from torchfjm.data.options import DataOptions
from torchfjm.errors import DataWarning, InputError


class _Headings:
    """Splits a heading into the name of something that is recorded at each visit, and the visit."""

    def __init__(self, options: DataOptions) -> None:
        repeated = [options.time, *options.outcomes, *options.time_varying, *options.first_visit]
        repeated += options.visit_covariates
        self.names = sorted({*repeated, *filter(None, [options.diagnosis])}, key=len, reverse=True)
        form = r"{name}(?:[_. ]|(?=\d)){visit}"
        if isinstance(options.wide, str):
            form = re.escape(options.wide).replace(r"\{", "{").replace(r"\}", "}")
        form = form.replace("{visit}", "(?P<visit>.+)")
        self.others = set(map(loose, options.columns)) - set(map(loose, self.names))
        self.outcomes = {loose(name): name for name in options.outcomes}
        self.patterns = [
            re.compile(form.replace("{name}", re.escape(name)), re.IGNORECASE)
            for name in self.names
        ]

    def split(self, heading: str) -> tuple[str, str] | None:
        if loose(heading) in self.outcomes:
            return self.outcomes[loose(heading)], ""
        if loose(heading) in self.others:  # a column that a key names is never a visit
            return None
        for name, pattern in zip(self.names, self.patterns, strict=True):
            if found := pattern.fullmatch(heading):
                return name, found["visit"].lower()
        return None


def read_wide(data: Data, request: Request, options: DataOptions) -> list[Table]:
    """A table of visits, and one of the subjects. A table with a row a visit is left as it is."""
    headings = _Headings(options)
    wanted = replace(request, required=[options.id], optional=request.names, also=headings.split)
    table = read_table(data, wanted, "visits")
    if all(name in table for name in request.required):
        return [table]
    visits = _columns_by_visit(table, headings, options)
    found = {name for columns in visits.values() for name in columns}
    for name in request.required:
        if name not in (*found, options.id, options.time):
            example = options.wide if isinstance(options.wide, str) else "{name}_{visit}"
            heading = example.replace("{name}", name).replace("{visit}", "<visit>")
            raise absent_column(heading, [table.name], table.header, request.names)

    _doubt_strays(table, visits, options)
    frames = []
    for visit, columns in visits.items():
        cells = {name: table[column] for name, column in columns.items()}
        attended = np.any([to_text(x).notna() for x in cells.values()], axis=0)
        times = {} if options.time in found else {options.time: time_of(visit, options)}
        frames.append(pd.DataFrame({options.id: table[options.id], **times, **cells})[attended])
    source = {name: column for columns in visits.values() for name, column in columns.items()}
    long = replace(
        table,
        frame=pd.concat(frames),
        value_labels={
            x: table.value_labels[y] for x, y in source.items() if y in table.value_labels
        },
        counts=_counts(table, visits),
        is_timed=True,
    )
    own = [name for name in request.names if name in table and name not in found]
    return [long, replace(table, frame=table.frame[own])]


def _columns_by_visit(
    table: Table, headings: _Headings, options: DataOptions
) -> dict[str, dict[str, str]]:
    """For each visit that is used, the column of each name."""
    parts = {x: found for x in table.frame.columns if (found := headings.split(x))}
    parts = _joined_alike(parts, options) if options.wide is True else parts
    # A heading such as time_to_event is not the time of a visit.
    measured = {visit for name, visit in parts.values() if name != options.time}
    timed = {visit for name, visit in parts.values() if name == options.time} & measured
    visits: dict[str, dict[str, str]] = {}
    for column, (name, visit) in parts.items():
        time = time_of(visit, options)
        if visit not in measured or (time is not None and np.isnan(time)):
            continue
        if visit in timed if timed else time is not None:
            other = visits.setdefault(visit, {}).setdefault(name, column)
            if loose(other) != loose(column):
                raise InputError(
                    f"{other!r} and {column!r} are both {name!r} at the visit {visit!r}. Keep one."
                )
        else:
            lack = f"no column of {options.time!r}" if timed else "no time"
            known = f" Those with one are {listing(sorted(timed))}." if timed else ""
            raise InputError(
                f"The column {column!r} of {table.name} seems to be {name!r} at the visit "
                f"{visit!r}, which has {lack}.{known} List {visit!r} in data.visit_times, with "
                f"{'' if timed else 'its time, or with '}null to ignore it."
            )
    return visits


def _joined_alike(
    parts: dict[str, tuple[str, str]], options: DataOptions
) -> dict[str, tuple[str, str]]:
    """Warn of a heading whose name and visit are joined otherwise than most, as `cd45` is among
    `cd4_0` and `cd4_6`. One whose name runs on into the digits of its visit is not read."""
    joins = {x: x[len(name) : -len(visit)] for x, (name, visit) in parts.items() if visit}
    kept = dict(parts)
    for heading, join in joins.items():
        name, visit = parts[heading]
        others = [x for other, x in joins.items() if parts[other][0] == name]
        usual = max(sorted(set(others), reverse=True), key=others.count)
        runs_on = not join and name[-1].isdigit()
        if (
            join != usual
            and (runs_on or time_of(visit, options) is not None)
            and visit not in options.visit_times
        ):
            warnings.warn(
                f"{heading!r} is written unlike the other headings of {name!r}, and was "
                f"{'not ' * runs_on}read as its visit {visit!r}. If that is wrong, rename it. "
                f'To read only the others, set data.wide: "{{name}}{usual}{{visit}}".',
                DataWarning,
                stacklevel=2,
            )
            if runs_on:
                del kept[heading]
    return kept


def _doubt_strays(table: Table, visits: dict[str, dict[str, str]], options: DataOptions) -> None:
    """Warn of a column that is named after an outcome, in a form that is not read as a visit."""
    used = [*options.columns, *(x for columns in visits.values() for x in columns.values())]
    known, headings = {*map(loose, [*used, *options.visit_times])}, _Headings(options)
    words = "|".join(re.escape(loose(name)) for name in options.outcomes)
    form = rf"(.*[^a-z])?({words})([^a-z].*|bl|base.*|[a-z]\d+)?"
    strays = [
        heading
        for heading in table.header
        if re.fullmatch(form, loose(heading))
        and loose(heading) not in known
        and not headings.split(heading.strip())
    ]
    # R renames a second mmse_12 to mmse_12.1.
    fractions = [visit for visit in visits if "." in visit]
    twins = [x for x in fractions if x.removesuffix(".1") in visits.keys() - {x}]
    if twins == fractions != [] and len(visits) > 2:
        message = (
            f"The visit {twins[0]!r} was read as a time. If it is a repeated heading, rename it."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    if strays:
        warnings.warn(
            f"{listing(strays)} in {table.name} is named after an outcome, but was not read as a "
            "visit. Rename it like the others, or list the heading in data.visit_times with null.",
            DataWarning,
            stacklevel=2,
        )


def _counts(table: Table, visits: dict[str, dict[str, str]]) -> dict[str, Count]:
    """How each name's dates are stored. All the columns of one name must store them alike."""
    kinds: dict[str, set[Count | None]] = {}
    for columns in visits.values():
        for name, column in columns.items():
            kinds.setdefault(name, set()).add(table.counts.get(column))
    for name in (name for name, found in kinds.items() if len(found) > 1):
        raise InputError(f"The columns of {name!r} have different formats. Give them all one.")
    return {name: kind for name, (kind,) in kinds.items() if kind}
