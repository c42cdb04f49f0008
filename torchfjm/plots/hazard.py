"""The hazard's ratios and its baseline."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import AutoLocator, LogLocator, NullLocator

from torchfjm.errors import InputError
from torchfjm.plots.canvas import (
    COLOURS,
    DASHES,
    GREY,
    MARKERS,
    Key,
    canvas,
    colour_of,
    curve,
    legend,
    name_rows,
    note,
)
from torchfjm.plots.choices import choose
from torchfjm.results.fit import Fit
from torchfjm.results.summary.estimates import term_label
from torchfjm.results.summary.shown import shown_outcomes, shown_terms
from torchfjm.specify.naming import fill

TRUST_REGION = 100.0
"""An interval is cut off this many times beyond the furthest estimate, and ends in an arrow."""
FURTHEST = 1e30
MOST_STEPS = 1000


def forest(fit: Fit, terms: Sequence[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the hazard ratios for one unit of each term, with their 95% intervals.

    Each cause has its own colour. An arrow marks an interval that runs off the axis.

    Args:
        fit: A fitted model.
        terms: The terms to show, as `fit.coefficients` names them but without any cause's name. By
            default all are shown, except that of over 24 markers only those in the summary are.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = torchfjm.plots.forest(fit, ["age", "shared_1"])
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['age', 'shared_1']
    """
    known = hazard_terms(fit)
    if not known:
        raise InputError("This fit's hazard has no terms. Plot its baseline instead.")
    wanted = [terms] if isinstance(terms, str) else leading_terms(fit) if terms is None else terms
    names = [choose("hazard term", term, known) for term in wanted]
    table = fit.coefficients[["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"]].clip(
        1 / FURTHEST, FURTHEST
    )
    prefixes = fill(fit.model.cause_prefixes, fit.schema)
    values = np.array([table.reindex([prefix + name for name in names]) for prefix in prefixes])
    left = np.nanmin(values[..., 0], initial=1) / TRUST_REGION
    right = np.nanmax(values[..., 0], initial=1) * TRUST_REGION

    ax = canvas(ax, "hazard ratio for one unit", "", fit.converged)
    keys: list[Key] = []
    for at, (ratio, lower, upper) in enumerate(values.transpose(0, 2, 1)):
        rows = np.arange(len(names)) + 0.7 * ((at + 0.5) / len(values) - 0.5)
        colour, marker = colour_of(at), MARKERS[(at + at // len(MARKERS)) % len(MARKERS)]
        ax.hlines(rows, lower.clip(min=left), upper.clip(max=right), colour)
        (points,) = ax.plot(ratio, rows, marker, color=colour, markersize=5)
        for edge, cut, arrow in ((left, lower < left, "<"), (right, upper > right, ">")):
            ax.plot(np.full(cut.sum(), edge), rows[cut], arrow, color=colour, markersize=4)
        keys += [(points, name) for name in fit.schema.cause_names[at : at + 1]]
    ax.axvline(1, color=GREY, lw=0.8, zorder=0)
    ax.set_xscale("log")
    _ratio_axis(ax.xaxis)
    name_rows(ax, [term_label(fit.record, name) for name in names])
    if len(keys) > 1:
        # Rows of their own keep the legend off the intervals.
        ax.set_ylim(top=-0.7 - len(keys) * max(0.5, len(names) / 12))
        legend(ax, keys, loc="upper right")
    return ax


def leading_terms(fit: Fit) -> list[str]:
    """The `hazard_terms`, less those of the markers that a summary leaves out."""
    model, record = fit.model, fit.record
    names = fill(model.terms.names, fit.schema)
    pairs = zip(
        model.terms.places, shown_terms(model, record, shown_outcomes(model, record)), strict=True
    )
    hidden = {names[term] for (_, term), is_shown in pairs if not is_shown}
    return [term for term in hazard_terms(fit) if term not in hidden]


def baseline_hazard(fit: Fit, cause: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the cumulative baseline hazard, at average covariates and markers, in each stratum.

    Args:
        fit: A fit with an event.
        cause: The name of the cause or of the transition, by default the first.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> torchfjm.plots.baseline_hazard(fit).get_ylabel()
        'cumulative baseline hazard'
    """
    if not fit.schema.has_event:
        raise InputError("This fit has no event, and so no hazard to plot.")
    table, name = fit.baseline_hazard(), "cumulative baseline hazard"
    if cause is not None or fit.schema.n_causes > 1:
        cause = choose("cause", cause, fit.schema.cause_names)
        name += f" of {cause}"
    table = table[table.cause == cause] if "cause" in table else table
    splits = [x for x in ("class", "stratum") if x in table]
    strata = table.groupby(splits, sort=False) if splits else [((), table)]
    clock, origin = fit.schema.time_label, fit.model.mfmm.basis.domain[0].item()
    if (fit.schema.cause_names.index(cause) if cause else 0) in fit.model.events.gap_causes:
        since = "the last recurrence" if fit.schema.recurrent else "entering the state"
        clock, origin = f"gap since {since} ({clock})", 0.0
    ax, origin = canvas(ax, clock, name, fit.converged), min(origin, table.time.min())
    named = 1 < fit.schema.n_strata * fit.record.model.classes <= len(COLOURS)
    style = "default" if fit.model.head.baseline.is_smooth else "steps-post"
    keys: list[Key] = []
    for number, (names, part) in enumerate(strata):
        part = part.iloc[np.linspace(0, len(part) - 1, min(len(part), MOST_STEPS)).astype(int)]
        at = (
            0
            if not named
            else number
            if "class" in table
            else fit.schema.stratum_names.index(str(names[0]))
        )
        steps = [origin, *part.time], [0, *part.cumulative]
        (line,) = ax.plot(*steps, drawstyle=style, color=COLOURS[at], ls=DASHES[at % len(DASHES)])
        keys.append((line, ", ".join(map(str, names))))
    if named:
        legend(ax, keys, fit.schema.strata or "", "upper left")
    return ax


def time_effect(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot a hazard ratio that changes with time, with its pointwise 95% band.

    The dashed line is its average over the events.

    Args:
        fit: A fit with `model.time_effects`.
        term: One of those terms as `fit.coefficients` names it, by default the first.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> some = cohort.subset(cohort.ids <= 60)
        >>> fitted = torchfjm.fit(some, kind="linear", association="none", time_effects=["age"])
        >>> torchfjm.plots.time_effect(fitted, "age").get_ylabel()
        'hazard ratio for one unit'
    """
    table = fit.time_effects()
    term = choose("effect that changes with time", term, list(table.term.unique()))
    rows = table[table.term == term]
    ax = canvas(ax, fit.schema.time_label, "hazard ratio for one unit", fit.converged)
    draw_ratios(ax, rows.time, rows, fit.coefficients.hazard_ratio[term])
    note(ax, term_label(fit.record, term))
    return ax


def draw_ratios(
    ax: Axes, across: pd.Series, logs: pd.DataFrame, average: float | None = None
) -> None:
    """Hazard ratios on a log axis, from the `estimate`, `lower` and `upper` of their logs."""
    bounded = logs[["estimate", "lower", "upper"]].clip(-np.log(FURTHEST), np.log(FURTHEST))
    curve(ax, bounded.apply(np.exp).assign(time=across))
    ax.axhline(1, color=GREY, lw=0.8, zorder=0)
    if average is not None:
        ax.axhline(average, color=GREY, linestyle="--", lw=1)
    ax.set_yscale("log")
    _ratio_axis(ax.yaxis)


def hazard_terms(fit: Fit) -> list[str]:
    """The terms that any cause has, without the cause's name: covariates first, then markers."""
    terms = fit.model.terms
    return fill([terms.names[at] for at in sorted({at for _, at in terms.places})], fit.schema)


def _ratio_axis(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    steps = (1.0,) if high / low > 100 else (1.0, 2.0, 5.0)
    narrow = high / low < 6
    axis.set_major_locator(AutoLocator() if narrow else LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())
