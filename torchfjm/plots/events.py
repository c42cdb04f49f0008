"""The model's survival against Kaplan-Meier, and its incidences against Aalen-Johansen.

Both curves are of the same subjects: those at risk at a common start. The model's is the average of
their forecasts from that start. Scores from later visits would already know who survived.
"""

import warnings
from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchfjm import metrics
from torchfjm.comparators.observed import turnbull
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError, UnknownHazardWarning
from torchfjm.nn.baselines.piecewise import PiecewiseBaseline
from torchfjm.plots.canvas import BLUE, COLOURS, DARK, Key, canvas, legend, note
from torchfjm.plots.choices import check_cohort, choose, describe_sample, sample
from torchfjm.plots.groups import groups_of
from torchfjm.results.fit import Fit
from torchfjm.times import after

MOST_SUBJECTS = 3000


class Forecasts(NamedTuple):
    members: Cohort
    subjects: str
    """Who they are, in words."""
    times: np.ndarray
    """(time) The first is the start."""
    incidence: np.ndarray
    """(subject, cause, time)"""
    known_until: np.ndarray
    """(subject) When the follow-up of the subject's stratum ends, and with it the known hazard."""


def survival(
    fit: Fit,
    cohort: Cohort,
    by: str | None = None,
    *,
    cause: str | None = None,
    landmark: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the average forecast of survival (dashed) against Kaplan-Meier (steps, with a 95% band).

    The dashed line should stay mostly within the band. With events between visits, the steps are
    Turnbull's estimate, which has no band.

    Args:
        fit: A fit with an event that ends the follow-up.
        cohort: The subjects to compare it with, which need not be those that it was fitted to.
        by: A covariate, or the strata's column, whose groups get a pair of curves each. A numeric
            covariate with over four values is cut into thirds.
        cause: The name of a cause. The curves are then its cumulative incidence, and the steps are
            Aalen-Johansen's.
        landmark: The time at which both curves start, for the subjects at risk then. By default it
            is the first visit or, with delayed entry, an early time at which many are at risk.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = torchfjm.plots.survival(fit, cohort, by="sex")
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['f (n = 276)', 'm (n = 36)', 'Kaplan-Meier', 'model']
    """
    cause = None if cause is None else choose("cause", cause, terminal_causes(fit))
    return draw_survival(ax, fit, forecasts_from(fit, cohort, landmark), by, cause)


def members_from(fit: Fit, cohort: Cohort, start: float | None) -> tuple[Cohort, str, float, float]:
    """The subjects to compare, who they are in words, and when the comparison starts and ends."""
    check_cohort(fit, cohort)
    if not fit.schema.has_event:
        raise InputError("This fit has no event to compare with the data.")
    cohort = cohort._unweighted()
    start = cohort.common_start() if start is None else start
    at_risk = np.flatnonzero(cohort.at_risk(start))
    followed = cohort.duration[at_risk].max(initial=start)
    end = min(followed, fit.model.known_until().max().item(), curves_end(fit))
    if not len(at_risk) or not after(end, start, cohort.tolerance):
        raise InputError(f"Nobody is at risk of an event after {start:g}. Choose another landmark.")
    # Each of the first few causes may add a dimension to a forecast's integral.
    n_causes = fit.schema.n_causes
    chosen = sample(at_risk, min(MOST_SUBJECTS // n_causes, 4 * fit.model.subjects_at_once()))
    subjects = f"{describe_sample(len(chosen), len(at_risk))} at risk at {start:.4g}"
    return cohort.subset(chosen), subjects, start, end


def forecasts_from(fit: Fit, cohort: Cohort, start: float | None = None) -> Forecasts:
    if fit.schema.has_steps and not fit.model.events.n_terminal:
        plot = "recurrences" if fit.schema.recurrent else "states"
        raise InputError(f"This fit has no single event that ends follow-up. Use plots.{plot}.")
    members, subjects, start, end = members_from(fit, cohort, start)
    followed = np.full(fit.schema.n_strata, -np.inf)
    np.maximum.at(followed, _strata(cohort), cohort.duration)
    known_until = followed[_strata(members)].clip(max=end)
    times = np.union1d(forecast_grid(fit, start, end), known_until.min())
    # A stratum that is followed past its last event is rightly flat there.
    with warnings.catch_warnings(action="ignore", category=UnknownHazardWarning):
        risks = for_averages(fit).predict_incidence(members, start, times, intervals=False)
    incidence = risks.incidence.to_numpy().reshape(members.n_subjects, -1, len(times))
    return Forecasts(members, subjects, times, incidence, known_until)


def draw_survival(
    ax: Axes | None, fit: Fit, found: Forecasts, by: str | None = None, cause: str | None = None
) -> Axes:
    group, names = groups_of(found.members, by, found.times[0])
    sizes = np.bincount(group)
    n_groups = np.count_nonzero(sizes)
    largest = np.sort(np.argsort(-sizes, kind="stable")[: min(len(COLOURS), n_groups)])
    code = None if cause is None else 1 + fit.schema.cause_names.index(cause)

    ax = canvas(ax, fit.schema.time_label, chance_label(cause), fit.converged)
    keys: list[Key] = []
    for at, colour in zip(largest, COLOURS, strict=False):
        observed, forecast = _compare(found, group == at, code)
        limits = observed.time, observed.lower, observed.upper
        ax.fill_between(*limits, step="post", color=colour, alpha=0.13, lw=0)
        (steps,) = ax.step(observed.time, observed.estimate, where="post", color=colour, lw=1.2)
        ax.plot(forecast, color=colour if by else DARK, linestyle="--", lw=1.8, zorder=3)
        if by:
            keys.append((steps, f"{names[at]} (n = {sizes[at]:,})"))

    method = "Aalen-Johansen" if cause else "Kaplan-Meier"
    method = "Turnbull" if fit.schema.has_intervals else method
    keys.append((Line2D([], [], color=DARK if by else BLUE, lw=1.2), method))
    keys.append((Line2D([], [], color=DARK, linestyle="--"), "model"))
    title = fit.schema.label(by) if by else ""
    if len(largest) < n_groups:
        title += f" ({len(largest)} largest of {n_groups})"
    legend(ax, keys, title, "upper left" if cause else "lower left")
    note(ax, found.subjects)
    ax.set_ylim(0, None if cause else 1.02)
    return ax


def for_averages(fit: Fit) -> Fit:
    """The fit with rough forecasts, whose errors all but cancel over subjects."""
    rough = copy(fit)
    rough._for_averages = True
    return rough


def forecast_grid(fit: Fit, start: float, end: float) -> np.ndarray:
    """Coarser where each time costs an integral, or where a smooth curve needs no more.

    It takes in the breaks of a piecewise baseline, or a burst would be drawn as a slope.
    """
    costly = (
        fit.schema.n_causes > 1
        or fit.model.head.baseline.is_smooth
        or fit.model.association.changes_in_time
    )
    baselines = [x for x in fit.model.baselines if isinstance(x, PiecewiseBaseline)]
    breaks = [time for x in baselines for time in x.edges.tolist() if start < time < end]
    return np.union1d(np.linspace(start, end, 13 if costly else 41), breaks)


def curves_end(fit: Fit) -> float:
    """Where a plot of forecasts stops, if the hazard needs the curves and they end."""
    return fit.grid()[-1] if fit.model.association.reads_curves else np.inf


def terminal_causes(fit: Fit) -> list[str]:
    return fit.schema.cause_names[: fit.model.events.n_terminal]


def chance_label(cause: str | None) -> str:
    return "chance of no event" if cause is None else f"cumulative incidence of {cause}"


def _strata(cohort: Cohort) -> np.ndarray:
    return np.zeros(cohort.n_subjects, int) if cohort.stratum is None else cohort.stratum


def _compare(
    found: Forecasts, chosen: np.ndarray, cause: int | None
) -> tuple[pd.DataFrame, pd.Series]:
    """The product-limit estimate with its limits, and the average forecast by time."""
    duration, event = found.members.duration[chosen], found.members.cause[chosen]
    end = min(duration.max(), found.known_until[chosen].min())
    within = found.members.tolerance
    times = np.union1d([found.times[0], end], duration[(event > 0) & ~after(duration, end, within)])
    risk, low, high = metrics.incidence(duration, event, times, cause)
    if found.members.event_after is not None:
        by_cause = turnbull(found.members.subset(chosen), times)
        risk = low = high = by_cause.sum(0) if cause is None else by_cause[cause - 1]
    average = found.incidence[chosen].mean(0)
    if cause is None:
        columns, forecast = (1 - risk, 1 - high, 1 - low), 1 - average.sum(0)
    else:
        columns, forecast = (risk, low, high), average[cause - 1]
    observed = dict(zip(("time", "estimate", "lower", "upper"), (times, *columns), strict=True))
    return pd.DataFrame(observed), pd.Series(forecast, found.times)[
        ~after(found.times, end, within)
    ]
