"""What a marker or a covariate does to the risk."""

from matplotlib.axes import Axes

from torchfjm.plots.canvas import DASHES, canvas, colour_of, curve, legend, note
from torchfjm.plots.choices import choose
from torchfjm.plots.hazard import draw_ratios
from torchfjm.plots.scales import link_label
from torchfjm.results.fit import Fit


def marker_effect(
    fit: Fit,
    outcome: str | None = None,
    *,
    landmark: float | None = None,
    horizon: float | None = None,
    cause: str | None = None,
    by: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the forecast risk as one marker moves through its usual range, with a 95% band.

    The covariates and the other markers stay at their means. `Fit.marker_effect` gives the numbers.

    Args:
        fit: A fit with an event, and any association.
        outcome: The marker to move, by default the first.
        landmark: The time at which the marker has each value, and from which the risk is forecast.
            By default it is the median visit time.
        horizon: How far ahead to forecast, by default a quarter of the curves' domain.
        cause: A cause, a state, or "recurrence". By default the risk is that of any event that ends
            the follow-up, or else of a recurrence or of the last state.
        by: A covariate or another marker, for a curve at each of its levels. By default it is the
            first that the marker interacts with in `model.hazard`, if any.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> torchfjm.plots.marker_effect(fit, "bili", landmark=2, horizon=3).get_ylabel()
        'risk from 2 to 5'
    """
    outcome = choose("outcome", outcome, fit.schema.outcomes)
    table = fit.marker_effect(outcome, landmark, horizon, cause, by)
    start, end = table.landmark[0], table.landmark[0] + table.horizon[0]
    name = f"risk{f' of {cause}' if cause else ''} from {start:.3g} to {end:.3g}"
    ax = canvas(ax, f"{link_label(fit, outcome)} at {start:.3g}", name, fit.converged)
    table, keys = table.assign(time=table.value), []
    for at, (level, rows) in enumerate(
        table.groupby("level", sort=False) if "by" in table else [("", table)]
    ):
        keys.append((curve(ax, rows, "risk", colour_of(at), DASHES[at % len(DASHES)]), str(level)))
    if "by" in table:
        by = table.by[0]
        legend(ax, keys, link_label(fit, str(by)) if by in fit.schema.outcomes else str(by))
    note(ax, "average covariates and other markers")
    ax.set_ylim(bottom=0)
    return ax


def covariate_effect(
    fit: Fit, name: str | None = None, *, cause: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the hazard ratio of a covariate that has a spline, with a 95% band.

    The reference is its middle knot. `Fit.covariate_effect` gives the numbers.

    Args:
        fit: A fit with `data.splines`.
        name: The covariate, by default the first of those.
        cause: The event, by default the first whose hazard has the covariate.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> columns = {"id": "id", "time": "year", "duration": "followup", "event": "death"}
        >>> curved = torchfjm.Cohort.from_frame(
        ...     visits, outcomes=["albumin"], covariates=["age"], splines={"age": 3}, **columns
        ... )
        >>> quick = {"n_basis": 4, "specific_rank": 0, "smoothing": 0}
        >>> torchfjm.plots.covariate_effect(torchfjm.fit(curved, **quick), "age").get_xlabel()
        'age'
    """
    name = name or next(iter(fit.schema.knots), "a covariate")
    table = fit.covariate_effect(name, cause=cause)
    ratio = f"hazard ratio{f' of {cause}' if cause else ''} against {table.reference[0]:g}"
    ax = canvas(ax, name, ratio, fit.converged)
    draw_ratios(ax, table.value, table)
    return ax
