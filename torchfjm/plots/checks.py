"""How closely a fit follows the measurements, and whether its search settled."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.plots.canvas import BLUE, COLOURS, DARK, DASHES, canvas, legend, note
from torchfjm.plots.choices import check_cohort, choose, describe_sample, sample
from torchfjm.plots.scales import family_of, means_by_tenths
from torchfjm.results.fit import Fit

MOST_SUBJECTS = 1000
CRITERIA = {
    "relative_change": "parameters, relative",
    "absolute_change": "parameters, absolute",
    "likelihood_change": "log likelihood, relative",
}


class Residuals(NamedTuple):
    table: pd.DataFrame
    subjects: str
    """Whose they are, in words."""


def observed_against_fitted(
    fit: Fit, cohort: Cohort, outcome: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot each measurement against its subject's fitted curve.

    The points should lie evenly about the diagonal. Each curve was fitted to these same points, so
    forecasts will be less close.

    Args:
        fit: A fitted model.
        cohort: The subjects whose measurements to show. Of more than 1,000, a random sample is
            drawn.
        outcome: The name of the outcome, by default the first.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> torchfjm.plots.observed_against_fitted(fit, cohort, "bili").get_xlabel()
        'fitted log(bili)'
    """
    outcome = choose("outcome", outcome, fit.schema.outcomes)
    return draw_agreement(ax, fit, sampled_residuals(fit, cohort), outcome)


def residuals(
    fit: Fit,
    cohort: Cohort,
    outcome: str | None = None,
    *,
    against: str = "time",
    ax: Axes | None = None,
) -> Axes:
    """Plot an outcome's standardised residuals, with their mean in each tenth of the axis.

    The means should stay near 0. An outcome that is censored or not Gaussian has randomised
    quantile residuals.

    Args:
        fit: A fitted model.
        cohort: The subjects whose measurements to show. Of more than 1,000, a random sample is
            drawn.
        outcome: The name of the outcome, by default the first.
        against: What the horizontal axis shows: "time", or the "fitted" value.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> torchfjm.plots.residuals(fit, cohort, "albumin", against="fitted").get_ylabel()
        'albumin residual / noise SD'
    """
    outcome = choose("outcome", outcome, fit.schema.outcomes)
    against = choose("axis", against, ["time", "fitted"])
    return draw_residuals(ax, fit, sampled_residuals(fit, cohort), outcome, against)


def log_likelihood(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the log likelihood by iteration.

    It should level off. It leaves out the penalty, so under smoothing it can fall.

    Args:
        fit: A joint fit. A two-step fit has no iterations.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = torchfjm.plots.log_likelihood(fit)
        >>> len(ax.lines[0].get_xdata()) == fit.iterations
        True
    """
    ax = _by_iteration(ax, fit, "log likelihood")
    ax.plot(fit.history.log_likelihood, color=BLUE, marker=".", markersize=4)
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def convergence(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot how far each iteration moved, by the three criteria of the paper's appendix E.

    They are the relative and the absolute change in the parameters, and the relative change in the
    log likelihood. The scale is logarithmic, and all should fall.

    Args:
        fit: A joint fit. A two-step fit has no iterations.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> len(torchfjm.plots.convergence(fit).lines)
        3
    """
    ax = _by_iteration(ax, fit, "change in one iteration")
    changes, keys = fit.history.where(lambda x: x > 0), []
    for (column, name), colour, dashes in zip(CRITERIA.items(), COLOURS, DASHES, strict=False):
        keys.append((ax.plot(changes[column], color=colour, linestyle=dashes)[0], name))
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter("{x:.0e}")
    ax.minorticks_off()
    legend(ax, keys)
    return ax


def sampled_residuals(fit: Fit, cohort: Cohort) -> Residuals:
    check_cohort(fit, cohort)
    shown = cohort.subset(sample(np.arange(cohort.n_subjects), MOST_SUBJECTS))
    return Residuals(fit.residuals(shown), describe_sample(shown.n_subjects, cohort.n_subjects))


def draw_agreement(ax: Axes | None, fit: Fit, found: Residuals, outcome: str) -> Axes:
    rows, label = found.table[found.table.outcome == outcome], fit.schema.label(outcome)
    ax = canvas(ax, f"fitted {label}", f"observed {label}", fit.converged)
    _cloud(ax, rows.fitted, rows.observed)
    if not family_of(fit, outcome).is_continuous:
        legend(ax, [means_by_tenths(ax, rows.fitted, rows.observed)])
    ends = [rows.fitted.min(), rows.fitted.max()]
    ax.plot(ends, ends, color=DARK, lw=1)
    note(ax, found.subjects)
    return ax


def draw_residuals(
    ax: Axes | None, fit: Fit, found: Residuals, outcome: str, against: str = "time"
) -> Axes:
    rows, label = found.table[found.table.outcome == outcome], fit.schema.label(outcome)
    across = fit.schema.time_label if against == "time" else f"fitted {label}"
    kind = "quantile residual" if family_of(fit, outcome).in_rows else "residual / noise SD"
    ax = canvas(ax, across, f"{label} {kind}", fit.converged)
    _cloud(ax, rows[against], rows.standardised)
    means_by_tenths(ax, rows[against], rows.standardised)
    ax.axhline(0, color=DARK, lw=1)
    note(ax, found.subjects)
    return ax


def _cloud(ax: Axes, x: pd.Series, y: pd.Series) -> None:
    alpha = float(np.clip(500 / max(len(x), 1), 0.12, 0.7))
    ax.plot(x, y, "o", color=BLUE, alpha=alpha, ms=3, markeredgewidth=0, rasterized=True)


def _by_iteration(ax: Axes | None, fit: Fit, name: str) -> Axes:
    if not fit.iterations:
        raise InputError("This fit has no iterations to plot: two-step fits record none.")
    ax = canvas(ax, "iteration", name, fit.converged)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return ax
