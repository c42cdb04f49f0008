"""Visits that are spread over several tables, such as one for each marker."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchfjm.data.cells.labels import listing
from torchfjm.data.cells.numbers import with_points
from torchfjm.data.formats.files import Data, read_table
from torchfjm.data.formats.header import Request, absent_column
from torchfjm.data.formats.table import Table
from torchfjm.data.options import DataOptions
from torchfjm.data.reading.ids import index_subjects
from torchfjm.errors import DataWarning, InputError, suggest


def read_stacked(
    sources: Sequence[Data] | Mapping[str, Data], request: Request, options: DataOptions
) -> Table:
    """One table with the rows of all. A mapping gives each outcome a table of its own."""
    if options.wide or not sources or (isinstance(sources, Mapping) and options.outcome_name):
        raise InputError(
            "Several tables of visits cannot go with data.wide, nor one for each outcome with "
            "data.outcome_name. Give at least one table, with a row for each visit."
        )
    shared = [options.id, options.time]
    optional = [name for name in request.names if name not in shared]
    if isinstance(sources, Mapping):
        for name in sources.keys() - set(options.outcomes):
            raise InputError(
                f"data.path has a table for {name!r}, which is not in data.outcomes. "
                + suggest(name, options.outcomes)
            )
        others = [name for name in optional if name not in sources]
        tables = []
        for name, data in sources.items():
            aliases = {**request.aliases, name: options.value_column or name}
            wanted = replace(request, required=[*shared, name], optional=others, aliases=aliases)
            tables.append(read_table(data, wanted, name))
    else:
        each = replace(request, required=shared, optional=optional)
        tables = [read_table(data, each, f"visits {at}") for at, data in enumerate(sources, 1)]
    for name in request.required:
        if not any(name in table for table in tables):
            header = [cell for table in tables for cell in table.header]
            raise absent_column(name, [table.name for table in tables], header, request.names)
    for table in tables:
        if not any(name in table for name in request.required if name not in shared):
            name = options.measurement_columns[-1]
            raise absent_column(name, [table.name], table.header, request.names)
    _, subjects = index_subjects(tables, options.id)  # which refuses an id spelt in two ways
    for table, own in zip(tables, subjects, strict=True):
        lacking = [
            name for name in optional if name not in table and any(name in x for x in tables)
        ]
        elsewhere = np.concatenate([own[:0], *(x for x in subjects if x is not own)])
        if lacking and not isinstance(sources, Mapping) and not np.isin(own, elsewhere).any():
            warnings.warn(
                f"{table.name} has no column {listing(lacking)}, so that is missing for all its "
                "subjects. If it has another name there, rename it.",
                DataWarning,
                stacklevel=2,
            )
    for name in (x for x in options.where if 0 < sum(x in t for t in tables) < len(tables)):
        if None not in options.where[name]:
            raise InputError(
                f"data.where names {name!r}, which only some tables of visits have, so the others' "
                "rows would all be left out. To keep those, list null for it too."
            )
    return stack([table.with_decimal_mark(options) for table in tables], options)


def stack(tables: list[Table], options: DataOptions) -> Table:
    """The tables' rows end to end, with decimal points and with their dates read."""
    frames, labels = [], dict[str, Mapping[object, str]]()
    for table in tables:
        # Each table has its own order of the day and the month.
        dates = [x for x in options.clock_columns if x in table and table.holds_dates(x, options)]
        frame = table.frame.assign(
            **{
                x: pd.to_datetime(table.moments(x, options, True), unit="D").round("ms")
                for x in dates
            }
        )
        for name in table.number_columns(options) * (table.decimal == ","):
            frame[name] = with_points(frame[name])
        frames.append(frame)
        for name, names in table.value_labels.items():
            if labels.setdefault(name, names) != names:
                raise InputError(
                    f"{table.name} labels the codes of {name!r} otherwise than an earlier table "
                    "does. Give the column in only one of them."
                )
    frame = pd.concat(frames, keys=[table.frame.index.name for table in tables])
    name, header = " and ".join(x.name for x in tables), [x for t in tables for x in t.header]
    typed = all(table.typed for table in tables)
    whole = Table(name, frame, header, typed, ".", labels, role="visits", has_mark=True)
    return replace(whole, has_level_na={x for table in tables for x in table.has_level_na})
