"""Numbers from cells, with either decimal mark."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_complex_dtype, is_numeric_dtype

from torchfjm.data.arrays import Floats, Mask
from torchfjm.data.cells.labels import (
    NOT_KNOWN,
    TEXT,
    matches,
    point_to,
    spellings,
    to_labels,
    to_text,
)
from torchfjm.data.options import Value
from torchfjm.errors import InputError

# The last is SAS's and Stata's missing values .a to .z.
NO_NUMBER = "|".join([*NOT_KNOWN, "none", "-+", "–", "—", r"\.[a-z_]"])
SIGN = r"^(?:[<>]=?|[≤≥])\s*"
"""The sign that starts a censored number, such as <0.5."""
R_INTEGER_NA = -(2**31)
_GROUPING = {".": "[,' ’\u00a0\u202f]", ",": "[.' ’\u00a0\u202f]"}
_NUMBER = {
    mark: rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    r"(?:[eE][-+]?\d+)?"
    for mark, grouping in _GROUPING.items()
}


def to_numbers(
    column: pd.Series,
    decimal: str | None,
    missing_codes: Sequence[Value],
    remedy: str | None = None,
) -> Floats:
    """The cells as float64, with NaN for missing. A cell that is neither is an error."""
    codes = spellings(missing_codes)
    numbers, unreadable = _read(column, decimal or ".", codes)
    numbers = np.where(np.isin(numbers, _numeric(codes)), np.nan, numbers)
    if (wrong := unreadable | np.isinf(numbers)).any():
        raise InputError(
            f"The column {column.name!r} must hold numbers, but has {point_to(column, wrong)}. "
            + (remedy or "Correct the cell, or list it in data.missing_values.")
        )
    if (converted := numbers == R_INTEGER_NA).any():
        raise InputError(
            f"The column {column.name!r} has {point_to(column, converted)}, which is what R's NA "
            "becomes when reticulate converts whole numbers. Pass the data as an .rds file, since "
            "a logical NA becomes TRUE in the same way."
        )
    return numbers


def resembles_numbers(column: pd.Series, missing_codes: Sequence[Value]) -> bool:
    """Whether any cell is a number or starts like one, as `<5` and `70 kg` do."""
    for cells in (column.head(100), column):  # the first few usually settle it
        labels = to_text(pd.Series(to_labels(cells, missing_codes).categories))
        if matches(labels, r"[<>≤≥=~$€£ ]*[-+−]?[.,]?\d.*").any():
            return True
    return False


def decimal_mark(columns: Iterable[pd.Series], usual: str | None) -> str:
    """The decimal mark that the cells show. `usual` is the format's own, which settles 1.234."""
    texts = [_written(column) for column in columns if not is_numeric_dtype(column)]
    if usual and not any(map(_may_hold_comma, texts)):
        return usual
    votes = {".": 0, ",": 0}
    open_cases: list[pd.Series] = []
    for text in (to_text(x).str.replace(SIGN, "", regex=True) for x in texts):
        point, comma = matches(text, _NUMBER["."]), matches(text, _NUMBER[","])
        votes["."] += int((point & ~comma).sum())
        votes[","] += int((comma & ~point).sum())
        open_cases.append(text[point & comma])
    mark, other = (",", ".") if votes[","] > votes["."] else (".", ",")
    # One mistyped 1,5 must not multiply a whole column of 1.234 by a thousand.
    doubt = f".*[{other}].*" if usual or votes[mark] else ".*[.,].*"
    doubtful = [text[matches(text, doubt)] for text in open_cases]
    if sum(map(len, doubtful)) > votes[mark]:
        example = max(doubtful, key=len)
        raise InputError(
            f"{point_to(example, 0)} in the column {example.name!r} may have a decimal mark or a "
            "thousands separator. Set data.decimal to '.' or ','."
        )
    return mark


def with_points(column: pd.Series) -> pd.Series:
    """A column that has decimal commas, with points in their place."""
    if is_numeric_dtype(column):
        return column
    text = column.astype(TEXT).str.strip()
    is_number = matches(text.str.replace(SIGN, "", regex=True), _NUMBER[","]) & _is_written(column)
    plain = text.str.replace(_GROUPING[","], "", regex=True).str.replace(",", ".")
    return column.astype(object).mask(is_number, plain.astype(object))


def _may_hold_comma(text: pd.Series) -> bool:
    """Whether any byte of the column is a comma. This is far quicker than searching each cell."""
    buffers = (chunk.buffers()[-1] for chunk in pa.table({"text": text})["text"].chunks)
    return any(b"," in buffer.to_pybytes() for buffer in buffers if buffer)


def _read(column: pd.Series, decimal: str, codes: list[str]) -> tuple[Floats, Mask]:
    """The numbers, and which cells could not be read."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if is_numeric_dtype(column) and not is_complex_dtype(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan), np.zeros(len(column), bool)
    if column.dtype != object:
        return _parse(column.astype(TEXT), decimal, codes)
    # A spreadsheet's column can mix true numbers, which have no decimal mark, with typed text.
    written = _is_written(column)
    numbers, unreadable = np.empty(len(column)), np.empty(len(column), bool)
    for part, mark in ((written, decimal), (~written, ".")):
        numbers[part], unreadable[part] = _parse(column[part].astype(TEXT), mark, codes)
    return numbers, unreadable


def _parse(text: pd.Series, decimal: str, codes: list[str]) -> tuple[Floats, Mask]:
    if decimal == ".":
        with suppress(pa.ArrowInvalid):  # a clean column needs none of the work below
            return _cast(text), np.zeros(len(text), bool)
    text = to_text(text)
    readable = matches(text, _NUMBER[decimal].replace(r"\d", "[0-9]"))
    rest = text[~readable].str.lower()
    unreadable = ~readable
    unreadable[~readable] = ~(
        rest.isna().to_numpy() | rest.isin(codes).to_numpy() | matches(rest, NO_NUMBER)
    )
    plain = text.where(readable).str.replace(_GROUPING[decimal], "", regex=True)
    return _cast(plain.str.replace(",", ".").str.replace("−", "-")), unreadable


def _cast(text: pd.Series) -> Floats:
    # Arrow rounds correctly, so a file gives the very numbers of the frame that it was saved from.
    return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _numeric(codes: list[str]) -> Floats:
    text = pd.Series(codes, dtype=TEXT)
    return _cast(text[matches(text, r"-?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|inf)")])


def _is_written(column: pd.Series) -> Mask:
    return np.fromiter((isinstance(cell, str) for cell in column), bool, len(column))


def _written(column: pd.Series) -> pd.Series:
    """The cells that are stored as text."""
    return (column[_is_written(column)] if column.dtype == object else column).astype(TEXT)
