"""Find the header among a file's first rows, and the config's columns in it."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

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
    aliases: Mapping[str, str] = field(default_factory=dict)
    """The heading to read a name from, if the table has no column of that name itself."""
    also: Callable[[str], object] | None = None
    """Says which further headings are wanted, under their own names."""
    keep_na: bool = False
    """Whether the text NA may be a level, so that the reader must leave it as it is."""

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional]))

    def score(self, row: Sequence[object]) -> tuple[int, int]:
        """How well a row would serve as the header: the names it has, then the cells it fills."""
        cells = [loose(cell) for cell in row if cell is not None and cell != ""]
        return len(set(cells) & set(map(loose, [*self.names, *self.aliases.values()]))), len(cells)


def loose(name: object) -> str:
    """A name without its letter case and spacing, so that `Years.bl ` is `years_bl`."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s._]+", "_", re.sub("[\ufeff\u200b]", "", text).strip())


def find_header(rows: Sequence[Sequence[object]], request: Request) -> int:
    """The position of the header. Title rows come before it."""
    scores = [request.score(row) for row in rows]
    if not request.names:  # R and pandas leave the heading of the row names blank
        return next(
            at
            for at, x in enumerate(scores)
            if x[1] >= max(max(scores)[1] - 1, min(2, max(scores)[1]))
        )
    return scores.index(max(scores))


def locate(header: Sequence[object], request: Request, table: str) -> dict[str, int]:
    """The position of each requested column that the header has."""
    cells = ["" if cell is None else str(cell).strip() for cell in header]
    loose_cells = list(map(loose, cells))
    found: dict[str, int] = {}
    taken: set[int] = set()

    def search(name: str) -> list[int]:
        exact = [at for at, cell in enumerate(cells) if cell == name]
        return exact or [at for at, cell in enumerate(loose_cells) if cell == loose(name)]

    further = [x for x in cells if x and request.also and request.also(x)]
    for name in dict.fromkeys([*request.names, *further]):
        own = search(name)
        candidates = own or (search(request.aliases[name]) if name in request.aliases else [])
        if len(candidates) > 1:
            raise InputError(
                f"{table} has {len(candidates)} columns named {name!r} (columns "
                f"{', '.join(str(at + 1) for at in candidates)}). Rename all but one."
            )
        if own and own[0] in taken and name not in further:
            raise InputError(
                f"The column {cells[candidates[0]]!r} of {table} is named twice, in different "
                "spellings. Spell it one way."
            )
        if candidates:
            found[name] = candidates[0]
            taken.update(own)
    for name in request.required:
        if name not in found:
            raise absent_column(request.aliases.get(name, name), [table], cells, request.names)
    return found


def choose_part(
    parts: list[str], merit: Callable[[str], int], request: Request, file: str, kind: str
) -> str:
    """The sheet, or the like, that the request names or that has the most of its columns."""
    if request.sheet in parts:
        return request.sheet
    if request.sheet:
        raise InputError(f"{file} has no {kind} {request.sheet!r}. {suggest(request.sheet, parts)}")
    scores = {part: merit(part) for part in parts}
    best = [part for part in parts if scores[part] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] >= len(request.required):
        raise InputError(
            f"The {kind}s {best[0]!r} and {best[1]!r} of {file} both have the columns. "
            f"Name one in {request.sheet_key}."
        )
    return best[0]


def absent_column(
    name: str, tables: Sequence[str], header: Sequence[str], in_use: Sequence[str]
) -> InputError:
    # A column that already has a role is never the one that was meant.
    taken = {"", *map(loose, in_use)}
    free = [cell.strip()[:40] for cell in header if loose(cell) not in taken]
    advice = f" {suggest(name, free)}" if free else ""
    for stem in in_use:
        pattern = re.escape(loose(stem)) + r"_?(?:[a-z]{0,5}_?\d+|bl|base|baseline)"
        repeats = [cell for cell in free if re.fullmatch(pattern, loose(cell))]
        if len(repeats) > 1 and loose(stem) not in map(loose, header) and "<" not in name:
            advice = (
                f" If columns such as {repeats[0]!r} and {repeats[1]!r} hold one visit each, set "
                "data.wide: true."
            )
    return InputError(
        f"There is no column {name!r} in {' or '.join(tables)}. Correct the name, or add the "
        f"column, with empty cells where nothing was measured.{advice}"
    )
