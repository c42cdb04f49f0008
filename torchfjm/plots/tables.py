"""Figures of the tables that a fit's marginal methods and its simulated check give."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchfjm.errors import InputError, suggest
from torchfjm.plots.canvas import (
    BLUE,
    DARK,
    DASHES,
    GREY,
    Key,
    canvas,
    colour_of,
    curve,
    legend,
    name_rows,
    note,
)

VALUES = ("survival", "incidence", "probability", "mean", "estimate")
MOST_CURVES, MOST_ROWS = 12, 40


def over_time(table: pd.DataFrame, *, ax: Axes | None = None, **chosen: Any) -> Axes:
    """Plot a table of estimates by time, with a line and a band for each group of its rows.

    It takes what `marginal_survival`, `marginal_incidence`, `marginal_contrasts`, `marginal_means`,
    `marginal_mean_differences` and `mediation` give for many times.

    Args:
        table: One of those tables.
        ax: The axes to draw on, by default those of a new figure.
        **chosen: The rows to draw, as in `outcome="bili"`. If the table has several outcomes,
            features, measures or contrasts, which cannot share an axis, the first is the default.

    Returns:
        The axes.

    Examples:
        >>> table = fit.marginal_survival(cohort, np.linspace(0, 5, 21), by="sex")
        >>> torchfjm.plots.over_time(table).get_ylabel()
        'survival'
    """
    rows, value, labels = _chosen(table, chosen)
    if "time" not in labels:
        raise InputError("This table has no column `time`. Draw it with plots.intervals.")
    labels.remove("time")
    varied = [name for name in labels if rows[name].nunique() > 1]
    fixed = [
        str(rows[x].iloc[0]) if isinstance(rows[x].iloc[0], str) else f"{x} {rows[x].iloc[0]}"
        for x in labels
        if x not in varied
    ]
    groups = list(rows.groupby(varied, sort=False)) if varied else [((), rows)]
    if len(groups) > MOST_CURVES:
        raise InputError(f"That makes {len(groups)} curves. Choose one {varied[-1]}, as a keyword.")
    ax, keys = canvas(ax, "time", value), list[Key]()
    for names, part in groups:
        places = [list(rows[x].unique()).index(name) for x, name in zip(varied, names, strict=True)]
        colour, dashes = colour_of(sum(places[:1])), DASHES[sum(places[1:] or places) % len(DASHES)]
        line = curve(ax, part.sort_values("time"), value, colour, dashes)
        keys.append((line, ", ".join(map(str, names))))
    if value == "estimate":
        ax.axhline(float("ratio" in fixed), color=GREY, lw=0.8, zorder=0)
    elif value != "mean":
        ax.set_ylim(0, 1.02 if value == "survival" else None)
    if varied:
        legend(ax, keys, ", ".join(varied))
    note(ax, "; ".join([*filter(None, [", ".join(fixed)]), _coverage(table, "bands")]))
    return ax


def intervals(table: pd.DataFrame, *, ax: Axes | None = None, **chosen: Any) -> Axes:
    """Plot each row of a table as a point with its interval.

    It takes what `restricted_mean`, `mediation`, `estimates`, `delta_method`, `pool` and
    `bootstrap` give.

    Args:
        table: A frame with the columns `estimate`, `lower` and `upper`, and at most 40 rows.
        ax: The axes to draw on, by default those of a new figure.
        **chosen: The rows to draw, as `over_time` takes them.

    Returns:
        The axes.

    Examples:
        >>> ax = torchfjm.plots.intervals(fit.estimates().loc[["age", "sex_m"]])
        >>> [x.get_text() for x in ax.get_yticklabels()]
        ['age', 'sex_m']
    """
    rows, value, labels = _chosen(table, chosen)
    if len(rows) > MOST_ROWS:
        raise InputError(f"The table has {len(rows)} rows, and {MOST_ROWS} fit. Choose some first.")
    varied = [name for name in labels if rows[name].nunique() > 1] or labels[:1]
    names = rows[varied].astype(str).agg(", ".join, axis=1) if varied else rows.index.map(str)
    ax, places = canvas(ax, value, str(table.index.name or "")), np.arange(len(rows))
    ax.axvline(float(set(rows.get("contrast", ())) == {"ratio"}), color=GREY, lw=0.8, zorder=0)
    ax.hlines(places, rows.lower, rows.upper, BLUE)
    ax.plot(rows[value], places, "o", color=BLUE, markersize=5)
    name_rows(ax, names)
    fixed = [f"{name} {rows[name].iloc[0]}" for name in labels if name not in varied]
    note(ax, "; ".join([*filter(None, [", ".join(fixed)]), _coverage(table, "intervals")]))
    return ax


def simulated_check(
    table: pd.DataFrame, about: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot an observed curve within the band of those that were simulated from the fit.

    Args:
        table: The result of `Fit.simulated_check`.
        about: An outcome, a cause or a transition. By default it is the survival, or else the first
            that the table has.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> table = fit.simulated_check(cohort, replicates=5)
        >>> torchfjm.plots.simulated_check(table, "albumin").get_ylabel()
        'mean of albumin'
    """
    if not isinstance(table, pd.DataFrame) or "simulated" not in table:
        raise InputError("Give the table from fit.simulated_check(cohort).")
    known = list(table.about.unique())
    if about is not None and about not in known:
        raise InputError(f"The check is not about {about!r}. {suggest(about, filter(None, known))}")
    rows = table[table.about == (about or ("" if "" in known else known[0]))]
    rows = rows[rows.quantity == rows.quantity.iloc[0]]
    ax = canvas(ax, "time", " of ".join(filter(None, rows[["quantity", "about"]].iloc[0])))
    keys: list[Key] = [(curve(ax, rows, "simulated", BLUE, "--"), "simulated")]
    keys.append(
        (ax.plot(rows.time, rows.observed, "o-", c=DARK, ms=3, lw=1, zorder=4)[0], "observed")
    )
    legend(ax, keys)
    note(ax, _coverage(table, "of the simulated cohorts lie in the band"))
    return ax


def _chosen(table: pd.DataFrame, chosen: dict[str, Any]) -> tuple[pd.DataFrame, str, list[str]]:
    """The rows, the column of their values, and the columns that label them."""
    value = next((name for name in VALUES if name in getattr(table, "columns", ())), None)
    if value is None or not {"lower", "upper"} <= set(table):
        raise InputError("Give a table of estimates with the columns `lower` and `upper`.")
    labels = list(map(str, table.columns[: list(table.columns).index(value)]))
    apart = [name for name in ("outcome", "feature", "measure", "contrast") if name in labels]
    for name, wanted in (dict.fromkeys(apart) | chosen).items():
        if name not in labels:
            raise InputError(f"The table has no column {name!r}. {suggest(name, labels)}")
        known = table[name].unique().tolist()
        if wanted is not None and wanted not in known:
            raise InputError(f"The table has no {name} {wanted!r}. Choose from {known[:12]}.")
        table = table[table[name] == (known[0] if wanted is None else wanted)]
    return table, value, labels


def _coverage(table: pd.DataFrame, words: str) -> str:
    return f"{100 * table.attrs.get('level', 0.95):g}% {words}"
