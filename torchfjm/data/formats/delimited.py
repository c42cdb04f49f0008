"""CSV and its relatives, in any usual encoding and with any usual separator."""

import codecs
import csv
import io
import re
import warnings
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from torchfjm.data.cells.labels import TEXT, matches, point_to
from torchfjm.data.formats.frames import numbered
from torchfjm.data.formats.header import HEADER_WITHIN, Request, find_header, locate
from torchfjm.data.formats.table import Table
from torchfjm.errors import DataWarning, InputError

_SEPARATORS = ",;\t| "
_HEAD = 1 << 22  # bytes in which to look for the header
_BYTE_ORDER_MARKS = {  # UTF-32's starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Header(NamedTuple):
    cells: list[str]
    separator: str
    row: int  # counted from 1, as in a spreadsheet
    end: int  # in bytes


def read_delimited(path: Path, request: Request) -> Table:
    """The requested columns, all as text: guessing their types here would turn 007 into 7."""
    with pa.input_stream(path) as stream:  # this also unpacks .gz and .bz2
        content, assumed_encoding = _to_utf8(stream.read(), request.encoding, path.name)
    header = _with_row_names(_find_header(content, request, path.name), content)
    found = locate(header.cells, request, path.name)
    positions = list(found.values())
    columns = _split_fast(content, header, positions, request.keep_na)
    if columns is None:
        columns = _split_carefully(content, header, positions, path.name)
    frame = columns.rename_columns(list(found)).to_pandas(types_mapper=lambda _: TEXT)
    frame.index = numbered(path.name, len(frame), first=header.row + 1)
    if assumed_encoding:
        warn_of_spelling(frame, assumed_encoding)
    # Other separators are the habit of countries where 1.234 is over a thousand.
    decimal = "." if header.separator == "," else None
    return Table(path.name, frame, header.cells, typed=False, decimal=decimal)


def _to_utf8(content: bytes, code_page: str | None, name: str) -> tuple[bytes, str | None]:
    """The content in UTF-8, and its encoding if that had to be assumed."""
    encoding = _wide_encoding(content)
    if encoding is None:
        content = content.removeprefix(codecs.BOM_UTF8)
        if content.isascii():
            return content, None
        with suppress(UnicodeDecodeError):
            content.decode()
            return content, None
        if code_page is None:
            assumed = _likelier_encoding(content)
            return content.decode(assumed, errors="replace").encode(), assumed
        encoding = code_page
    try:
        return content.decode(encoding).encode(), None
    except (UnicodeError, LookupError):
        raise InputError(
            f"{name} cannot be read as {encoding}. Save it as UTF-8, or correct data.encoding."
        ) from None


def _likelier_encoding(content: bytes) -> str:
    """UTF-8 with a stray byte or two, or else the commonest code page."""
    text = content.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return "utf-8" if 2 * text.count("\ufffd") < beyond_ascii else "cp1252"


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:200]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return None


def warn_of_spelling(frame: pd.DataFrame, assumed: str) -> None:
    """Warn of a label that the `assumed` encoding may have misread. Digits cannot be misread."""
    doubtful = ".*\ufffd.*" if assumed == "utf-8" else r".*[^\x00-\x7f].*"
    for name in frame:
        if (cells := matches(frame[name], doubtful)).any():
            warnings.warn(
                f"The file does not state its encoding, and was read as {assumed}. If "
                f"{point_to(frame[name], cells)} is misspelt, set data.encoding.",
                DataWarning,
                stacklevel=2,
            )
            return


def _find_header(content: bytes, request: Request, name: str) -> _Header:
    """The row, and the separator, under which the most of the requested names appear."""
    lines = content[:_HEAD].splitlines(keepends=True)[: 2 * HEADER_WITHIN]
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty. Check the export.")
    if b"\0" in lines[0]:
        raise InputError(f"{name} is not a table in a known format. Export it as CSV.")
    candidates = []
    for separator in _SEPARATORS:
        text = (line.decode(errors="replace") for line in lines)
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
        rows = [(cells, reader.line_num) for cells in islice(reader, HEADER_WITHIN)]
        at = find_header([cells for cells, _ in rows], request)
        cells, n_lines = rows[at]
        candidates.append(_Header(cells, separator, at + 1, sum(map(len, lines[:n_lines]))))

    def merit(header: _Header) -> tuple[int, bool, int]:
        names, cells = request.score(header.cells)
        return names, header.separator != " ", cells  # spaces also pad other separators

    return max(candidates, key=merit)


def _with_row_names(header: _Header, content: bytes) -> _Header:
    """Add a blank heading if R's write.table started each row with its number in quotes."""
    if not content.startswith(b'"', header.end):
        return header
    lines = content[header.end : header.end + _HEAD].splitlines()[:HEADER_WITHIN]
    text = (line.decode(errors="replace") for line in lines if line)
    rows = list(csv.reader(text, delimiter=header.separator, skipinitialspace=True))
    one_more = all(len(cells) == len(header.cells) + 1 for cells in rows)
    if not one_more or not any(cells[-1].strip() for cells in rows):  # or a closing separator
        return header
    starts = re.compile(rb'^(?=\S)(?:"(\d[\d.]*)")?', re.MULTILINE).findall(content, header.end)
    if all(starts) and len(set(starts)) == len(starts):
        return header._replace(cells=["", *header.cells])
    return header


def _split_fast(
    content: bytes, header: _Header, positions: list[int], keep_na: bool
) -> pa.Table | None:
    """Split a regular file with Arrow. None if the file needs a closer look."""
    separator = header.separator
    if separator == " " or f'{separator} "'.encode() in content:
        return None
    used = [str(at) for at in positions]
    distinct = list(dict.fromkeys(used))
    try:
        columns = arrow_csv.read_csv(
            pa.py_buffer(content).slice(header.end),
            arrow_csv.ReadOptions(column_names=[str(at) for at in range(len(header.cells))]),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=distinct,
                column_types=dict.fromkeys(used, pa.large_string()),
                null_values=[""] if keep_na else ["", "NA"],
                strings_can_be_null=True,
                check_utf8=False,  # done already
            ),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow lets an unclosed quote swallow the rows that follow it, and says nothing.
    n_lines = content.count(b"\n", header.end) + (not content.endswith(b"\n"))
    return columns.select(used) if len(columns) == n_lines else None


def _split_carefully(content: bytes, header: _Header, positions: list[int], name: str) -> pa.Table:
    """Split row by row, allowing blank cells at the end of a row and line breaks in a cell."""
    text = io.StringIO(content[header.end :].decode(), newline="")
    reader = csv.reader(text, delimiter=header.separator, skipinitialspace=True, strict=True)
    width = max(at + 1 for at, cell in enumerate(header.cells) if cell.strip())
    columns: list[list[str | None]] = [[] for _ in positions]
    row = header.row + 1
    try:
        for cells in reader:
            blank = not "".join(cells).strip(" \t\u00a0\x1a")
            if not blank and (len(cells) < width or "".join(cells[len(header.cells) :]).strip()):
                raise InputError(
                    f"Row {row} of {name} has {len(cells)} cells, and the header has {width}: "
                    f"{header.separator.join(cells)[:60]!r}. Mend or delete the row; a cell that "
                    f"contains {header.separator!r} needs quotes, and row names need a heading."
                )
            for column, at in zip(columns, positions, strict=True):
                column.append(None if blank else cells[at])
            row += 1
    except csv.Error:
        raise InputError(
            f"Row {row} of {name} has a quotation mark that is not closed at the end of its cell. "
            "Close or remove it."
        ) from None
    arrays = [pa.array(column, pa.large_string()) for column in columns]
    return pa.table(arrays, names=[str(at) for at in positions])
