"""Read the requested columns from a frame, or from a file of any supported kind."""

import os
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path, PurePosixPath
from stat import S_ISREG
from tempfile import TemporaryDirectory
from typing import Any, Protocol

import pandas as pd
import pyarrow as pa

from torchfjm.data.formats import r_data, statistical
from torchfjm.data.formats.delimited import read_delimited
from torchfjm.data.formats.frames import by_columns, read_frame
from torchfjm.data.formats.header import Request, choose_part
from torchfjm.data.formats.table import Table
from torchfjm.data.formats.workbook import read_workbook
from torchfjm.errors import InputError


class Frame(Protocol):
    """A table of polars, Arrow, or another library that narwhals knows."""

    @property
    def columns(self) -> Any: ...


Data = pd.DataFrame | Frame | str | PathLike[str]
Reader = Callable[[Path, Request], Table]


def read_table(data: Data, request: Request, role: str) -> Table:
    """The requested columns of `data`. `role` is what it holds, such as visits."""
    if not isinstance(data, str | PathLike):
        return replace(read_frame(data, request, role), role=role)
    path = Path(data).expanduser()
    _check_readable(path, role)
    return replace(_read_file(path, request), role=role)


def _read_file(path: Path, request: Request) -> Table:
    with _reporting_damage(path, "a zip file or a workbook"):
        kind, read = _reader_for(path)
    with _reporting_damage(path, kind):
        return read(path, request)


def _check_readable(path: Path, role: str) -> None:
    """Refuse a file that cannot be opened, before a format's library can report it as damaged."""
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


def _reader_for(path: Path) -> tuple[str, Reader]:
    """What kind of file it is, and how to read that."""
    if path.suffix.lower() in statistical.READERS:
        return "a SAS, SPSS or Stata file", statistical.read_statistical
    if path.suffix.lower() in r_data.SUFFIXES:
        return "an R file", r_data.read_r_data
    with path.open("rb") as file:
        signature = file.read(6)
    # By content, since many a database names its tab-separated export .xls.
    if signature.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = {name.lower().replace("\\", "/") for name in archive.namelist()}
        if "xl/workbook.xml" in names:
            return "a workbook", partial(read_workbook, engine="openpyxl")
        is_workbook = names & {"xl/workbook.bin", "content.xml"}
        return ("a workbook", read_workbook) if is_workbook else ("a zip file", _read_archive)
    if signature.startswith(b"\xd0\xcf\x11\xe0"):
        return "a workbook", read_workbook
    if signature.startswith(b"PAR1"):
        return "Parquet", _read_parquet
    return ("Feather", _read_feather) if signature == b"ARROW1" else ("text", read_delimited)


@contextmanager
def _reporting_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each format's library has errors of its own for a damaged file
        cause = " ".join(str(error).split())[:120].rstrip(".")
        raise InputError(
            f"{path.name} cannot be read as {kind} ({cause}). It may be cut short, protected by a "
            "password, or of another kind than its name says. Check that the program that wrote "
            "it can open it."
        ) from error


def _read_parquet(path: Path, request: Request) -> Table:
    import pyarrow.parquet as parquet

    def load(columns: list[str]) -> Any:
        return parquet.read_table(path, columns=columns).to_pandas(ignore_metadata=True)

    return by_columns(parquet.read_schema(path).names, load, request, path.name)


def _read_feather(path: Path, request: Request) -> Table:
    with pa.OSFile(str(path)) as file:
        table = pa.ipc.open_file(file).read_all()

    def load(columns: list[str]) -> Any:
        return table.select(columns).to_pandas(ignore_metadata=True)

    return by_columns(table.column_names, load, request, path.name)


def _read_archive(path: Path, request: Request) -> Table:
    """Read the one file in a zip archive that has the columns, which may be of any kind."""
    with zipfile.ZipFile(path) as archive, TemporaryDirectory() as folder:
        members = [
            name
            for name in archive.namelist()
            if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
        ]
        if not members:
            raise InputError(f"{path.name} holds no file. Check the export.")

        def read(name: str, wanted: Request) -> Table:
            unpacked = Path(folder, Path(PurePosixPath(name).name).name)
            with archive.open(name) as packed, unpacked.open("wb") as file:
                shutil.copyfileobj(packed, file)
            return _read_file(unpacked, wanted)

        def merit(name: str) -> int:
            try:
                table = read(name, replace(request, required=(), optional=request.names))
            except InputError:
                return -1
            # Any file with all that is required is a rival, whatever else it lacks.
            has_all = len(request.required) > 1 and all(x in table for x in request.required)
            return len(request.names) if has_all else request.score(table.header)[0]

        if len(members) == 1 and request.sheet not in members:
            return read(members[0], request)
        chosen = choose_part(members, merit, request, path.name, "file")
        return read(chosen, replace(request, sheet=None))
