"""The model's survival against Kaplan-Meier, and its incidences against Aalen-Johansen.

Both curves are of the same subjects: those at risk at a common start. The model's is the average of
their forecasts from that start. Scores from later visits would already know who survived.
"""

import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchfjm import metrics
from torchfjm.api.result import Fit
from torchfjm.data.cohort import Cohort
from torchfjm.errors import DataWarning, InputError
from torchfjm.plots.canvas import COLOURS, DARK, Key, canvas, legend, note
from torchfjm.plots.choices import check_cohort, choose, describe_sample, sample
from torchfjm.plots.groups import groups_of

MOST_IN_GROUP = 2000
N_TIMES = 41


def survival(
    fit: Fit,
    cohort: Cohort,
    by: str | None = None,
    *,
    cause: str | None = None,
    start: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The average forecast from `start` (dashed), against what happened (steps, with a 95% band).

    `by` is a covariate or the strata's column. With a `cause`, the curves are its cumulative
    incidence. `start` is by default the first visit, or with delayed entry an early time at which
    many are at risk.
    """
    check_cohort(fit, cohort)
    cause = None if cause is None else choose("cause", cause, fit.schema.cause_names)
    start = common_start(cohort) if start is None else start
    at_risk = cohort.at_risk(start)
    if not at_risk.any():
        raise InputError(f"No subject is at risk at {start:g}. Choose another start.")
    group, names = groups_of(cohort, by) if by else (np.zeros(cohort.n_subjects, int), [""])
    sizes = np.bincount(group[at_risk])
    largest = np.sort(np.argsort(-sizes, kind="stable")[: min(len(COLOURS), sum(sizes > 0))])

    ax = canvas(ax, fit.schema.time_label, chance_label(cause), fit.converged)
    keys: list[Key] = []
    for at, colour in zip(largest, COLOURS, strict=False):
        members = cohort.subset(sample(np.flatnonzero(at_risk & (group == at)), MOST_IN_GROUP))
        observed, forecast = _compare(fit, members, start, cause)
        limits = observed.time, observed.lower, observed.upper
        ax.fill_between(*limits, step="post", color=colour, alpha=0.13, lw=0)
        (steps,) = ax.step(observed.time, observed.estimate, where="post", color=colour, lw=1.2)
        ax.plot(forecast, color=colour if by else DARK, linestyle="--", lw=1.8, zorder=3)
        keys.append((steps, f"{names[at]} (n = {members.n_subjects:,})"))

    observed_name = "Aalen-Johansen" if cause else "Kaplan-Meier"
    steps = Line2D([], [], color=DARK if by else COLOURS[0], lw=1.2)
    styles: list[Key] = [(steps, observed_name), (Line2D([], [], color=DARK, ls="--"), "model")]
    title = fit.schema.label(by) if by else ""
    if len(largest) < sum(sizes > 0):
        title += f" ({len(largest)} largest of {sum(sizes > 0)})"
    legend(ax, (keys if by else []) + styles, title)
    shown = int(sizes[largest].clip(max=MOST_IN_GROUP).sum())
    note(ax, f"{describe_sample(shown, int(sizes[largest].sum()))} at risk at {start:.4g}")
    ax.set_ylim(0, None if cause else 1.02)
    return ax


def chance_label(cause: str | None) -> str:
    return "chance of no event" if cause is None else f"cumulative incidence of {cause}"


def common_start(cohort: Cohort) -> float:
    """The first visit; with delayed entry, the entry up to the median with the most at risk."""
    if cohort.entry is None:
        return float(cohort.time.min())
    entries = np.quantile(cohort.entry, np.linspace(0, 0.5, 6), method="lower")
    return float(max(entries, key=lambda time: cohort.at_risk(time).sum()))


def _compare(
    fit: Fit, members: Cohort, start: float, cause: str | None
) -> tuple[pd.DataFrame, pd.Series]:
    """The product-limit estimate with its limits, and the average forecast by time."""
    # Once a stratum's follow-up ends its hazard is unknown, and so is any average that includes it.
    strata = np.zeros(members.n_subjects) if members.stratum is None else members.stratum
    followed = pd.Series(members.duration).groupby(strata).max().min()
    end = max(start, min(followed, fit.model.timeline.times().max().item()))

    jumps = members.duration[members.event & (members.duration <= end)]
    times = np.unique(np.concatenate([[start, end], jumps]))
    code = None if cause is None else 1 + fit.schema.cause_names.index(cause)
    risk, low, high = metrics.incidence(members.duration, members.cause, times, code)
    with warnings.catch_warnings():
        # A stratum that is followed past its last event is rightly flat there.
        warnings.filterwarnings("ignore", "Some times lie past the last event", DataWarning)
        grid = np.linspace(start, end, N_TIMES)
        risks = fit.predict_incidence(members, start, grid, intervals=False)
    average = risks.incidence.to_numpy().reshape(members.n_subjects, -1, N_TIMES).mean(0)
    if code is None:
        columns, forecast = (1 - risk, 1 - high, 1 - low), 1 - average.sum(0)
    else:
        columns, forecast = (risk, low, high), average[code - 1]
    observed = dict(zip(("time", "estimate", "lower", "upper"), (times, *columns), strict=True))
    return pd.DataFrame(observed), pd.Series(forecast, grid)
