"""Rows that each cover a period, from the visit's time to the row's own duration."""

from collections.abc import Iterator

import numpy as np

from torchfjm.data.arrays import Floats
from torchfjm.data.by_subject import closes_subject
from torchfjm.data.cells.labels import place_of
from torchfjm.data.reading.clock import Clock
from torchfjm.data.reading.records import Records
from torchfjm.data.ties import tie
from torchfjm.errors import InputError
from torchfjm.times import after


def last_periods(
    records: Records, clock: Clock, start: Floats, cause: Floats
) -> tuple[Floats, Floats]:
    """Each subject's duration and cause, from their last row. `start` and `cause` are by row.

    The periods must follow one another with no gap, and only the last may end in an event.
    """
    options, visits = records.options, records.visits
    assert options.duration
    (start, stop), within = tie([start, clock.elapsed(visits, options.duration)], clock.rounding)
    rows = np.flatnonzero(records.ledger.kept[visits.subject])
    rows = rows[np.lexsort((stop[rows], start[rows], visits.subject[rows]))]
    subject, start, stop, cause = visits.subject[rows], start[rows], stop[rows], cause[rows]
    is_last = closes_subject(subject)
    # A table with a row for each measurement repeats each period.
    moves_on = ~is_last & ((np.roll(start, -1) != start) | (np.roll(stop, -1) != stop))
    recurrent = "If the event can repeat, or subjects leave and return, use data.recurrences."
    problems = {
        f"has no {options.time!r} or no {options.duration!r}. Fill it in.": np.isnan(start + stop),
        "stops before it starts. Correct it.": after(start, stop, within),
        "overlaps the next. Correct one of them.": moves_on
        & after(stop, np.roll(start, -1), within),
        f"stops before the next starts. {recurrent}": moves_on
        & after(np.roll(start, -1), stop, within),
        f"ends in an event, but is not the last. {recurrent}": moves_on & (cause > 0),
        "is given twice, with different events. Keep one.": ~is_last
        & ~moves_on
        & (np.nan_to_num(cause) != np.roll(np.nan_to_num(cause), -1)),
    }
    for problem, wrong in problems.items():
        if wrong.any():
            place = place_of(visits.table.frame.index, rows[wrong.argmax()])
            who = records.ids[subject[wrong.argmax()]]
            raise InputError(f"A period of subject {who} ({place}) {problem}")
    duration, ending = np.full((2, len(records.ids)), np.nan)
    duration[subject[is_last]], ending[subject[is_last]] = stop[is_last], cause[is_last]
    return duration, ending


def doubt_filtered_periods(records: Records) -> Iterator[str]:
    """Warn if a filter drops periods: without their last, a subject's event becomes a censoring."""
    if records.options.start_stop and records.n_thinned:
        yield (
            f"data.where leaves out some of the rows of {records.n_thinned:,} subjects, and their "
            "follow-up and events come from the rows that are left. If it is meant to drop only "
            "measurements, leave those cells blank instead."
        )
