"""Tables that are already in memory: pandas, polars, Arrow, and what each file's reader makes."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from torchfjm.data.cells.labels import point_to
from torchfjm.data.formats.header import Request, locate
from torchfjm.data.formats.table import Table
from torchfjm.errors import InputError


def read_frame(data: Any, request: Request, role: str) -> Table:
    """The requested columns of a frame of any library. `role` names it in messages."""
    name = f"the frame of {role}"
    if isinstance(data, pd.DataFrame):
        in_index = [level for level in data.index.names if level and level not in data.columns]
        frame = data.reset_index(in_index) if in_index else data
        return select(frame, list(frame.columns), request, name, _positions(name, len(frame)))

    import narwhals.stable.v1 as narwhals

    other = narwhals.from_native(data, pass_through=True)
    if not isinstance(other, narwhals.DataFrame | narwhals.LazyFrame):
        raise InputError(
            f"The {role} must be a path, or a table of pandas, polars or Arrow, not "
            f"{type(data).__name__}."
        )

    def load(columns: list[str]) -> pd.DataFrame:
        chosen = other.select(columns)
        return (chosen.collect() if isinstance(chosen, narwhals.LazyFrame) else chosen).to_pandas()

    return by_columns(other.collect_schema().names(), load, request, name, _positions)


def numbered(name: str, count: int, first: int = 1) -> pd.Index:
    """The index of a file's rows."""
    return pd.RangeIndex(first, first + count, name=f"{name}, row")


def by_columns(
    header: list[str],
    load: Callable[[list[str]], pd.DataFrame],
    request: Request,
    name: str,
    rows: Callable[[str, int], pd.Index] = numbered,
) -> Table:
    """The requested columns of a source that can `load` those alone."""
    frame = load([header[at] for at in sorted(set(locate(header, request, name).values()))])
    table = select(frame, list(frame.columns), request, name, rows(name, len(frame)))
    return replace(table, header=header)


def select(
    frame: pd.DataFrame, header: Sequence[object], request: Request, name: str, rows: pd.Index
) -> Table:
    """The requested columns of a frame whose columns are headed `header`."""
    found = locate(header, request, name)
    columns = frame.iloc[:, list(found.values())].set_axis(list(found), axis=1).set_axis(rows)
    for column in found:
        _check_single_values(columns[column])
    return Table(name, columns, [str(cell) for cell in header])


def _positions(name: str, count: int) -> pd.Index:
    return pd.RangeIndex(count, name=f"{name}, position")


def _check_single_values(column: pd.Series) -> None:
    if column.dtype.kind != "O" or infer_dtype(column) in ("string", "categorical"):
        return
    for at, cell in enumerate(column):
        if not isinstance(cell, Hashable):
            raise InputError(
                f"The column {column.name!r} must hold one value a cell, but has "
                f"{point_to(column, at)}. Give each value a row or a column of its own."
            )
