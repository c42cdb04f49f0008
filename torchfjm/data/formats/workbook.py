"""Excel and OpenDocument spreadsheets."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd

from torchfjm.data.formats.frames import numbered, select
from torchfjm.data.formats.header import HEADER_WITHIN, Request, choose_part, find_header
from torchfjm.data.formats.table import Table
from torchfjm.errors import InputError


def read_workbook(
    path: Path, request: Request, engine: Literal["openpyxl", "calamine"] = "calamine"
) -> Table:
    """The requested columns, from the sheet that has them."""
    with path.open("rb") as file, pd.ExcelFile(file, engine) as workbook:

        def cells_of(sheet: str, nrows: int | None = None) -> pd.DataFrame:
            return pd.read_excel(
                workbook, sheet, header=None, dtype=object, na_filter=False, nrows=nrows
            )

        def merit(sheet: str) -> int:
            rows = cells_of(sheet, HEADER_WITHIN).to_numpy().tolist()
            return max((request.score(row)[0] for row in rows), default=0)

        sheet = choose_part(
            list(map(str, workbook.sheet_names)), merit, request, path.name, "sheet"
        )
        cells = cells_of(sheet)
    if cells.empty:
        raise InputError(f"The sheet {sheet!r} of {path.name} is empty. Check the export.")
    at = find_header(cells.head(HEADER_WITHIN).to_numpy().tolist(), request)
    body = cells.iloc[at + 1 :]
    rows = numbered(path.name, len(body), first=at + 2)
    table = select(body, cells.iloc[at].tolist(), request, path.name, rows)
    return replace(table, frame=table.frame.mask(table.frame == "").infer_objects())
