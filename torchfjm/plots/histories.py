"""Subjects' markers up to their event, and past it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.plots.canvas import BLUE, DARK, GREY, VERMILION, Key, canvas, colour_of, legend, note
from torchfjm.plots.choices import check_cohort, choose, domain_grid
from torchfjm.plots.curves import spaghetti
from torchfjm.plots.scales import expected, observed, response_label
from torchfjm.results.fit import Fit

OTHERS = 20


def trajectories(
    cohort: Cohort,
    ids: Sequence[int | str] = (),
    outcome: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot some subjects' measurements among those of 20 others, as the paper's figure 1 does.

    A dashed line marks each one's event. The plot names them by letters, and not by their ids.

    Args:
        cohort: The subjects.
        ids: Those to pick out. By default they are two with many visits, who had an event.
        outcome: The name of the outcome, by default the first.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> torchfjm.plots.trajectories(cohort, [4, 21], "albumin").get_ylabel()
        'albumin'
    """
    schema, chosen = cohort.schema, positions_of(cohort, ids)
    outcome = choose("outcome", outcome, schema.outcomes)
    ax, keys = canvas(ax, schema.time_label, schema.label(outcome)), list[Key]()
    spaghetti(
        ax, cohort.subset(np.setdiff1d(np.arange(cohort.n_subjects), chosen)), outcome, OTHERS
    )
    values = cohort.values[:, schema.outcomes.index(outcome)]
    for number, at in enumerate(chosen):
        seen, colour = (cohort.subject == at) & ~np.isnan(values), colour_of(number)
        (line,) = ax.plot(cohort.time[seen], values[seen], "o-", color=colour, ms=4)
        keys.append((line, f"subject {chr(ord('A') + number % 26)}"))
        if cohort.event[at]:
            ax.axvline(cohort.duration[at], color=colour, linestyle="--", lw=1)
    legend(ax, keys)
    return ax


def past_event(
    fit: Fit,
    cohort: Cohort,
    outcome: str | None = None,
    *,
    id: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a subject's estimated curve until their event, and its forecast after that.

    The curve is given all their visits and the event. After a death, it says what would have been.

    Args:
        fit: A fitted model.
        cohort: Subjects with their follow-up.
        outcome: The name of the outcome, by default the first.
        id: The subject to show. By default it is one with many visits, who had an event.
        ax: The axes to draw on, by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> torchfjm.plots.past_event(fit, cohort, "albumin", id=4).get_ylabel()
        'albumin'
    """
    check_cohort(fit, cohort)
    outcome = choose("outcome", outcome, fit.schema.outcomes)
    subject = cohort.subset(positions_of(cohort, () if id is None else [id])[:1])
    end, word = subject.duration[0], "the event" if subject.event[0] else "censoring"
    ax, keys = (
        canvas(ax, fit.schema.time_label, response_label(fit, outcome), fit.converged),
        list[Key](),
    )
    sides = (("until", subject.time.min(initial=end), end, VERMILION), ("after", end, np.inf, BLUE))
    for name, start, stop, colour in sides:
        parts = fit.decompose(subject, times=domain_grid(fit, start, stop))
        rows = parts[parts.outcome == outcome]
        (line,) = ax.plot(rows.time, expected(fit, outcome, rows.total), color=colour, lw=2)
        keys.append((line, f"{name} {word}"))
    (dots,) = ax.plot(subject.time, observed(fit, subject, outcome), "o", c=DARK, ms=4.5, zorder=4)
    ax.axvline(end, color=GREY, linestyle="--", lw=1)
    legend(ax, [*keys, (dots, "measured")])
    note(ax, "one subject")
    return ax


def positions_of(cohort: Cohort, ids: Sequence[int | str]) -> np.ndarray:
    """By default, two who had an event, at the upper quartile and the median of the visits."""
    if not len(ids):
        among = np.flatnonzero(cohort.event | ~cohort.event.any())
        order = among[
            np.bincount(cohort.subject, minlength=cohort.n_subjects)[among].argsort(kind="stable")
        ]
        return order[[3 * len(order) // 4, len(order) // 2]]
    names = cohort.ids.astype(str).tolist()
    for each in (x for x in ids if str(x) not in names):
        raise InputError(f"There is no subject {each!r}. Give an id from {cohort.schema.id!r}.")
    return np.array([names.index(str(each)) for each in ids])
