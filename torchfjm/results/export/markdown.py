"""Markdown with pipe tables, as GitHub, Quarto and MkDocs read them."""

import re

from torchfjm.data.formats.display import Display, Grid

MARKS = re.compile(r"[\\`*_|\[\]]")
OTHER_MARKS = re.compile(r"[$~^@]|<(?=[A-Za-z/!?])|&(?=#?\w+;)")
"""Not every dialect lets a backslash escape these, so they are written as character references."""


def document(display: Display) -> str:
    """The title, the warnings, the facts and each table."""
    parts = [f"**{escaped(display.title)}**"]
    parts += [f"> **Warning:** {escaped(warning)}" for warning in display.warnings]
    parts.append("\n".join(f"- **{label}:** {escaped(text)}" for label, text in display.facts))
    for title, grid in display.tables.items():
        parts += [f"**{escaped(title)}**", table(grid)]
    return "\n\n".join(filter(None, parts))


def table(grid: Grid) -> str:
    """Its columns are padded, so that it also reads well as plain text."""
    columns = []
    for column, numeric in zip(zip(*grid.typeset(), strict=True), grid.numeric, strict=True):
        cells = list(map(escaped, column))
        width = max(3, *map(len, cells))
        heading, *body = (x.rjust(width) if numeric else x.ljust(width) for x in cells)
        rule = "-" * (width - 1)
        columns.append([heading, f"{rule}:" if numeric else f":{rule}", *body])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))


def escaped(text: str) -> str:
    """On one line, and with nothing that would be taken for markup."""
    text = MARKS.sub(r"\\\g<0>", " ".join(text.split()))
    return OTHER_MARKS.sub(lambda match: f"&#{ord(match[0])};", text)
