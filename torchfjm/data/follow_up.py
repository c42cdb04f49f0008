"""Each subject's entry, duration and cause, as given or as derived from the diagnoses."""

from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.cells.labels import (
    FALSE,
    NOT_KNOWN,
    TRUE,
    is_among,
    listing,
    point_to,
    spellings,
    to_labels,
)
from torchfjm.data.clock import Clock
from torchfjm.data.exclusions import describe
from torchfjm.data.options import Value
from torchfjm.data.records import Records, Rows
from torchfjm.data.ties import tie
from torchfjm.errors import InputError
from torchfjm.times import after, by, same


class FollowUp(NamedTuple):
    """Times that differ only by rounding have one value here."""

    time: Floats
    """(row) Of the visits."""
    duration: Floats
    cause: Indices
    entry: Floats | None
    tolerance: float
    rounded: bool
    """Whether any time had to be moved for that."""


def read_follow_up(records: Records, clock: Clock) -> FollowUp:
    """Subjects who lack a part of it are left out."""
    options = records.options
    time = clock.elapsed(records.visits, options.time)
    if options.diagnosis:
        duration, cause = _derive(records, options.diagnosis, time)
    else:
        assert options.duration
        assert options.event
        duration, cause = _as_given(records, clock, options.duration, options.event)
    ends = [duration]
    if name := options.entry:
        ends.append(records.per_subject(name, lambda rows: clock.elapsed(rows, name), is_time=True))
        records.drop_subjects(np.isnan(ends[1]), f"missing {name}")
    given = [time, *ends]
    (time, *ends), among_all = tie(given, clock.rounding)
    # Visits on a continuous clock can be too dense to tie, beside durations that are not.
    ends, among_ends = tie(ends, clock.rounding)
    rounded = any(new is not old for new, old in zip([time, *ends], given, strict=True))
    entry = ends[1] if name else None
    return FollowUp(time, ends[0], cause, entry, max(among_all, among_ends), rounded)


def drop_unfollowed(records: Records, follow_up: FollowUp) -> None:
    """Leave out the subjects who are never at risk."""
    options, (_, duration, _, entry, within, _) = records.options, follow_up
    # Without an origin or an entry, time starts at 0, so this can only be a code or a slip.
    from_zero = options.duration and not (options.origin or options.entry)
    if from_zero and (negative := after(0, duration, within)).any():
        raise InputError(
            f"Subject {records.ids[negative.argmax()]} has a negative {options.duration!r}. "
            "Correct it, or list it in data.missing_values if it is a code."
        )
    unfollowed = by(duration, 0 if entry is None else entry, within)
    records.drop_subjects(unfollowed, f"no follow-up after {options.entry or 'time 0'}")


def _as_given(records: Records, clock: Clock, duration: str, event: str) -> tuple[Floats, Indices]:
    times = records.per_subject(duration, lambda rows: clock.elapsed(rows, duration), is_time=True)
    events = records.per_subject(event, lambda rows: _events(records, rows, event))
    records.drop_subjects(np.isnan(times), f"missing {duration}")
    records.drop_subjects(np.isnan(events), f"missing {event}")
    return times, np.nan_to_num(events).astype(np.int64)


def _derive(records: Records, name: str, time: Floats) -> tuple[Floats, Indices]:
    """The first visit with the diagnosis, or else the last visit with any diagnosis."""
    visits = records.visits
    status = _events(records, visits, name)
    diagnosed, known = status == 1, ~np.isnan(status)
    if (undated := diagnosed & np.isnan(time) & records.ledger.kept[visits.subject]).any():
        raise InputError(
            f"The diagnosis {point_to(visits.table[name], undated)} has no "
            f"{records.options.time!r}, so the time of the event is unknown. Fill it in."
        )
    onset, last = _first_visit(records, time, diagnosed), np.full(len(records.ids), np.nan)
    np.fmax.at(last, visits.subject[known], time[known])
    records.drop_subjects(np.isnan(last), f"no visit with a known {name}")
    event = ~np.isnan(onset)
    return np.where(event, onset, last), event.astype(np.int64)


def read_onset(records: Records, time: Floats) -> Floats:
    """For new subjects: the first visit with the diagnosis, or NaN if the data show none."""
    name = records.options.diagnosis
    if not name or name not in records.visits.table:
        return np.full(len(records.ids), np.nan)
    return _first_visit(records, time, _events(records, records.visits, name) == 1)


def _first_visit(records: Records, time: Floats, chosen: Mask) -> Floats:
    """Each subject's earliest time among the chosen visits, or NaN if it has none."""
    first = np.full(len(records.ids), np.nan)
    np.fmin.at(first, records.visits.subject[chosen], time[chosen])
    return first


def _events(records: Records, rows: Rows, name: str) -> Floats:
    """The number of the event's cause, 0 for any other known status and NaN for a missing one."""
    options, column = records.options, rows.table[name]
    # "Unknown" is a cause of death like any other, once the user lists it.
    listed = spellings(options.causes or options.event_value)
    not_known = [word for word in NOT_KNOWN if word not in listed]
    labels = to_labels(column, [*options.missing_codes(name), *not_known])
    known = labels.codes >= 0
    if options.causes:
        cause = _causes(rows, name, options.causes)
    elif options.event_value:
        cause = rows.table.holds(name, options.event_value).astype(np.int64)
    else:
        cause = is_among(labels, TRUE).astype(np.int64)
        if (other := known & ~is_among(labels, TRUE + FALSE)).any():
            raise InputError(
                f"The column {name!r} holds {listing(sorted(labels.categories))}, as in "
                f"{point_to(column, other)}, which is not 0/1, true/false or yes/no. "
                "Set data.event_value to the value that means the event."
            )
    return np.where(known, cause, np.nan)


def _causes(rows: Rows, name: str, causes: list[Value]) -> Indices:
    cause = np.zeros(len(rows.table), dtype=np.int64)
    for number, value in enumerate(causes, start=1):
        happened = rows.table.holds(name, [value])
        if (taken := cause[happened]).any():
            raise InputError(
                f"data.causes has {causes[taken.max() - 1]!r} and {value!r}, which are the same "
                f"value of {name!r}. List each cause once."
            )
        cause[happened] = number
    return cause


def doubt_diagnosis(records: Records, follow_up: FollowUp) -> str | None:
    """What to say of a diagnosis that labels the subject, and so cannot date the event."""
    name, event = records.options.diagnosis, follow_up.cause > 0
    if not name:
        return None
    time, onset, within = follow_up.time, follow_up.duration, follow_up.tolerance
    first = _first_visit(records, time, ~np.isnan(time))
    later = event[records.visits.subject] & after(time, onset[records.visits.subject], within)
    if not (later.any() and same(first, onset, within)[event].all()):
        return None
    return (
        f"Every subject with the diagnosis in {name!r} already has it at their first visit, so "
        "the column seems to describe the subject, and not to say when the event happened. Name "
        "a column with the diagnosis at each visit, or give data.duration and data.event."
    )


def misspelt_events(records: Records, cause: Indices) -> str | None:
    """What to say of a cohort with no events, or of a listed value that never occurs.

    `cause` is of all the subjects, with those who have been left out.
    """
    n_events = np.count_nonzero(cause[records.ledger.kept])
    if cause.any() and not n_events:
        return (
            "There are no events: every subject who has one is left out "
            f"({describe(records.ledger.exclusions)}). Check these columns."
        )
    options = records.options
    name = options.diagnosis or options.event or ""
    tables = [rows.table for rows in records.having(name)]
    listed = options.causes or options.event_value
    if not n_events:
        wanted = listing(listed) or "1, true or yes"
        problem = f"There are no events: no subject with follow-up has {name!r} equal to {wanted}"
    else:
        # A diagnosis may be listed under several names, of which one export uses only some.
        values = [] if options.diagnosis else listed
        absent = [one for one in values if not any(t.holds(name, [one]).any() for t in tables)]
        if not absent:
            return None
        problem = f"No subject has {name!r} equal to {listing(absent)}"
    found = {label for table in tables for label in table.labels(name).categories}
    remedy = (
        "Choose data.causes from these."
        if options.causes
        else "Set data.event_value to the value that means the event."
    )
    return f"{problem}. The column holds {listing(sorted(found))}. {remedy}"
