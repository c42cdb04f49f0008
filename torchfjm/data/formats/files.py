"""Read the requested columns from a frame, or from a file of any supported kind."""

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from stat import S_ISREG

import pandas as pd
import pyarrow.parquet as pq
from pandas.api.types import infer_dtype

from torchfjm.data.cells.labels import point_to
from torchfjm.data.formats.delimited import read_delimited
from torchfjm.data.formats.header import HEADER_WITHIN, Request, find_header, locate
from torchfjm.data.formats.table import Table
from torchfjm.errors import InputError, suggest

Data = pd.DataFrame | str | PathLike[str]

_STATISTICAL = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
}


def read_table(data: Data, request: Request, role: str) -> Table:
    """The requested columns of `data`. `role` names a frame in messages."""
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, request, f"the frame of {role}")
    if not isinstance(data, str | PathLike):
        raise InputError(
            f"The {role} must be a pandas DataFrame or a path, not {type(data).__name__}."
        )
    path = Path(data).expanduser()
    _check_readable(path, role)
    with _reporting_damage(path):
        return _reader_for(path)(path, request)


def _check_readable(path: Path, role: str) -> None:
    """Each format's library has words of its own for a refusal, which would pass for damage."""
    try:
        if not S_ISREG(path.stat().st_mode):
            raise InputError(f"{path} is not a file. Correct the path to the {role}.")
        path.open("rb").close()
    except PermissionError:
        folders = reversed(path.absolute().parents)
        closed = next((folder for folder in folders if not os.access(folder, os.X_OK)), None)
        place = f"to enter the folder {closed}" if closed else "to read the file"
        raise InputError(
            f"The {role} in {path} cannot be read: you have no permission {place}. Ask its owner "
            "for access, close any program that has locked the file, or use a copy that you can "
            "read."
        ) from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist. Correct the path to the {role}.") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{error}. Correct the path to the {role}.") from None


def _reader_for(path: Path) -> Callable[[Path, Request], Table]:
    if path.suffix.lower() in _STATISTICAL:
        return _read_statistical
    with path.open("rb") as file:
        signature = file.read(4)
    # By content, since many a database names its tab-separated export .xls.
    if signature in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _read_workbook
    return _read_parquet if signature == b"PAR1" else read_delimited


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each format's library has errors of its own for a damaged file
        cause = " ".join(str(error).split())[:120].rstrip(".")
        raise InputError(
            f"{path.name} cannot be read ({cause}). Export it again, as CSV for instance."
        ) from error


def _from_frame(frame: pd.DataFrame, request: Request, name: str) -> Table:
    in_index = [level for level in frame.index.names if level and level not in frame.columns]
    if in_index:
        frame = frame.reset_index(in_index)
    positions = pd.RangeIndex(len(frame), name=f"{name}, position")
    return _select(frame, list(frame.columns), request, name, positions)


def _select(
    frame: pd.DataFrame, header: Sequence[object], request: Request, name: str, rows: pd.Index
) -> Table:
    found = locate(header, request, name)
    columns = frame.iloc[:, list(found.values())].set_axis(list(found), axis=1).set_axis(rows)
    for column in found:
        _check_single_values(columns[column])
    return Table(name, columns, [str(cell) for cell in header])


def _check_single_values(column: pd.Series) -> None:
    if column.dtype.kind != "O" or infer_dtype(column) in ("string", "categorical"):
        return
    for at, cell in enumerate(column):
        if not isinstance(cell, Hashable):
            raise InputError(
                f"The column {column.name!r} must hold one value a cell, but has "
                f"{point_to(column, at)}. Give each value a row or a column of its own."
            )


def _rows(name: str, count: int, first: int = 1) -> pd.Index:
    return pd.RangeIndex(first, first + count, name=f"{name}, row")


def _read_parquet(path: Path, request: Request) -> Table:
    header = pq.read_schema(path).names
    used = [header[at] for at in locate(header, request, path.name).values()]
    frame = pq.read_table(path, columns=used).to_pandas(ignore_metadata=True)
    table = _select(frame, used, request, path.name, _rows(path.name, len(frame)))
    return replace(table, header=header)


def _read_workbook(path: Path, request: Request) -> Table:
    with pd.ExcelFile(path) as workbook:
        sheet = _choose_sheet(workbook, request, path.name)
        cells = _cells(workbook, sheet)
    if cells.empty:
        raise InputError(f"The sheet {sheet!r} of {path.name} is empty. Check the export.")
    at = find_header(cells.head(HEADER_WITHIN).to_numpy().tolist(), request)
    body = cells.iloc[at + 1 :]
    rows = _rows(path.name, len(body), first=at + 2)
    table = _select(body, cells.iloc[at].tolist(), request, path.name, rows)
    return replace(table, frame=table.frame.mask(table.frame == "").infer_objects())


def _cells(workbook: pd.ExcelFile, sheet: str, nrows: int | None = None) -> pd.DataFrame:
    return pd.read_excel(workbook, sheet, header=None, dtype=object, na_filter=False, nrows=nrows)


def _choose_sheet(workbook: pd.ExcelFile, request: Request, name: str) -> str:
    sheets = [str(sheet) for sheet in workbook.sheet_names]
    if request.sheet in sheets:
        return request.sheet
    if request.sheet:
        raise InputError(f"{name} has no sheet {request.sheet!r}. {suggest(request.sheet, sheets)}")
    scores = {}
    for sheet in sheets:
        rows = _cells(workbook, sheet, HEADER_WITHIN).to_numpy().tolist()
        scores[sheet] = max((request.score(row)[0] for row in rows), default=0)
    best = [sheet for sheet in sheets if scores[sheet] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] >= len(request.required):
        raise InputError(
            f"The sheets {best[0]!r} and {best[1]!r} of {name} both have the columns. "
            f"Name one in {request.sheet_key}."
        )
    return best[0]


def _read_statistical(path: Path, request: Request) -> Table:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{path.name} is a SAS, SPSS or Stata file. To read it, run "
            "pip install pyreadstat (the stats extra), or export it as CSV."
        ) from None
    read = getattr(pyreadstat, _STATISTICAL[path.suffix.lower()])
    header = read(str(path), metadataonly=True)[1].column_names
    used = {name: header[at] for name, at in locate(header, request, path.name).items()}
    frame, metadata = read(str(path), usecols=list(used.values()))
    table = _select(frame, list(frame.columns), request, path.name, _rows(path.name, len(frame)))
    labels = metadata.variable_value_labels
    return replace(
        table,
        header=header,
        value_labels={name: labels[column] for name, column in used.items() if column in labels},
    )
