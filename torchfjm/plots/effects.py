"""What a marker or a covariate does to the risk."""

import numpy as np
from matplotlib.axes import Axes

from torchfjm.plots.canvas import GREY, canvas, curve, note
from torchfjm.plots.choices import choose
from torchfjm.plots.hazard import FURTHEST, ratio_axis
from torchfjm.plots.scales import link_label
from torchfjm.results.fit import Fit


def marker_effect(
    fit: Fit,
    outcome: str | None = None,
    *,
    landmark: float | None = None,
    horizon: float | None = None,
    cause: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The forecast risk as one marker's curve moves through its usual range, with a 95% band.

    Args:
        fit: A fit with an event, and any association.
        outcome: The marker to move, by default the first.
        landmark: As for `Fit.marker_effect`, which gives the numbers.
        horizon: Likewise.
        cause: Likewise.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    outcome = choose("outcome", outcome, fit.schema.outcomes)
    table = fit.marker_effect(outcome, landmark, horizon, cause)
    start, end = table.landmark[0], table.landmark[0] + table.horizon[0]
    name = f"risk{f' of {cause}' if cause else ''} from {start:.3g} to {end:.3g}"
    ax = canvas(ax, f"{link_label(fit, outcome)} at {start:.3g}", name, fit.converged)
    curve(ax, table.assign(time=table.value), "risk")
    note(ax, "average covariates and other markers")
    ax.set_ylim(bottom=0)
    return ax


def covariate_effect(
    fit: Fit, name: str | None = None, *, cause: str | None = None, ax: Axes | None = None
) -> Axes:
    """The hazard ratio of a covariate that has a spline, against its middle knot, with a 95% band.

    Args:
        fit: A fit with `data.splines`.
        name: The covariate, by default the first of those.
        cause: The event, as for `Fit.covariate_effect`, which gives the numbers.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.
    """
    name = name or next(iter(fit.schema.knots), "a covariate")
    table = fit.covariate_effect(name, cause=cause)
    ratio = f"hazard ratio{f' of {cause}' if cause else ''} against {table.reference[0]:g}"
    ax = canvas(ax, name, ratio, fit.converged)
    logs = table[["estimate", "lower", "upper"]].clip(-np.log(FURTHEST), np.log(FURTHEST))
    curve(ax, logs.apply(np.exp).assign(time=table.value))
    ax.axhline(1, color=GREY, lw=0.8, zorder=0)
    ax.set_yscale("log")
    ratio_axis(ax.yaxis)
    return ax
