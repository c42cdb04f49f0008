"""What a cohort or a result shows of itself, as plain text in parts, and as HTML for a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

WARNING_STYLE = "border: 2px solid #d95f02; padding: .4em .8em; margin: .4em 0; max-width: 55em"


class Grid(NamedTuple):
    """A table whose cells are text already."""

    rows: Sequence[Sequence[str]]
    """The first is the header."""
    numeric: Sequence[bool]
    """For each column, whether it holds numbers, which are aligned to the right."""

    def typeset(self) -> list[Sequence[str]]:
        """The rows, with ∞ for `inf` among the numbers. Not every console can print that."""
        body = [
            [x.replace("inf", "∞") if y else x for x, y in zip(row, self.numeric, strict=True)]
            for row in self.rows[1:]
        ]
        return [self.rows[0], *body]


class Display(NamedTuple):
    """Nothing here is escaped yet, since HTML, Markdown and LaTeX each have their own rules."""

    title: str
    warnings: Sequence[str]
    facts: Sequence[tuple[str, str]]
    """Each is a label and its text."""
    tables: Mapping[str, Grid]
    """By title."""


def to_html(display: Display) -> str:
    """A fragment with the warnings on top. It takes its fonts and colours from the notebook."""
    parts = [f"<h4>{escape(display.title)}</h4>"]
    parts += [
        f'<p role="alert" style="{WARNING_STYLE}"><b>Warning:</b> {escape(warning)}</p>'
        for warning in display.warnings
    ]
    if display.facts:
        rows = [_cell("th", label) + _cell("td", text) for label, text in display.facts]
        parts.append(_table([], rows))
    for title, grid in display.tables.items():
        header, *body = (
            "".join(_cell("td" if at else "th", *x) for x in zip(row, grid.numeric, strict=True))
            for at, row in enumerate(grid.typeset())
        )
        parts += [f"<p><b>{escape(title)}</b></p>", _table([header], body)]
    # These classes keep MathJax from reading a name with dollar signs as a formula.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _cell(tag: str, text: str, numeric: bool = False) -> str:
    style = f"padding: .15em .6em; text-align: {'right' if numeric else 'left'}"
    style += "; white-space: nowrap" if tag == "td" and len(text) < 40 else "; max-width: 50em"
    return f'<{tag} style="{style}">{escape(text)}</{tag}>'


def _table(header: Sequence[str], body: Sequence[str]) -> str:
    head, rest = ("".join(f"<tr>{row}</tr>\n" for row in rows) for rows in (header, body))
    table = f'<table style="margin-left: 0"><thead>{head}</thead><tbody>{rest}</tbody></table>'
    return f'<div style="overflow-x: auto">{table}</div>'
