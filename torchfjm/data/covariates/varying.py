"""From the cells of a time-varying covariate to its first value and its changes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Mask
from torchfjm.data.by_subject import opens_subject
from torchfjm.data.cells.labels import point_to
from torchfjm.data.covariates.changes import Changes, opens_time
from torchfjm.data.reading.records import Records, Rows
from torchfjm.data.ties import distinct, snap
from torchfjm.errors import InputError
from torchfjm.times import after, by


class Span(NamedTuple):
    """Each subject's follow-up."""

    start: Floats
    """(subject) 0, or the entry. NaN if it is not known."""
    stop: Floats
    """(subject) The duration, which is infinite for a new subject."""
    tolerance: float


def read_varying(
    records: Records, name: str, time: Floats, read: Callable[[Rows], Floats], span: Span
) -> tuple[Floats, Floats, Changes, Changes]:
    """Of one column: each subject's first value, since when it is known, its changes, its cells.

    The first value is NaN where it would have to be carried back over a blank row in follow-up.
    `time` is that of each row of the visits, and is not finite where a row has none.
    """
    visits, (start, stop, within) = records.visits, span
    if name not in visits.table:
        place = records.having(name)[0].table.name
        raise InputError(
            f"data.time_varying names {name!r}, which is only in {place}, "
            "where it cannot change. Give it on rows of the visits, or take it out of "
            "data.time_varying."
        )
    initial, since = np.full(len(records.ids), np.nan), np.full(len(records.ids), np.inf)
    if (subjects := replace(records, parts=records.parts[1:])).having(name):
        initial = subjects.per_subject(name, read)
        since[~np.isnan(initial)] = -np.inf

    dated = np.isfinite(time)
    too_late = dated & after(time, stop[visits.subject], within)
    given = dated_values(records, name, read(visits), time, ~too_late, within)
    first = given.take(opens_subject(given.subject) & np.isnan(initial[given.subject]))
    first_row = np.full(len(records.ids), np.inf)
    np.minimum.at(first_row, visits.subject[dated], time[dated])
    in_time = by(first.time, np.fmax(first_row, start)[first.subject], within)
    initial[first.subject[in_time]] = first.covariates[in_time, 0]
    since[first.subject] = first.time

    changes = given.take(after(stop[given.subject], given.time, within))
    changes = changes.without_repeats(initial[:, None])
    # Visits can be too dense to tie, and yet a change at the time of an event must not precede it.
    tied = snap(changes.time, distinct(start, stop), within)
    return initial, since, changes._replace(time=tied), given


def dated_values(
    records: Records, name: str, values: Floats, time: Floats, in_use: Mask | bool, within: float
) -> Changes:
    """A column's values on the rows of the visits, sorted, and once for each subject and time."""
    subject, column = records.visits.subject, records.visits.table[name]
    given = ~np.isnan(values) & in_use & records.ledger.kept[subject]
    if (undated := given & ~np.isfinite(time)).any():
        raise InputError(
            f"Subject {records.ids[subject[undated.argmax()]]} has {name} "
            f"{point_to(column, undated)} on a row with no {records.options.time!r}, so the time "
            "from which it holds is unknown. Fill the time in, or leave the cell blank."
        )
    rows = np.flatnonzero(given)
    rows = rows[np.lexsort((time[rows], subject[rows]))]
    opens = opens_time(subject[rows], time[rows], within)
    if (clash := ~opens & (values[rows] != np.roll(values[rows], 1))).any():
        one, other = sorted(int(rows[clash.argmax() - back]) for back in (0, 1))
        raise InputError(
            f"Subject {records.ids[subject[one]]} has two values of {name!r} at one time: "
            f"{point_to(column, one)} and {point_to(column, other)}. Keep the one that holds "
            "after that time."
        )
    rows = rows[opens]
    return Changes(subject[rows], time[rows], values[rows, None])
