"""CSV files that are safe to open in a spreadsheet."""

import csv
import re
from os import PathLike
from pathlib import Path

import pandas as pd
from pandas.api.types import is_object_dtype, is_string_dtype

from torchfjm.storage import replacing

# A spreadsheet runs a cell that starts with = + - or @ as a formula, even inside quotes.
# One that splits at semicolons or tabs would start a new cell after each of those.
_BEFORE_FORMULA = re.compile(r"^(?=[\t\r\n])|(?:^|(?<=[;\t\r\n]))(?=\s*[=+\-@＝＋－＠])")


def write_csv(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write the frame, with its index if that has a name. Text is quoted, and numbers are not.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    columns = {at: _as_text(table.iloc[:, at]) for at in range(table.shape[1])}
    header = [str(_escape(str(name))) for name in table.columns]
    with replacing(Path(path)) as temporary:
        pd.DataFrame(columns).to_csv(
            temporary, header=header, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
        )


def _as_text(column: pd.Series) -> pd.Series:
    is_text = is_object_dtype(column) or is_string_dtype(column) or column.dtype == "category"
    return column.astype(object).map(_escape) if is_text else column


def _escape(cell: object) -> object:
    return _BEFORE_FORMULA.sub("'", cell) if isinstance(cell, str) else cell
