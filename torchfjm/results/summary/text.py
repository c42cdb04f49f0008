"""Rounded numbers, and a summary laid out as plain text."""

import math
from collections.abc import Sequence

from torchfjm.data.formats.display import Display
from torchfjm.data.overview import wrap


def format_summary(display: Display) -> str:
    warnings = [wrap(f"WARNING: {warning}") for warning in display.warnings]
    overview = "\n".join(wrap(f"{name:<10}{text}", 10) for name, text in display.facts)
    tables = [f"{title}\n{_align(grid.rows)}" for title, grid in display.tables.items()]
    return "\n\n".join([display.title, *warnings, overview, *tables])


def p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}".replace("nan", "-")


def number(value: float | None, digits: int = 4) -> str:
    """With this many significant digits, or a dash for what is not known."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def _align(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "   ".join([f"  {name:<{first}}", *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
