"""Find the header among a file's first rows, and the config's columns in it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from torchfjm.errors import InputError, suggest

HEADER_WITHIN = 100  # rows


@dataclass(frozen=True)
class Request:
    """The columns to read from one table."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    sheet: str | None = None
    sheet_key: str = "data.sheet"
    encoding: str | None = None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional]))

    def score(self, row: Sequence[object]) -> tuple[int, int]:
        """How well a row would serve as the header: the names it has, then the cells it fills."""
        cells = [loose(cell) for cell in row if cell is not None and cell != ""]
        return len(set(cells) & set(map(loose, self.names))), len(cells)


def loose(name: object) -> str:
    """A name without its letter case and spacing, so that `Years.bl ` is `years_bl`."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s._]+", "_", re.sub("[\ufeff\u200b]", "", text).strip())


def find_header(rows: Sequence[Sequence[object]], request: Request) -> int:
    """The position of the header. Title rows come before it."""
    return max(range(len(rows)), key=lambda at: request.score(rows[at]))


def locate(header: Sequence[object], request: Request, table: str) -> dict[str, int]:
    """The position of each requested column that the header has."""
    cells = ["" if cell is None else str(cell).strip() for cell in header]
    loose_cells = list(map(loose, cells))
    found: dict[str, int] = {}
    for name in request.names:
        candidates = [at for at, cell in enumerate(cells) if cell == name] or [
            at for at, cell in enumerate(loose_cells) if cell == loose(name)
        ]
        if len(candidates) > 1:
            raise InputError(
                f"{table} has {len(candidates)} columns named {name!r} (columns "
                f"{', '.join(str(at + 1) for at in candidates)}). Rename all but one."
            )
        if candidates and candidates[0] in found.values():
            raise InputError(
                f"The column {cells[candidates[0]]!r} of {table} is named twice, in different "
                "spellings. Spell it one way."
            )
        if candidates:
            found[name] = candidates[0]
    for name in request.required:
        if name not in found:
            raise absent_column(name, [table], cells, request.names)
    return found


def absent_column(
    name: str, tables: Sequence[str], header: Sequence[str], in_use: Sequence[str]
) -> InputError:
    # A column that already has a role is never the one that was meant.
    taken = {"", *map(loose, in_use)}
    free = [cell.strip()[:40] for cell in header if loose(cell) not in taken]
    advice = f" {suggest(name, free)}" if free else ""
    return InputError(
        f"There is no column {name!r} in {' or '.join(tables)}. Correct the name, or add the "
        f"column, with empty cells where nothing was measured.{advice}"
    )
