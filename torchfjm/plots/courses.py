"""The model's states and recurrences, against what happened.

As for survival, both curves are of those at risk at a common start, and the model's is the average
of their forecasts from that start.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torchfjm.comparators.observed import mean_recurrences, state_occupancy
from torchfjm.data.cohort import Cohort
from torchfjm.plots.canvas import BLUE, DARK, Key, canvas, colour_of, legend, note
from torchfjm.plots.events import for_averages, forecast_grid, members_from
from torchfjm.results.fit import Fit

N_STEPS = 300


def states(
    fit: Fit, cohort: Cohort, *, landmark: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the average forecast of each state (dashed) against Aalen-Johansen (steps).

    Args:
        fit: A fit with `data.transitions` or `data.illness`.
        cohort: The subjects to compare it with, which need not be those that it was fitted to.
        landmark: The time at which both curves start, for the subjects at risk then. By default it
            is the first visit or, with delayed entry, an early time at which many are at risk.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> simulated = torchfjm.simulate.extended("illness_death", 60).cohort()
        >>> fitted = torchfjm.fit(simulated, kind="linear", association="none", baseline="weibull")
        >>> torchfjm.plots.states(fitted, simulated).get_ylabel()
        'chance of each state'
    """
    members, subjects, start, end = members_from(fit, cohort, landmark)
    times, steps = forecast_grid(fit, start, end), np.linspace(start, end, N_STEPS)
    table = for_averages(fit).predict_states(members, start, times, intervals=False)
    average = table.probability.to_numpy().reshape(members.n_subjects, -1, len(times)).mean(0)
    ax = canvas(ax, fit.schema.time_label, "chance of each state", fit.converged)
    keys: list[Key] = []
    for at, observed in enumerate(state_occupancy(members, steps)):
        (line,) = ax.step(steps, observed, where="post", color=colour_of(at), lw=1.2)
        ax.plot(times, average[at], color=colour_of(at), linestyle="--", lw=1.8)
        keys.append((line, fit.schema.state_names[at]))
    keys.append(
        (
            Line2D([], [], color=DARK, lw=1.2),
            "as diagnosed" if fit.schema.has_illness else "Aalen-Johansen",
        )
    )
    keys.append((Line2D([], [], color=DARK, linestyle="--"), "model"))
    legend(ax, keys, loc="upper right", columns=2)
    note(ax, subjects)
    ax.set_ylim(0, 1.05 + 0.05 * len(keys))
    ax.set_yticks(np.linspace(0, 1, 6))
    return ax


def recurrences(
    fit: Fit, cohort: Cohort, *, landmark: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the average forecast number of recurrences (dashed) against the data's (steps).

    The steps are Cook and Lawless's estimate of the mean number.

    Args:
        fit: A fit with `data.recurrences`.
        cohort: The subjects to compare it with, which need not be those that it was fitted to.
        landmark: The time at which both curves start, for the subjects at risk then. By default it
            is the first visit or, with delayed entry, an early time at which many are at risk.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> simulated = torchfjm.simulate.extended("gaps", 40).cohort()
        >>> fitted = torchfjm.fit(simulated, kind="linear", association="none", baseline="weibull")
        >>> torchfjm.plots.recurrences(fitted, simulated).get_ylabel()
        'mean number of recurrences'
    """
    members, subjects, start, end = members_from(fit, cohort, landmark)
    times, steps = forecast_grid(fit, start, end), np.linspace(start, end, N_STEPS)
    table = for_averages(fit).predict_recurrences(members, start, times, intervals=False)
    ax = canvas(ax, fit.schema.time_label, "mean number of recurrences", fit.converged)
    (observed,) = ax.step(steps, mean_recurrences(members, steps), where="post", color=BLUE, lw=1.2)
    (model,) = ax.plot(table.groupby("time").expected.mean(), color=DARK, linestyle="--", lw=1.8)
    legend(ax, [(observed, "observed"), (model, "model")], loc="upper left")
    note(ax, subjects)
    ax.set_ylim(bottom=0)
    return ax
