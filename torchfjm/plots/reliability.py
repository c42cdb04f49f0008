"""Forecast against observed risk, on subjects that the model has not seen."""

import numpy as np
from matplotlib.axes import Axes

from torchfjm.errors import InputError
from torchfjm.plots.canvas import COLOURS, GREY, MARKERS, Key, canvas, legend, note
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
    """Plot each model's forecasts, by fifths, against the observed risk with its 95% interval.

    A point above the diagonal is a risk that was understated. It shows one window, which is the
    first that matches whatever is given.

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
    table = evaluation.calibration
    window = {"cause": cause and str(cause), "landmark": landmark, "horizon": horizon}
    within = tolerance(np.unique(table[["landmark", "horizon"]].assign(zero=0.0)))
    for key, value in window.items():
        known = table[key].unique().tolist()
        if isinstance(value, int | float):
            value = next((x for x in known if same(x, value, within)), value)
        if value is not None and value not in known:
            raise InputError(f"The evaluation has no {key} {value!r}. Choose from {known}.")
        table = table[table[key] == (known[0] if value is None else value)]

    first = table.iloc[0]
    ax = canvas(ax, "forecast risk", "observed risk", evaluation.converged)
    keys: list[Key] = []
    for at, (model, part) in enumerate(table.groupby("model", sort=False)):
        colour, order = COLOURS[at], 3 - at / 10
        ax.vlines(part.predicted, part.lower, part.upper, colour, lw=1, alpha=0.6)
        (points,) = ax.plot(
            part.predicted, part.observed, MARKERS[at], c=colour, ms=5, zorder=order
        )
        keys.append((points, str(model)))
    top = 1.04 * np.nanmax(table[["predicted", "observed", "upper"]].to_numpy(), initial=0.01)
    ax.plot([0, top], [0, top], color=GREY, lw=0.8, zorder=0)
    ax.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
    legend(ax, keys, loc="lower right")
    note(ax, f"{first.cause} between {first.landmark:g} and {first.landmark + first.horizon:g}")
    return ax
