"""The population's curves: means, effects on them, and eigenfunctions.

Each `draw_` function takes the table that its plot computes, so that one table serves many panels.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.nn.families.curvilinear import Curvilinear
from torchfjm.nn.families.discrete import Ordinal
from torchfjm.plots.canvas import DASHES, GREY, canvas, colour_of, curve, legend, note
from torchfjm.plots.choices import check_cohort, choose, describe_sample, domain_grid, sample
from torchfjm.plots.scales import (
    expected,
    family_of,
    link_label,
    means_by_tenths,
    name_levels,
    observed,
    response_label,
)
from torchfjm.results.fit import Fit

MOST_LINES = 100
MEAN = "mean:"
"""It starts the id of a mean's line, by which later ones find it."""


def mean_curve(
    fit: Fit,
    cohort: Cohort | None = None,
    outcome: str | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Plot an outcome's mean curve μ_j(t), with its pointwise 95% band.

    A joint fit's mean is that of everyone had nobody left the study, so it departs from the
    observed values when the sickest leave first.

    Args:
        fit: A fitted model.
        cohort: Subjects to draw behind the mean, as a grey line for each of up to 100. For a binary
            or ordinal outcome, dots show their observed means instead.
        outcome: The name of the outcome, by default the first.
        ax: The axes to draw on, by default those of a new figure.
        label: The curve's name in a legend. Each further mean on the same axes gets another colour.

    Returns:
        The axes.

    Examples:
        >>> ax = torchfjm.plots.mean_curve(fit, cohort, "bili")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('year', 'log(bili)')
    """
    outcome = choose("outcome", outcome, fit.schema.outcomes)
    if cohort is not None:
        check_cohort(fit, cohort)
    return draw_mean(ax, fit, fit.mean_bands(domain_grid(fit)), outcome, cohort, label)


def mean_effect(
    fit: Fit, outcome: str | None = None, term: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the change in an outcome's mean for one unit of a covariate, with its 95% band.

    Args:
        fit: A fit with `model.mean_covariates`.
        outcome: The name of the outcome, by default the first.
        term: One of those covariates' terms, as `fit.schema.terms` names it. By default it is the
            first.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> quick = {"n_basis": 4, "specific_rank": 0, "smoothing": 0}
        >>> fitted = torchfjm.fit(cohort, mean_covariates={"age": "smooth"}, **quick)
        >>> torchfjm.plots.mean_effect(fitted, "albumin", "age").get_ylabel()
        'change in albumin'
    """
    outcome = choose("outcome", outcome, fit.schema.outcomes)
    term = choose("mean covariate", term, mean_terms(fit))
    return draw_effect(ax, fit, fit.mean_effects(domain_grid(fit)), outcome, term)


def eigenfunctions(
    fit: Fit, process: str | None = None, outcome: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the eigenfunctions of one process, with their shares of its variance.

    Each is one way in which subjects differ from the mean.

    Args:
        fit: A fit of any kind but "linear".
        process: "shared" for the paper's φ, or "specific" for its ψ. By default it is the first
            that the fit has.
        outcome: The name of the outcome, by default the first. It matters only where each outcome
            has functions of its own.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> torchfjm.plots.eigenfunctions(fit, "specific").get_ylabel()
        'specific eigenfunction'
    """
    if not fit.model.mfmm.has_eigenfunctions:
        raise InputError("A linear model has no eigenfunctions. Plot its mean curves instead.")
    table = fit.eigenfunctions(domain_grid(fit))
    process = choose("process", process, list(table.process.unique()))
    return draw_components(ax, fit, table, process, choose("outcome", outcome, fit.schema.outcomes))


def classes(fit: Fit, outcome: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot each latent class's mean curve of an outcome, with its 95% band and its share.

    Args:
        fit: A fit with `model.classes`.
        outcome: The name of the outcome, by default the first.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> few = cohort.subset(cohort.ids <= 100)
        >>> options = dict(kind="linear", association="none", baseline="weibull")
        >>> two = torchfjm.fit(few, **options, classes=2, starts=2)
        >>> ax = torchfjm.plots.classes(two, "bili")
    """
    outcome, table = (
        choose("outcome", outcome, fit.schema.outcomes),
        fit.class_curves(domain_grid(fit)),
    )
    ax, keys = canvas(ax, fit.schema.time_label, response_label(fit, outcome), fit.converged), []
    for at, (name, share) in enumerate(fit.parameters.estimate["class_share"].items()):
        rows = table[(table.outcome == outcome) & (table["class"] == name)]
        rows = rows.assign(
            **{
                x: expected(fit, outcome, rows[x], rows.time)
                for x in ("estimate", "lower", "upper")
            }
        )
        line = curve(ax, rows, colour=colour_of(at), dashes=DASHES[at % len(DASHES)])
        keys.append((line, f"{1 + at}: {share:.0%}"))
    legend(ax, keys, "class and share")
    name_levels(ax, fit, outcome)
    return ax


def link(fit: Fit, outcome: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the estimated transform of a curvilinear outcome, with its 95% band and its knots.

    Where the line is steep, one point of the score stands for a large change.

    Args:
        fit: A fit with an outcome whose family is `curvilinear`.
        outcome: The name of that outcome, by default the first such.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> scores = torchfjm.simulate.ageing(60)
        >>> sample = torchfjm.Cohort.from_frame(scores, id="id", time="age", outcomes=["mmse"])
        >>> linked = torchfjm.fit(sample, kind="linear", families={"mmse": "curvilinear"})
        >>> ax = torchfjm.plots.link(linked, "mmse")
    """
    outcome = choose("curvilinear outcome", outcome, linked_outcomes(fit))
    ax = canvas(
        ax,
        fit.schema.label(outcome),
        "latent scale, in standard deviations of the noise",
        fit.converged,
    )
    curve(ax, fit.link_curve(outcome).rename(columns={"value": "time"}))
    knots = fit.link_curve(outcome, family_of(fit, outcome).get_buffer("knots").tolist())
    ax.plot(knots.value, knots.estimate, "o", color=colour_of(0), markersize=4)
    return ax


def linked_outcomes(fit: Fit) -> list[str]:
    return [x for x in fit.schema.outcomes if isinstance(family_of(fit, x), Curvilinear)]


def mean_terms(fit: Fit) -> list[str]:
    return [fit.schema.terms[at] for at in fit.model.mfmm.mean_terms]


def draw_mean(
    ax: Axes | None,
    fit: Fit,
    bands: pd.DataFrame,
    outcome: str,
    cohort: Cohort | None,
    label: str | None = None,
) -> Axes:
    ax = canvas(ax, fit.schema.time_label, response_label(fit, outcome), fit.converged)
    if cohort is not None and isinstance(family_of(fit, outcome), Ordinal):
        legend(ax, [means_by_tenths(ax, cohort.time, observed(fit, cohort, outcome), "")])
    elif cohort is not None:
        spaghetti(ax, cohort, outcome)
    rows = bands[bands.outcome == outcome]
    columns = ("estimate", "lower", "upper")
    rows = rows.assign(**{x: expected(fit, outcome, rows[x], rows.time) for x in columns})
    keys = [
        (x, str(x.get_gid()).removeprefix(MEAN))
        for x in ax.lines
        if str(x.get_gid()).startswith(MEAN)
    ]
    line = curve(ax, rows, colour=colour_of(len(keys)), dashes=DASHES[len(keys) % len(DASHES)])
    name = label or f"{fit.record.fit.method.replace('_', '-')} {fit.record.model.kind}"
    line.set_gid(MEAN + name)
    if keys or label:
        legend(ax, [*keys, (line, name)])
    name_levels(ax, fit, outcome)
    return ax


def draw_effect(ax: Axes | None, fit: Fit, effects: pd.DataFrame, outcome: str, term: str) -> Axes:
    label = fit.schema.label
    ax = canvas(ax, fit.schema.time_label, f"change in {link_label(fit, outcome)}", fit.converged)
    ax.axhline(0, color=GREY, lw=0.8)
    curve(ax, effects[(effects.outcome == outcome) & (effects.term == term)])
    note(ax, f"for one unit of {label(term)}")
    return ax


def draw_components(
    ax: Axes | None, fit: Fit, functions: pd.DataFrame, process: str, outcome: str
) -> Axes:
    rows = functions[(functions.process == process) & functions.outcome.isin(["", outcome])]
    ax = canvas(ax, fit.schema.time_label, f"{process} eigenfunction", fit.converged)
    ax.axhline(0, color=GREY, lw=0.8)
    keys = []
    for at, (component, part) in enumerate(rows.groupby("component")):
        line = curve(ax, part, colour=colour_of(at), dashes=DASHES[at % len(DASHES)])
        keys.append((line, f"{component}: {part.share.iloc[0]:.1%}"))
    legend(ax, keys, "share of variance", columns=1 + len(keys) // 7)
    note(ax, fit.schema.label(outcome) if rows.outcome.iloc[0] else "all outcomes")
    return ax


def spaghetti(ax: Axes, cohort: Cohort, outcome: str, most: int = MOST_LINES) -> None:
    column = cohort.schema.outcomes.index(outcome)
    measured = np.flatnonzero(np.bincount(cohort.subject[~np.isnan(cohort.values[:, column])]))
    shown = cohort.subset(sample(measured, most))
    seen = ~np.isnan(shown.values[:, column])
    points = np.column_stack([shown.time, shown.values[:, column]])[seen]
    lines = np.split(points, 1 + np.flatnonzero(np.diff(shown.subject[seen])))
    ax.add_collection(LineCollection(lines, color=GREY, alpha=0.45, linewidth=0.6, zorder=1))
    if lone := [line[0] for line in lines if len(line) == 1]:
        times, values = np.transpose(lone)
        ax.scatter(times, values, s=3, color=GREY, linewidths=0)
    note(ax, describe_sample(shown.n_subjects, len(measured)))
