"""Each subject's entry, duration and cause, as given or as derived from diagnoses or episodes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.by_subject import earliest, latest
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
from torchfjm.data.events.episodes import EpisodeRows
from torchfjm.data.events.illness import Illness
from torchfjm.data.events.intervals import open_intervals
from torchfjm.data.layouts.start_stop import last_periods
from torchfjm.data.options import Value
from torchfjm.data.reading.clock import Clock
from torchfjm.data.reading.exclusions import describe
from torchfjm.data.reading.records import Records, Rows
from torchfjm.data.ties import tie
from torchfjm.errors import InputError
from torchfjm.times import after, by, same


class FollowUp(NamedTuple):
    """Each subject's follow-up. Times that differ only by rounding have been given one value."""

    time: Floats
    """(row) The time of each row of the visits."""
    duration: Floats
    cause: Indices
    entry: Floats | None
    tolerance: float
    rounded: bool
    """Whether any time had to be moved to tie it with another."""
    event_after: Floats | None = None
    """(subject) The last time known to be free of the event, or NaN if the data give none."""
    episodes: EpisodeRows | None = None
    illness: Illness | None = None


def read_follow_up(records: Records, clock: Clock) -> FollowUp:
    """Read the follow-up, and leave out the subjects who lack a part of it."""
    options = records.options
    time = clock.elapsed(records.visits, options.time)
    rows = None if records.episodes is None else EpisodeRows.read(records, clock)
    ends, cause = _read_ends(records, clock, time, rows)
    if rows is not None:
        ends |= {"start": rows.start, "stop": rows.stop}
    if options.has_illness:
        ends |= read_illness(records, clock, time)._asdict()
    given = [time, *ends.values()]
    (time, *tied), among_all = tie(given, clock.rounding)
    # Visits on a continuous clock can be too dense to tie, beside durations that are not.
    tied, among_ends = tie(tied, clock.rounding)
    rounded = any(new is not old for new, old in zip([time, *tied], given, strict=True))
    ends = dict(zip(ends, tied, strict=True))
    if rows is not None:
        rows = rows._replace(start=ends["start"], stop=ends["stop"])
        rows = rows.take(records.ledger.kept[rows.subject]).in_order(records)
        first = rows.by_subject(rows.start, rows.is_first)
        if records.episodes_key == "transitions" and np.nan_to_num(first).any():
            ends["entry"] = first
    within, entry = max(among_all, among_ends), ends.get("entry")
    found = FollowUp(time, ends["duration"], cause, entry, within, rounded, ends.get("after"), rows)
    if not options.has_illness:
        return found
    return found._replace(
        illness=Illness(ends["clear"], ends["found"]).checked(records, found.duration)
    )


def read_illness(records: Records, clock: Clock, time: Floats) -> Illness:
    """From the columns of `data.illness`, or from the diagnoses at the visits' `time`."""
    if not (name := records.options.diagnosis):
        return Illness.from_columns(records, clock)
    has_column = name in records.visits.table
    status = _dated_statuses(records, name, time) if has_column else np.nan * time
    return Illness.from_diagnoses(records, status, time)


def _read_ends(
    records: Records, clock: Clock, time: Floats, rows: EpisodeRows | None
) -> tuple[dict[str, Floats], Indices]:
    """Each subject's duration, with any entry and any last event-free time; and their cause."""
    options, cause = records.options, np.zeros(len(records.ids), np.int64)

    def column(name: str, required: bool = True) -> Floats:
        times = records.per_subject(name, lambda rows: clock.elapsed(rows, name), is_time=True)
        records.drop_subjects(np.isnan(times) & required, f"missing {name}")
        return times

    if rows is not None:
        last = _last(records, rows.subject, rows.stop)
        records.drop_subjects(np.isnan(last), f"no row in data.{records.episodes_key}")
    if options.final_diagnosis:
        duration, cause, clear = _derive(records, options.final_diagnosis, time)
        ends = {"duration": duration} | ({"after": clear} if options.interval_censored else {})
    elif options.start_stop:
        by_row = event_causes(records, records.visits, options.event or "")
        duration, events = last_periods(records, clock, time, by_row)
        records.drop_subjects(np.isnan(duration), f"missing {options.duration}")
        ends = {"duration": duration}
    elif (
        rows is not None
        and options.duration in (None, records.episode_columns["stop"])
        and not records.having(options.duration or "")
    ):
        ends = {"duration": last}
    elif options.duration:
        ends = {"duration": column(options.duration, required=False)}
    else:
        ends = {"duration": _last(records, records.visits.subject, time)}
        records.drop_subjects(np.isnan(ends["duration"]), f"missing {options.time}")
    if not (name := options.event):
        events = (np.isfinite(ends["duration"]) & bool(options.event_after)).astype(float)
    elif rows is not None and records.episodes and name in records.episodes.table:
        events = _on_last_rows(records, rows, event_causes(records, records.episodes, name))
    elif not options.start_stop:
        events = records.per_subject(name, lambda rows: event_causes(records, rows, name))
    if options.event_after:
        ends["after"] = column(options.event_after, required=False)
        ends["after"], ends["duration"] = open_intervals(
            records, ends["after"], ends["duration"], events
        )
    lacking = np.isnan(ends["duration"]) & records.ledger.kept
    _doubt_lost_survivors(records, lacking, events)
    records.drop_subjects(lacking, f"missing {options.duration}")
    records.drop_subjects(np.isnan(events), f"missing {name}")
    if options.entry:
        ends["entry"] = column(options.entry)
    return ends, cause + np.nan_to_num(events).astype(np.int64)


def _on_last_rows(records: Records, rows: EpisodeRows, by_row: Floats) -> Floats:
    """Each subject's terminal event, which frailtypack's layout gives on their last row alone."""
    rows = rows.take(np.lexsort((rows.start, rows.stop, rows.subject)))
    causes = by_row[rows.row]
    final = rows.by_subject(causes, rows.is_last)
    rows.refuse(
        (causes > 0) & (causes != final[rows.subject]),
        lambda at: (
            f"has {records.options.event!r} on the row that stops at {rows.stop[at]:g}, but not on "
            "their last. The terminal event ends the follow-up, so correct the rows."
        ),
    )
    return final


def _doubt_lost_survivors(records: Records, lacking: Mask, events: Floats) -> None:
    censored = (events == 0) & records.ledger.kept
    if 2 * (lost := np.count_nonzero(lacking & censored)) > max(censored.sum(), 2):
        records.doubts.append(
            f"{lost:,} of the {censored.sum():,} censored subjects have no "
            f"{records.options.duration!r}, and are left out. That overstates the risk and shrinks "
            "the coefficients. Give them the time at which they were last known to be event-free."
        )


def with_implied_entry(records: Records, clock: Clock) -> Records:
    """Under start and stop rows, a subject is at risk only from their first start."""
    options = records.options
    if not options.start_stop or options.entry:
        return records
    time = clock.elapsed(records.visits, options.time)
    if not np.nan_to_num(_first_visit(records, time, ~np.isnan(time))).any():
        return records
    return replace(records, options=options.model_copy(update={"entry": options.time}))


def drop_unfollowed(records: Records, follow_up: FollowUp) -> None:
    """Leave out the subjects who are never at risk."""
    options, (_, duration, _, entry, within, *_) = records.options, follow_up
    # Without an origin or an entry, time starts at 0, so this can only be a code or a slip.
    from_zero = options.duration and not (options.origin or options.entry)
    if from_zero and (negative := after(0, duration, within)).any():
        raise InputError(
            f"Subject {records.ids[negative.argmax()]} has a negative {options.duration!r}. "
            "Correct it, or list it in data.missing_values if it is a code."
        )
    start = options.entry or ("time 0" if entry is None else "the first start")
    unfollowed = by(duration, 0 if entry is None else entry, within)
    records.drop_subjects(unfollowed, f"no follow-up after {start}")
    if follow_up.illness is not None:
        is_prevalent = by(follow_up.illness.found, 0 if entry is None else entry, within)
        records.drop_subjects(is_prevalent, "ill already at the start of follow-up")


def _derive(records: Records, name: str, time: Floats) -> tuple[Floats, Indices, Floats]:
    """The duration, the cause, and the last clear visit before any onset.

    The duration is the first visit with the diagnosis, or else the last with a known status.
    """
    visits, status = records.visits, _dated_statuses(records, name, time)
    diagnosed, known = status == 1, ~np.isnan(status)
    onset = _first_visit(records, time, diagnosed)
    last = _last(records, visits.subject[known], time[known])
    clear = known & (time < onset[visits.subject])
    records.drop_subjects(np.isnan(last), f"no visit with a known {name}")
    event = ~np.isnan(onset)
    before = _last(records, visits.subject[clear], time[clear])
    return np.where(event, onset, last), event.astype(np.int64), before


def _dated_statuses(records: Records, name: str, time: Floats) -> Floats:
    """(row) 1 with the diagnosis, 0 without it, and NaN if that is not known."""
    visits = records.visits
    status = event_causes(records, visits, name)
    if (undated := (status == 1) & np.isnan(time) & records.ledger.kept[visits.subject]).any():
        raise InputError(
            f"The diagnosis {point_to(visits.table[name], undated)} has no "
            f"{records.options.time!r}, so the time of the event is unknown. Fill it in."
        )
    return status


def _last(records: Records, subject: Indices, time: Floats) -> Floats:
    """Each subject's latest time, or NaN if it has none."""
    return latest(subject, time, len(records.ids))


def read_onset(records: Records, time: Floats) -> Floats:
    """For new subjects: the first visit with the diagnosis, or NaN if the data show none."""
    name = records.options.final_diagnosis
    if not name or name not in records.visits.table:
        return np.full(len(records.ids), np.nan)
    return _first_visit(records, time, event_causes(records, records.visits, name) == 1)


def _first_visit(records: Records, time: Floats, chosen: Mask) -> Floats:
    """Each subject's earliest time among the chosen visits, or NaN if it has none."""
    return earliest(records.visits.subject[chosen], time[chosen], len(records.ids))


def event_causes(records: Records, rows: Rows, name: str) -> Floats:
    """The number of the event's cause, 0 for any other known status and NaN for a missing one."""
    options, column = records.options, rows.table[name]
    # "Unknown" is a cause of death like any other, once the user lists it.
    key = "diagnosis_value" if options.has_illness and name == options.diagnosis else "event_value"
    listed = spellings(options.causes or getattr(options, key))
    not_known = [word for word in NOT_KNOWN if word not in listed]
    labels = to_labels(column, [*options.missing_codes(name), *not_known])
    known = labels.codes >= 0
    if options.causes:
        cause = _causes(rows, name, options.causes)
    elif values := getattr(options, key):
        cause = rows.table.holds(name, values).astype(np.int64)
    else:
        cause = is_among(labels, TRUE).astype(np.int64)
        if (other := known & ~is_among(labels, TRUE + FALSE)).any():
            raise InputError(
                f"The column {name!r} holds {listing(sorted(labels.categories))}, as in "
                f"{point_to(column, other)}, which is not 0/1, true/false or yes/no. "
                f"Set data.{key} to the value that means the event."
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
    """A warning for a diagnosis that labels the subject, and so cannot date the event."""
    name, event = records.options.final_diagnosis, follow_up.cause > 0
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
    """A message for a cohort with no events, or for a listed value that never occurs.

    `cause` covers all the subjects, including those who have been left out.
    """
    n_events = np.count_nonzero(cause[records.ledger.kept])
    if cause.any() and not n_events:
        return (
            "There are no events: every subject who has one is left out "
            f"({describe(records.ledger.exclusions)}). Check these columns."
        )
    options = records.options
    name = options.event or options.diagnosis or ""
    tables = [rows.table for rows in records.having(name)]
    listed = options.causes or options.event_value
    if not n_events:
        wanted = listing(listed) or "1, true or yes"
        problem = f"There are no events: no subject with follow-up has {name!r} equal to {wanted}"
    else:
        # A diagnosis may be listed under several names, of which one export uses only some.
        values = [] if options.final_diagnosis else listed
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
