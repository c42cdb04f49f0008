"""The look of the plots. All text goes through here, so that a user's names stay literal."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""Okabe and Ito's, which stay apart under the common kinds of colour blindness."""
BLUE, VERMILION = COLOURS[:2]
DARK, GREY = "#222222", "#8A8A8A"
DASHES = ("-", "--", "-.", ":")
MARKERS = "os^Dv*"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

Key = tuple[Artist, str]


def colour_of(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def canvas(ax: Axes | None, x: str, y: str, converged: bool = True) -> Axes:
    """Labelled axes. Those of a fit that did not converge say so, wherever they are pasted."""
    if ax is None:
        # Importing pyplot would tie a report, which brings its own axes, to a backend.
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")[1]
    ax.set_xlabel(shortened(x, 40, lines=2), **LITERAL)
    ax.set_ylabel(shortened(y, 32, lines=2), **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    if not converged:
        style: dict[str, Any] = {"color": VERMILION, "alpha": 0.5, "size": 16, "weight": "bold"}
        ax.text(0.5, 0.5, "NOT CONVERGED", ha="center", transform=ax.transAxes, zorder=9, **style)
    return ax


def note(ax: Axes, text: str) -> None:
    """Small print above the axes, such as which subjects are drawn."""
    ax.set_title(
        shortened(text, 56, lines=2), loc="right", size="small", color="#555555", **LITERAL
    )


def legend(
    ax: Axes, keys: Sequence[Key], title: str = "", loc: Any = "best", columns: int = 1
) -> None:
    # Matplotlib drops a label that starts with an underscore, so the names go in afterwards.
    box = ax.legend(
        [handle for handle, _ in keys],
        ["-"] * len(keys),
        title=shortened(title, 36, lines=2),
        loc=loc,
        alignment="left",
        fontsize="small",
        title_fontsize="small",
        edgecolor="none",
        labelspacing=0.3,
        columnspacing=1,
        ncols=columns,
    )
    box.get_title().set(**LITERAL)
    for text, (_, name) in zip(box.get_texts(), keys, strict=True):
        text.set(text=shortened(name, 36), **LITERAL)


def name_rows(ax: Axes, names: Iterable[str]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    labels = [shortened(name, 26) for name in names]
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def curve(
    ax: Axes, table: pd.DataFrame, column: str = "estimate", colour: str = BLUE, dashes: str = "-"
) -> Artist:
    """A column against `time`, in the band from `lower` to `upper`."""
    ax.fill_between(table.time, table.lower, table.upper, color=colour, alpha=0.2, lw=0, zorder=2)
    return ax.plot(table.time, table[column], color=colour, linestyle=dashes, lw=2, zorder=3)[0]


def shortened(text: str, width: int, lines: int = 1) -> str:
    """Text that fits. A long name loses its middle, since names often differ only at the end."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > (room := width * lines):
        text = f"{text[: room // 2]}…{text[1 - room // 2 :]}"
    return textwrap.fill(text, width) if len(text) > width else text
