"""Forecast against observed risk, on subjects that the model has not seen."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchfjm.errors import InputError
from torchfjm.plots.canvas import (
    DARK,
    DASHES,
    GREY,
    MARKERS,
    Key,
    canvas,
    colour_of,
    curve,
    legend,
    note,
)
from torchfjm.results.evaluation import Evaluation
from torchfjm.times import same, tolerance


def calibration(
    evaluation: Evaluation,
    landmark: float | None = None,
    horizon: float | None = None,
    cause: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot each model's forecasts, by fifths, against the observed risk with its interval.

    A point above the diagonal is a risk that was understated. The first model also has a smooth
    curve. It shows one window, which is the first that matches whatever is given.

    Args:
        evaluation: The result of `torchfjm.evaluate`.
        landmark: One of the evaluation's landmarks.
        horizon: One of its horizons.
        cause: The name of one of its causes.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> quick = {"n_basis": 4, "shared_rank": 1, "specific_rank": 0, "smoothing": 0}
        >>> known, new = cohort.subset(cohort.ids % 2 == 0), cohort.subset(cohort.ids % 2 == 1)
        >>> evaluation = torchfjm.evaluate(known, [2], [3], test=new, resamples=0, **quick)
        >>> torchfjm.plots.calibration(evaluation).get_title("right")
        'event between 2 and 5'
    """
    table = _one_window(evaluation.calibration, landmark, horizon, cause)
    first = table.iloc[0]
    ax = canvas(ax, "forecast risk", "observed risk", evaluation.converged)
    keys: list[Key] = []
    for at, (model, part) in enumerate(table.groupby("model", sort=False)):
        colour, order = colour_of(at), 3 - at / 10
        ax.vlines(part.predicted, part.lower, part.upper, colour, lw=1, alpha=0.6)
        (points,) = ax.plot(
            part.predicted, part.observed, MARKERS[at % len(MARKERS)], c=colour, ms=5, zorder=order
        )
        keys.append((points, str(model)))
    smooth = _one_window(evaluation.calibration_curve, landmark, horizon, cause)
    smooth = smooth[smooth.model == first.model]
    keys.append((curve(ax, smooth.assign(time=smooth.predicted), "observed"), "its smooth curve"))
    keys.insert(1, keys.pop())
    top = 1.04 * np.nanmax(table[["predicted", "observed", "upper"]].to_numpy(), initial=0.01)
    ax.plot([0, top], [0, top], color=GREY, lw=0.8, zorder=0)
    ax.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
    legend(ax, keys, loc="lower right")
    note(ax, f"{first.cause} between {first.landmark:g} and {first.landmark + first.horizon:g}")
    return ax


def decision_curve(
    evaluation: Evaluation,
    landmark: float | None = None,
    horizon: float | None = None,
    cause: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot the net benefit of treating by each model's forecast, against the threshold of risk.

    The first model has a band. It shows one window, the first that matches whatever is given.

    Args:
        evaluation: The result of `torchfjm.evaluate`.
        landmark: One of the evaluation's landmarks.
        horizon: One of its horizons.
        cause: The name of one of its causes.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> result = torchfjm.evaluate(cohort, [2], [3], folds=2, resamples=0, method="two_step")
        >>> torchfjm.plots.decision_curve(result).get_ylabel()
        'net benefit'
    """
    table = _one_window(evaluation.net_benefit, landmark, horizon, cause)
    first, ax = table.iloc[0], canvas(ax, "threshold of risk", "net benefit", evaluation.converged)
    is_model, keys = ~table.model.isin(["treat all", "treat none"]), list[Key]()
    for at, (model, part) in enumerate(table[is_model].groupby("model", sort=False)):
        part = part.assign(time=part.threshold, **({"lower": np.nan} if at else {}))
        keys.append((curve(ax, part, "net_benefit", colour_of(at), DASHES[at % 4]), str(model)))
    for model, colour in (("treat all", GREY), ("treat none", DARK)):
        part = table[table.model == model]
        keys.append((ax.plot(part.threshold, part.net_benefit, color=colour, lw=1)[0], model))
    top = 1.2 * np.nanmax(table.net_benefit.to_numpy(), initial=0.01)
    ax.set(xlim=(0, 1), ylim=(-0.15 * top, top))
    legend(ax, keys, loc="upper right")
    note(ax, f"{first.cause} between {first.landmark:g} and {first.landmark + first.horizon:g}")
    return ax


def _one_window(
    table: pd.DataFrame, landmark: float | None, horizon: float | None, cause: str | None
) -> pd.DataFrame:
    if table.empty:
        raise InputError("This evaluation has no forecasts of an event. See its `markers`.")
    window = {"cause": cause and str(cause), "landmark": landmark, "horizon": horizon}
    within = tolerance(np.unique(table[["landmark", "horizon"]].assign(zero=0.0)))
    for key, value in window.items():
        known = table[key].unique().tolist()
        if isinstance(value, int | float):
            value = next((x for x in known if same(x, value, within)), value)
        if value is not None and value not in known:
            raise InputError(f"The evaluation has no {key} {value!r}. Choose from {known}.")
        table = table[table[key] == (known[0] if value is None else value)]

    return table
