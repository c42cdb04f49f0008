"""From a table of periods at risk, each of which may end in a recurrence, to steps."""

import numpy as np

from torchfjm.data.arrays import Floats
from torchfjm.data.events.episodes import EpisodeRows
from torchfjm.data.events.steps import AT_RISK, NOT_AT_RISK, Steps

_ENOUGH = 10


def recurrence_steps(rows: EpisodeRows, cause: int, start: Floats, duration: Floats) -> Steps:
    """The steps of every subject.

    Args:
        rows: The periods at risk, in order.
        cause: The number that a recurrence has among the causes.
        start: (subject) When follow-up begins.
        duration: (subject) When it ends. A subject whose last row lasts until then, or for whom
            this is NaN, stays at risk.
    """
    rows.refuse_overlaps(
        "Start each row where the last one stopped, or later. Give the times on the visits' clock, "
        "even for a model in gap time."
    )
    start, duration = start[rows.subject], duration[rows.subject]
    rows.refuse(
        (rows.start < start) | (rows.stop > duration),
        lambda at: (
            f"is at risk of a recurrence from {rows.start[at]:g} to {rows.stop[at]:g}, but "
            f"is followed from {start[at]:g} to {duration[at]:g}. Cut the row to the follow-up, "
            "and check that both are on one clock."
        ),
    )
    opens_gap = rows.is_first | np.roll(rows.happened, 1)
    since = rows.start[np.flatnonzero(opens_gap)[np.cumsum(opens_gap) - 1]]
    pauses = rows.stop < np.where(rows.is_last, duration, np.roll(rows.start, -1))
    resumes, ends = rows.is_first | np.roll(pauses, 1), rows.happened | pauses
    then = np.where(rows.happened, np.where(pauses, np.inf, rows.stop), since)
    state = np.where(pauses, NOT_AT_RISK, AT_RISK)
    return Steps.merged(
        (np.arange(len(rows.ids)), -np.inf, 0, NOT_AT_RISK, np.inf),
        (rows.subject[resumes], rows.start[resumes], 0, AT_RISK, since[resumes]),
        tuple(x[ends] for x in (rows.subject, rows.stop, cause * rows.happened, state, then)),
    )


def doubt_periods(rows: EpisodeRows, n_unlisted: int) -> str | None:
    """A warning for a table that leaves out the periods, or the subjects, with no recurrence."""
    had_one = np.isin(rows.subject, rows.subject[rows.happened]) & rows.is_last
    if had_one.sum() >= _ENOUGH and rows.happened[had_one].all():
        return (
            "Every subject with a recurrence has one on their last row, so nobody counts as at "
            "risk after their last recurrence. Unless the study stopped following them then, that "
            "inflates the rate: add a row with status 0 for the rest of each follow-up."
        )
    if n_unlisted and had_one.sum() == rows.is_last.sum():
        return (
            f"Everybody in data.recurrences has one, and the {n_unlisted:,} subjects with no row "
            "there are left out, which inflates the rate. If they had none, add a row with status "
            "0 for each."
        )
    return None
