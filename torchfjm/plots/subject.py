"""One subject's curves and forecasts. No plot shows the id."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from torchfjm.data.cohort import Cohort
from torchfjm.data.panel import Panel
from torchfjm.errors import InputError
from torchfjm.nn.families.discrete import Ordinal
from torchfjm.plots.canvas import (
    BLUE,
    DARK,
    GREY,
    VERMILION,
    Key,
    canvas,
    colour_of,
    curve,
    legend,
    note,
)
from torchfjm.plots.choices import choose, domain_grid
from torchfjm.plots.events import chance_label, curves_end, forecast_grid, terminal_causes
from torchfjm.plots.scales import (
    expected,
    family_of,
    link_label,
    name_levels,
    observed,
    response_label,
)
from torchfjm.results.fit import Fit
from torchfjm.results.query import make_query, on_model_clock
from torchfjm.times import by

Id = int | str | None


def decomposition(
    fit: Fit,
    history: Any,
    outcome: str | None = None,
    *,
    id: Id = None,
    part: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a subject's curve over their measurements, built up as mean + shared + specific.

    These are the terms of the paper's equation 1.

    Args:
        fit: A fitted model.
        history: The subject's visits, as a frame, the path of a file, or a cohort.
        outcome: The name of the outcome, by default the first.
        id: The subject to show, if `history` holds several.
        part: "mean", "shared" or "specific", to draw that part alone, as the panels of the paper's
            figure 2 do.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = torchfjm.plots.decomposition(fit, cohort, "bili", id=2)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['mean', 'mean + shared', 'mean + shared + specific', 'measured']
    """
    outcome, subject = choose("outcome", outcome, fit.schema.outcomes), _one(fit, history, id)
    parts = parts_of(fit, subject)
    if part is None:
        return draw_parts(ax, fit, parts, subject, outcome)
    part = choose("part", part, ["mean", "shared", "specific"])
    name = f"{part} part of {link_label(fit, outcome)}"
    ax = canvas(ax, fit.schema.time_label, name, fit.converged)
    rows = parts[parts.outcome == outcome]
    ax.plot(rows.time, rows[part], color=BLUE, lw=2)
    return ax


def outcome_forecast(
    fit: Fit,
    history: Any,
    outcome: str | None = None,
    *,
    id: Id = None,
    landmark: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the forecast of one of a subject's outcomes, with 95% bands.

    The dark band is for the curve, and the light one for a new measurement. Visits after the
    landmark are drawn hollow.

    Args:
        fit: A fitted model.
        history: The subject's visits, as a frame, the path of a file, or a cohort.
        outcome: The name of the outcome, by default the first.
        id: The subject to show, if `history` holds several.
        landmark: The time to forecast from, by default the subject's last visit. Later visits are
            not used.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = torchfjm.plots.outcome_forecast(fit, cohort, "bili", id=2, landmark=3)
        >>> ax.get_title("right")
        'from the visits up to 3'
    """
    outcome, subject = choose("outcome", outcome, fit.schema.outcomes), _one(fit, history, id)
    landmark = _landmark(fit, subject, landmark)
    times = domain_grid(fit, subject.time.min(initial=landmark))
    table = fit.predict_outcomes(subject, landmark, times)
    rows = table[table.outcome == outcome]
    ax = canvas(ax, fit.schema.time_label, response_label(fit, outcome), fit.converged)
    keys: list[Key] = []
    if not isinstance(family_of(fit, outcome), Ordinal):
        wide = ax.fill_between(
            rows.time, rows.new_lower, rows.new_upper, color=BLUE, alpha=0.1, lw=0
        )
        keys.append((wide, "new measurement"))
    keys.insert(0, (curve(ax, rows, "mean"), "forecast"))
    _mark_landmark(ax, landmark)
    name_levels(ax, fit, outcome)
    _legend_on_top(ax, keys + _visits(ax, fit, subject, outcome, landmark))
    return ax


def level_forecast(
    fit: Fit,
    history: Any,
    outcome: str | None = None,
    *,
    id: Id = None,
    landmark: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a subject's chance of each level of a binary or ordinal outcome, stacked.

    Args:
        fit: A fit with such an outcome in `model.families`.
        history: The subject's visits, as a frame, the path of a file, or a cohort.
        outcome: The name of the outcome, by default the first that is binary or ordinal.
        id: The subject to show, if `history` holds several.
        landmark: The time to forecast from, by default the subject's last visit. Later visits are
            not used.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> some = visits[visits.id <= 40]
        >>> signs = torchfjm.Cohort.from_frame(some, id="id", time="year", outcomes=["hepato"])
        >>> fitted = torchfjm.fit(signs, kind="linear", families={"hepato": "bernoulli"})
        >>> torchfjm.plots.level_forecast(fitted, some, id=2, landmark=3).get_ylabel()
        'chance of each level of hepato'
    """
    subject = _one(fit, history, id)
    landmark = _landmark(fit, subject, landmark)
    table = fit.predict_levels(subject, landmark, domain_grid(fit, landmark), intervals=False)
    outcome = choose("outcome", outcome, list(table.outcome.unique()))
    levels = dict(list(table[table.outcome == outcome].groupby("level", sort=False)))
    ax = canvas(ax, fit.schema.time_label, f"chance of each level of {outcome}", fit.converged)
    colours = colormaps["Blues"](np.linspace(0.2, 0.95, len(levels)))
    chances = [rows.probability for rows in levels.values()]
    areas = ax.stackplot(table.time.unique(), chances, colors=colours)
    _label_stack(ax, areas, levels, landmark)
    return ax


def survival_forecast(
    fit: Fit,
    history: Any,
    *,
    id: Id = None,
    landmark: float | None = None,
    cause: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a subject's chance of no event after a landmark, with its 95% band.

    It ends where the training data stop informing the hazard.

    Args:
        fit: A fit with an event.
        history: The subject's visits, as a frame, the path of a file, or a cohort.
        id: The subject to show, if `history` holds several.
        landmark: The time to forecast from, by default the subject's last visit. Later visits are
            not used.
        cause: The name of a cause, to plot its cumulative incidence instead.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> torchfjm.plots.survival_forecast(fit, cohort, id=2, landmark=3).get_ylabel()
        'chance of no event'
    """
    subject = _one(fit, history, id)
    times = _times_ahead(fit, subject, landmark)
    landmark, end = times[0], times[-1]
    if cause is None:
        rows, column = fit.predict_survival(subject, landmark, times), "survival"
    else:
        cause = choose("cause", cause, terminal_causes(fit))
        table, column = fit.predict_incidence(subject, landmark, times), "incidence"
        rows = table[table.cause == cause]
    ax = canvas(ax, fit.schema.time_label, chance_label(cause), fit.converged)
    curve(ax, rows, column)
    _mark_landmark(ax, landmark)
    ax.set_xlim(left=subject.time.min(initial=landmark) - 0.02 * (end - landmark))
    ax.set_ylim(0, 1.02)
    return ax


def state_forecast(
    fit: Fit, history: Any, *, id: Id = None, landmark: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a subject's chance of being in each state after a landmark, stacked.

    Args:
        fit: A fit with `data.transitions`.
        history: A cohort, or the result of `fit.read_history`, so that it holds the subject's
            transitions as well as their visits.
        id: The subject to show, if `history` holds several.
        landmark: The time to forecast from, by default the subject's last visit. Later visits are
            not used.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> simulated = torchfjm.simulate.extended("illness_death", 60).cohort()
        >>> fitted = torchfjm.fit(simulated, kind="linear", association="none", baseline="weibull")
        >>> ax = torchfjm.plots.state_forecast(fitted, simulated, id=1, landmark=0)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['well', 'ill', 'dead']
    """
    subject = _one(fit, history, id)
    times, names = _times_ahead(fit, subject, landmark), fit.schema.state_names
    table = fit.predict_states(subject, times[0], times, intervals=False)
    ax = canvas(ax, fit.schema.time_label, "chance of each state", fit.converged)
    chances = table.probability.to_numpy().reshape(len(names), -1)
    areas = ax.stackplot(times, chances, colors=list(map(colour_of, range(len(names)))), alpha=0.75)
    _label_stack(ax, areas, names, times[0])
    return ax


def parts_of(fit: Fit, subject: Panel) -> pd.DataFrame:
    """Over the subject's follow-up, where that is known."""
    end = subject.duration[0] if isinstance(subject, Cohort) else np.inf
    return fit.decompose(subject, times=domain_grid(fit, subject.time.min(initial=end), end))


def is_layered(fit: Fit) -> bool:
    """Whether a curve has both a shared part and one of its own."""
    return fit.model.mfmm.has_scales and fit.model.mfmm.specific.rank > 0


def draw_parts(
    ax: Axes | None, fit: Fit, parts: pd.DataFrame, subject: Panel, outcome: str
) -> Axes:
    rows = parts[parts.outcome == outcome]
    ax = canvas(ax, fit.schema.time_label, response_label(fit, outcome), fit.converged)
    name_levels(ax, fit, outcome)
    layers = [("mean", rows["mean"], GREY, ":")]
    if is_layered(fit):
        layers.append(("mean + shared", rows["mean"] + rows.shared, VERMILION, "--"))
        layers.append(("mean + shared + specific", rows.total, BLUE, "-"))
    else:
        layers.append(("subject's curve", rows.total, BLUE, "-"))
    keys: list[Key] = [
        (
            ax.plot(
                rows.time, expected(fit, outcome, values), color=colour, linestyle=dashes, lw=2
            )[0],
            name,
        )
        for name, values, colour, dashes in layers
    ]
    _legend_on_top(ax, keys + _visits(ax, fit, subject, outcome, np.inf))
    return ax


def _visits(ax: Axes, fit: Fit, subject: Panel, outcome: str, landmark: float) -> list[Key]:
    values, keys = observed(fit, subject, outcome), list[Key]()
    used = by(subject.time, landmark, subject.tolerance)
    for name, when, face in (("measured", used, DARK), ("later, not used", ~used, "white")):
        if (shown := when & ~np.isnan(values)).any():
            (dots,) = ax.plot(subject.time[shown], values[shown], "o", c=DARK, mfc=face, ms=4.5)
            dots.set_zorder(4)
            keys.append((dots, name))
    return keys


def _legend_on_top(ax: Axes, keys: list[Key]) -> None:
    """In room of its own, since each of a subject's few points matters."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.22 * (high - low))
    legend(ax, keys, loc="upper left", columns=2)


def _label_stack(ax: Axes, areas: Iterable[Artist], names: Iterable[Any], landmark: float) -> None:
    """For chances that are stacked up to 1."""
    ax.set_ylim(0, 1)
    note(ax, f"from the visits up to {landmark:.4g}")
    _legend_on_top(ax, [(area, str(name)) for area, name in zip(areas, names, strict=True)])
    ax.set_yticks(np.linspace(0, 1, 6))


def _mark_landmark(ax: Axes, landmark: float) -> None:
    ax.axvline(landmark, color=GREY, lw=1, linestyle=":")
    note(ax, f"from the visits up to {landmark:.4g}")


def _times_ahead(fit: Fit, subject: Panel, landmark: float | None) -> np.ndarray:
    """From the landmark until the training data stop informing the subject's hazard."""
    if not fit.schema.has_event:
        raise InputError("This fit has no event to forecast. Use plots.outcome_forecast.")
    start, stratum = _landmark(fit, subject, landmark), subject.stratum
    end = min(fit.model.known_until()[0 if stratum is None else stratum[0]].item(), curves_end(fit))
    if by(end, start, subject.tolerance):
        raise InputError(
            f"No hazard is known after the training data ({end:.4g}). Choose an earlier landmark."
        )
    return forecast_grid(fit, start, end)


def _one(fit: Fit, history: Any, id: Id) -> Panel:
    panel = on_model_clock(fit.model, fit.schema, history)
    if id is None:
        if panel.n_subjects != 1:
            raise InputError(f"There are {panel.n_subjects:,} subjects here. Pick one with id=.")
        return panel
    if not (match := panel.ids.astype(str) == str(id)).any():
        raise InputError(f"There is no subject {id!r}. Give an id from {fit.schema.id!r}.")
    return panel.subset(match)


def _landmark(fit: Fit, subject: Panel, landmark: float | None) -> float:
    landmarks = make_query(fit.model, fit.schema, subject, landmark).landmark
    assert landmarks is not None
    if (
        isinstance(subject, Cohort)
        and subject.event[0]
        and by(subject.duration[0], landmarks[0], subject.tolerance)
    ):
        raise InputError(
            f"This subject had the event at {subject.duration[0]:.4g}. Choose an earlier landmark."
        )
    return float(landmarks[0])
