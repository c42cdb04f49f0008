"""What a follow-up holds between its ends: intervals of censoring, transitions or recurrences."""

from typing import Any, NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats
from torchfjm.data.cells.labels import listing
from torchfjm.data.events.episodes import EpisodeRows
from torchfjm.data.events.follow_up import FollowUp
from torchfjm.data.events.illness import STATES, as_seen, require_clear
from torchfjm.data.events.intervals import settle_intervals
from torchfjm.data.events.recurrences import doubt_periods, recurrence_steps
from torchfjm.data.events.steps import AT_RISK, Steps
from torchfjm.data.events.transitions import read_transitions
from torchfjm.data.reading.records import Records
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError


class EventHistory(NamedTuple):
    steps: Steps | None
    event_after: Floats | None
    traits: dict[str, Any]
    """The fields of the `Schema` that follow from these data."""
    doubts: tuple[str, ...]
    last_clear: Floats | None = None


def read_course(records: Records, follow_up: FollowUp, trained: Schema | None) -> EventHistory:
    """Read a cohort's intervals, transitions or recurrences. Excluded subjects are still there."""
    options, rows, after = records.options, follow_up.episodes, follow_up.event_after
    start = np.zeros(len(records.ids)) if follow_up.entry is None else follow_up.entry
    steps, doubt, traits = None, None, dict[str, Any]()
    if (illness := follow_up.illness) is not None:
        require_clear(records, illness)
        steps = as_seen(illness.found, follow_up.duration, follow_up.cause > 0)
        return EventHistory(steps, None, dict(STATES), (), np.fmax(illness.clear, start))
    if after is not None:
        event = follow_up.cause > 0
        after, doubt = settle_intervals(records, after, start, follow_up.duration, event)
    elif rows is not None:
        rows = rows.take(records.ledger.kept[rows.subject])
        if records.episodes_key == "transitions":
            states, pairs, first, steps, doubt = read_transitions(records, rows, trained)
            traits = {"state_names": states, "transition_pairs": pairs, "first_start": first}
        else:
            cause = 1 + (len(options.causes) or bool(options.event or options.diagnosis))
            steps = recurrence_steps(rows, cause, start, follow_up.duration)
            assert records.episodes is not None
            unlisted = np.setdiff1d(records.visits.subject, records.episodes.subject)
            doubt, traits = doubt_periods(rows, len(unlisted)), {"recurrent": True}
    return EventHistory(steps, after, traits, (doubt,) if doubt else ())


def steps_so_far(
    records: Records, rows: EpisodeRows | None, schema: Schema, start: Floats
) -> tuple[Steps | None, str | None]:
    """New subjects' transitions or recurrences so far, and a warning if some have no row.

    `start` is when follow-up began, for the subjects with no row. After their last row, a subject
    stays in the state that they were in.
    """
    if not schema.episodes_key:
        return None, None
    unlisted, parts = records.ledger.kept.copy(), list[Steps]()
    if rows is not None and len(rows.subject):
        unlisted[rows.subject] = False
        if schema.recurrent:
            unknown = np.full(len(unlisted), np.nan)
            steps = recurrence_steps(rows, schema.n_causes, unknown, unknown)
        else:
            steps = read_transitions(records, rows, schema).steps
        parts.append(steps.take(~unlisted[steps.subject]))
    state, assumed, who = AT_RISK, "had no recurrence", listing(records.ids[unlisted][:6], 5)
    if unlisted.any() and not schema.recurrent:
        entered = {target for _, target in schema.transition_pairs}
        initial = {origin for origin, _ in schema.transition_pairs} - entered
        if len(initial) != 1:
            raise InputError(
                f"The state of subject {who} is not known. Give their transitions so far."
            )
        state = initial.pop()
        assumed = f"stayed in {schema.state_names[state]!r}"
    others = np.flatnonzero(unlisted)
    steps = Steps.merged((others, -np.inf, 0, state, start[others]), *parts)
    doubt = (
        f"Subject {who} has no row in a table of {schema.episodes_key}, and so is taken to have "
        f"{assumed} until the landmark. Give their {schema.episodes_key} so far."
    )
    return steps, doubt if unlisted.any() else None
