"""A folder of tables and figures for a paper, with one page that shows them all."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from torchfjm.api.export import to_latex
from torchfjm.data.formats.writing import write_csv
from torchfjm.errors import DataWarning, FitWarning, InputError
from torchfjm.folders import Output
from torchfjm.report.markup import Html, page, section, table, tag
from torchfjm.results.export.rounding import grid_of
from torchfjm.storage import replacing, write_text

PAGE = "index.html"
MOST_PANELS = 24
Draw = Callable[..., Any]


def gallery_in(folder: Path) -> Output:
    return Output(folder, "gallery", (PAGE, "tables", "figures", "recalibrated"))


class Gallery:
    """Each table is written as CSV and as LaTeX, and each figure as PDF and as PNG."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.sections, self.notes, self.names = (
            folder,
            list[Html](),
            list[str](),
            list[str](),
        )

    def table(self, name: str, title: str, frame: pd.DataFrame, guide: str = "") -> None:
        write_csv(frame, self.folder / "tables" / f"{name}.csv")
        write_text(self.folder / "tables" / f"{name}.tex", to_latex(frame))
        rows = [list(row) for row in grid_of(frame).rows]
        self.sections.append(section(title, *[tag("p", guide)] * bool(guide), table(rows)))
        self.names.append(f"tables/{name}")

    def figure(self, name: str, title: str, panels: Sequence[Draw], columns: int = 3) -> None:
        """Each of the `panels` takes the keyword `ax`."""
        panels, columns = panels[:MOST_PANELS], min(columns, len(panels))
        rows = -(-len(panels) // columns)
        figure = Figure((4.2 * columns, 3.3 * rows), layout="constrained")
        for at, draw in enumerate(panels, 1):
            draw(ax=figure.add_subplot(rows, columns, at))
        for kind in ("pdf", "png"):
            figure.savefig(content := io.BytesIO(), format=kind, dpi=110)
            with replacing(self.folder / "figures" / f"{name}.{kind}") as temporary:
                temporary.write_bytes(content.getvalue())
        source = "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
        self.sections.append(
            section(title, tag("img", src=source, alt=title, style="max-width:100%"))
        )
        self.names.append(f"figures/{name}")

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """What this model or cohort cannot give is left out, with the reason."""
        try:
            yield
        except InputError as error:
            self.notes.append(f"{what} is left out. {error}")

    @contextmanager
    def writing(self, title: str) -> Iterator[None]:
        """The page is written last, and opens with the warnings."""
        with warnings.catch_warnings(record=True) as raised:
            for category in (DataWarning, FitWarning):
                warnings.simplefilter("always", category)
            yield
        told = [str(x.message) for x in raised if issubclass(x.category, (DataWarning, FitWarning))]
        self.notes = list(dict.fromkeys([*self.notes, *told]))
        write_text(self.folder / PAGE, page(title, self.notes, *self.sections))
