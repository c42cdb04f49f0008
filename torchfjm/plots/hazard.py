"""The hazard's ratios and its baseline."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, LogLocator

from torchfjm.errors import InputError
from torchfjm.plots.canvas import COLOURS, DASHES, GREY, MARKERS, Key, canvas, legend, name_rows
from torchfjm.plots.choices import choose
from torchfjm.results.fit import Fit
from torchfjm.results.summary import term_label

REACH = 100.0
"""An interval is cut off this many times beyond the furthest estimate, and ends in an arrow."""
FURTHEST = 1e30
MOST_STEPS = 1000


def forest(fit: Fit, terms: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """Hazard ratios for one unit of each term, with 95% intervals, and a colour for each cause."""
    known = hazard_terms(fit)
    if not known:
        raise InputError("This fit's hazard has no terms. Plot its baseline instead.")
    wanted = [terms] if isinstance(terms, str) else known if terms is None else terms
    names = [choose("hazard term", term, known) for term in wanted]
    table = fit.coefficients[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]].clip(
        1 / FURTHEST, FURTHEST
    )
    values = table.to_numpy().reshape(fit.schema.n_causes, len(known), 3)
    values = values[:, [known.index(name) for name in names]]
    left = np.nanmin(values[..., 0], initial=1) / REACH
    right = np.nanmax(values[..., 0], initial=1) * REACH

    ax = canvas(ax, "hazard ratio for one unit", "", fit.converged)
    keys: list[Key] = []
    for at, (ratio, lower, upper) in enumerate(values.transpose(0, 2, 1)):
        rows = np.arange(len(names)) + 0.7 * ((at + 0.5) / len(values) - 0.5)
        ax.hlines(rows, lower.clip(min=left), upper.clip(max=right), COLOURS[at])
        (points,) = ax.plot(ratio, rows, MARKERS[at], color=COLOURS[at], markersize=5)
        for edge, cut, arrow in ((left, lower < left, "<"), (right, upper > right, ">")):
            ax.plot(np.full(cut.sum(), edge), rows[cut], arrow, color=COLOURS[at], markersize=4)
        keys += [(points, name) for name in fit.schema.cause_names[at : at + 1]]
    ax.axvline(1, color=GREY, lw=0.8, zorder=0)
    _ratio_axis(ax)
    name_rows(ax, [term_label(fit.record, name) for name in names])
    if len(keys) > 1:
        # Rows of their own keep the legend off the intervals.
        ax.set_ylim(top=-0.7 - len(keys) * max(0.5, len(names) / 12))
        legend(ax, keys, loc="upper right")
    return ax


def baseline_hazard(fit: Fit, cause: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A cause's cumulative hazard at average covariates and markers, in each stratum."""
    table, name = fit.baseline_hazard(), "cumulative baseline hazard"
    if cause is not None or fit.schema.n_causes > 1:
        cause = choose("cause", cause, fit.schema.cause_names)
        name += f" of {cause}"
    table = table[table.cause == cause] if "cause" in table else table
    strata = table.groupby("stratum", sort=False) if "stratum" in table else [("", table)]

    ax = canvas(ax, fit.schema.time_label, name, fit.converged)
    origin = min(fit.model.mfmm.basis.domain[0].item(), table.time.min())
    named = 1 < fit.schema.n_strata <= len(COLOURS)
    style = "default" if fit.model.head.baseline.is_smooth else "steps-post"
    keys: list[Key] = []
    for stratum, part in strata:
        part = part.iloc[np.linspace(0, len(part) - 1, min(len(part), MOST_STEPS)).astype(int)]
        at = fit.schema.stratum_names.index(str(stratum)) if named else 0
        steps = [origin, *part.time], [0, *part.cumulative]
        (line,) = ax.plot(*steps, drawstyle=style, color=COLOURS[at], ls=DASHES[at % len(DASHES)])
        keys.append((line, str(stratum)))
    if named:
        legend(ax, keys, fit.schema.strata or "", "upper left")
    return ax


def hazard_terms(fit: Fit) -> list[str]:
    """The terms that each cause has, without the cause's name: covariates first, then scores."""
    names, schema = list(fit.coefficients.index), fit.schema
    prefix = f"{schema.cause_names[0]}:" if schema.n_causes > 1 else ""
    return [name.removeprefix(prefix) for name in names[: len(names) // schema.n_causes]]


def _ratio_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    steps = (1.0,) if high / low > 100 else (1.0, 2.0, 5.0)
    narrow = high / low < 6
    ax.xaxis.set_major_locator(AutoLocator() if narrow else LogLocator(subs=steps, numticks=7))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
