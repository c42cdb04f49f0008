"""Run a page's Python, and write what it prints and draws into the page.

Usage: python docs/tools/transcript.py docs/trial.md

What a `python` block prints goes into a `text` block straight after it. What it draws goes into the
image that is linked after that. Each image also records the numbers that it plots, so that
`differences` can tell a stale figure from one that another machine merely renders differently.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

STEP = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<printed>(?s:.*?))^```\n)?"
    r"(?P<link>\n!\[[^\]]*\]\((?P<image>[^)]*)\)\n)?",
    re.MULTILINE,
)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")
TOLERANCE = 0.01
"""The share by which a number may differ on another processor, beyond its last digit."""


class Step(NamedTuple):
    """A block of the page, with what its code gives today."""

    written: re.Match[str]
    printed: str
    figure: Figure | None


def run(page: Path) -> list[Step]:
    """Run the blocks in order, in a temporary folder."""
    plt.switch_backend("agg")
    plt.close("all")
    text, names, steps = page.read_text(encoding="utf-8"), {"__name__": "example"}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        for block in STEP.finditer(text):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(block["code"], str(page), "exec"), names)
            lines = output.getvalue().rstrip().splitlines()
            figure = plt.gcf() if plt.get_fignums() else None
            plt.close("all")
            if (figure is None) != (block["image"] is None):
                raise ValueError(f"A block draws if and only if an image follows it:\n{block[0]}")
            steps.append(Step(block, "".join(f"{line.rstrip()}\n" for line in lines), figure))
    return steps


def rewrite(page: Path) -> None:
    """Bring the page's output and its figures up to date."""
    text = page.read_text(encoding="utf-8")
    for written, printed, figure in reversed(run(page)):
        output = f"\n```text\n{printed}```\n" if printed else ""
        block = f"```python\n{written['code']}```\n{output}{written['link'] or ''}"
        text = text[: written.start()] + block + text[written.end() :]
        if figure:
            record = {"Description": plotted(figure), "Software": None}
            figure.savefig(page.parent / written["image"], dpi=110, metadata=record)
    page.write_text(text, encoding="utf-8")


def differences(page: Path) -> list[str]:
    """Each output or figure of the page that its code no longer gives."""
    stale = []
    for written, printed, figure in run(page):
        if not agree(written["printed"] or "", printed):
            stale.append(f"The page shows\n{written['printed']}but its code prints\n{printed}")
        if figure:
            with Image.open(page.parent / written["image"]) as image:
                recorded = image.info.get("Description", "")
            if not agree(recorded, drawn := plotted(figure)):
                stale.append(f"{written['image']} shows\n{recorded}\nbut its code draws\n{drawn}")
    return stale


def plotted(figure: Figure) -> str:
    """The labels of each panel, and the range of each of its lines, bands and sets of points."""
    rows = []
    for ax in figure.axes:
        rows.append(f"{ax.get_xlabel()} | {ax.get_ylabel()}")
        shapes = [np.asarray(line.get_xydata()) for line in ax.lines]
        for collection in ax.collections:
            points = np.asarray(collection.get_offsets())
            outlines = [np.asarray(path.vertices) for path in collection.get_paths()]
            shapes += [points] if len(points) > 1 else outlines
        for shape in shapes:
            if len(known := shape[np.isfinite(shape).all(axis=1)]):
                corners = [*known.min(axis=0), *known.max(axis=0)]
                rows.append(" ".join(f"{value:.2f}" for value in corners))
    return "\n".join(rows)


def agree(first: str, second: str) -> bool:
    """Whether two outputs have the same words, and the same numbers but for rounding."""
    ours, theirs = (NUMBER.split(re.sub(r"in \d+ iterations", "", x)) for x in (first, second))
    same_words = [x.split() for x in ours[::2]] == [x.split() for x in theirs[::2]]
    return same_words and all(map(_close, ours[1::2], theirs[1::2]))


def _close(first: str, second: str) -> bool:
    decimals = max(len(x.partition(".")[2]) for x in (first, second))
    if decimals == 0:
        return first == second
    # A large number, such as a log likelihood, is read by its differences, so the share is capped.
    allowed = 1.5 * 10**-decimals + min(TOLERANCE * abs(float(first)), 0.5)
    return abs(float(first) - float(second)) <= allowed


if __name__ == "__main__":
    rewrite(Path(sys.argv[1]).resolve())
