"""Plots as images, without pyplot and whatever the user's style."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchfjm.data.cohort import Cohort
from torchfjm.plots.choices import domain_grid
from torchfjm.plots.curves import draw_components, draw_mean
from torchfjm.report.markup import Html, tag
from torchfjm.results.fit import Fit
from torchfjm.results.summary.shown import shown_outcomes

MOST_OUTCOMES = 6
WIDTH, HEIGHT, LINE = 4.0, 3.0, 0.16
"""Of a panel, and the height of a line of text, in inches."""
SETTINGS = {
    "font.size": 9.5,
    # Text stays text, so that the browser can find a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "torchfjm",
    # Placing a title by itself would measure every tick label once more.
    "axes.titley": 1.0,
}


class Panel(NamedTuple):
    name: str
    draw: Callable[..., object]
    """It is called with `ax=`."""
    height: float = HEIGHT


def curve_images(fit: Fit) -> dict[str, np.ndarray]:
    """The first six outcomes' means, and the eigenfunctions: (height, width, RGB), as uint8."""
    images = {}
    with _own_style():
        for panel in (*mean_panels(fit, None), *component_panels(fit)):
            canvas = FigureCanvasAgg(_draw(panel))
            canvas.draw()
            images[panel.name] = np.asarray(canvas.buffer_rgba())[..., :3].copy()
    return images


def drawn_outcomes(fit: Fit) -> list[str]:
    return shown_outcomes(fit.model, fit.record)[:MOST_OUTCOMES]


def mean_panels(fit: Fit, cohort: Cohort | None) -> list[Panel]:
    draw = partial(draw_mean, fit=fit, bands=fit.mean_bands(domain_grid(fit)), cohort=cohort)
    return by_outcome(fit, "mean", draw)


def component_panels(fit: Fit) -> list[Panel]:
    if not fit.model.mfmm.has_eigenfunctions:
        return []
    functions = fit.eigenfunctions(domain_grid(fit))
    sets = functions[["process", "outcome"]].drop_duplicates()
    return [
        Panel(
            "/".join(filter(None, ["eigenfunctions", process, outcome])),
            partial(
                draw_components, fit=fit, functions=functions, process=process, outcome=outcome
            ),
        )
        for process, outcome in sets[sets.outcome.isin(["", *drawn_outcomes(fit)])].to_numpy()
    ]


def by_outcome(fit: Fit, name: str, draw: Callable[..., object]) -> list[Panel]:
    return [Panel(f"{name}/{each}", partial(draw, outcome=each)) for each in drawn_outcomes(fit)]


def figure(title: str, sentences: Iterable[str], panels: Sequence[Panel]) -> Html:
    """Panels that flow with the page's width, under how to read them. Nothing if there are none."""
    if not panels:
        return Html()
    with _own_style():
        images = [tag("img", src=_as_svg(_draw(panel)), alt=panel.name) for panel in panels]
    caption = tag("figcaption", tag("h3", title), " ".join(filter(None, sentences)))
    return tag("figure", caption, tag("div", *images, class_="panels"))


@contextmanager
def _own_style() -> Iterator[None]:
    with style.context(["default", SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def _draw(panel: Panel) -> Figure:
    drawing = Figure((WIDTH, panel.height), dpi=120)
    renderer, ax = FigureCanvasAgg(drawing).get_renderer(), drawing.add_subplot()
    ax.locator_params(nbins=5)
    panel.draw(ax=ax)
    # Only the left margin is measured, since a layout engine would double the time of a report.
    labels = ax.yaxis.get_tightbbox(renderer) or ax.bbox
    below = 0.5 + LINE * ax.get_xlabel().count("\n")
    above = 0.25 + LINE * ax.get_title("right").count("\n")
    drawing.subplots_adjust(
        left=(ax.bbox.x0 - labels.x0) / drawing.bbox.width + 0.03,
        right=0.96,
        bottom=below / panel.height,
        top=1 - above / panel.height,
    )
    return drawing


def _as_svg(drawing: Figure) -> str:
    buffer = io.BytesIO()
    blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    drawing.savefig(buffer, format="svg", dpi=150, metadata=blank)
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
