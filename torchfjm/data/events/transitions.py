"""From a table of transitions, in the long layout of R's mstate, to states and steps.

A stay in one state, or sojourn, has a row for each transition that could have ended it.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Indices, Mask
from torchfjm.data.cells.labels import check_spellings, listing, position_of
from torchfjm.data.covariates.columns import sorted_levels
from torchfjm.data.events.episodes import EpisodeRows
from torchfjm.data.events.steps import Steps
from torchfjm.data.options import MAX_TRANSITIONS
from torchfjm.data.reading.records import Records
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError, suggest

_LIST_THEM = "list the possible ones in data.allowed_transitions"
_ENOUGH = 5


class Transitions(NamedTuple):
    states: list[str]
    pairs: list[tuple[int, int]]
    """The positions in `states` that each transition is from and to."""
    first_start: float
    steps: Steps
    doubt: str | None


def read_transitions(records: Records, rows: EpisodeRows, trained: Schema | None) -> Transitions:
    """The states and steps that sorted `rows` describe. A subject with no row gets no step."""
    states, origin, target = _read_states(records, rows, trained)
    target = np.where((origin == target) & ~rows.happened, -1, target)

    def name(at: int) -> str:
        return f"{states[origin[at]]}->{states[target[at]]}"

    rows.refuse(origin < 0, lambda at: f"has a row from {rows.start[at]:g} with no state. Give it.")
    rows.refuse(
        rows.happened & ((target < 0) | (target == origin)),
        lambda at: (
            f"has a transition at {rows.stop[at]:g} that leads to no other state. Give the "
            "state, or status 0. For an event that repeats, use data.recurrences."
        ),
    )
    opens: Mask = rows.is_first | np.asarray(
        np.diff([rows.start, rows.stop, origin], prepend=0).any(0)
    )
    sojourn, stays = np.cumsum(opens) - 1, rows.take(opens)
    stays.refuse_overlaps(
        "Give all the rows of one stay in a state the same start and stop, on the visits' clock."
    )
    rows.refuse(
        rows.happened & (np.bincount(sojourn, rows.happened)[sojourn] > 1),
        lambda at: (
            f"has two transitions at {rows.stop[at]:g} from one stay. Keep status 1 on the "
            "first. If the second followed at once, give it a row that starts and stops then."
        ),
    )
    state, then = origin[opens], origin[opens]
    then[sojourn[rows.happened]] = target[rows.happened]
    _check_path(stays, state, then, states)

    pairs = trained.transition_pairs if trained else _declared(records, states)
    if not pairs:
        pairs = sorted({(int(a), int(b)) for a, b in zip(origin, target, strict=True) if b >= 0})
        _check_layout(stays, state, then, (sojourn, target), pairs, states)
    if len(pairs) > MAX_TRANSITIONS:
        raise InputError(
            f"There are {len(pairs)} transitions; the limit is {MAX_TRANSITIONS}. Merge states."
        )
    number = np.zeros((len(states), len(states)), np.int64)
    for cause, pair in enumerate(pairs, 1):
        number[pair] = cause
    possible = listing(f"{states[a]}->{states[b]}" for a, b in pairs)
    rows.refuse(
        rows.happened & (number[origin, target] == 0),
        lambda at: (
            f"makes the impossible transition {name(at)} at {rows.stop[at]:g}. Correct the "
            f"row. The possible ones are {possible}."
        ),
    )
    stays.refuse(
        ~np.isin(state, [a for a, _ in pairs]) & (stays.start < stays.stop),
        lambda at: (
            f"has a stay in {states[state[at]]!r}, which no transition leaves. End their "
            f"rows at {stays.start[at]:g}, when they reach it."
        ),
    )

    # To be in a state that can be entered says nothing simple of the path before it.
    first_start = trained.first_start if trained else float(stays.start.min(initial=np.inf))
    first, moved = stays.is_first, state != then
    late: Mask = first & np.isin(state, [b for _, b in pairs]) & (stays.start > first_start)
    steps = Steps.merged(
        (stays.subject[first], -np.inf, 0, (state + len(states) * late)[first], stays.start[first]),
        (stays.subject[late], stays.start[late], 0, state[late], stays.start[late]),
        (
            stays.subject[moved],
            stays.stop[moved],
            number[state, then][moved],
            then[moved],
            stays.stop[moved],
        ),
    )
    doubt = (
        f"{late.sum():,} subjects enter late, and in a state that others move into. They count as "
        "at risk from then, but the fit cannot allow for how their unseen past selected them, "
        "which may bias the markers' means and effects."
    )
    return Transitions(states, pairs, first_start, steps, doubt if late.any() else None)


def _read_states(
    records: Records, rows: EpisodeRows, trained: Schema | None
) -> tuple[list[str], Indices, Indices]:
    """The states, and each row's from and to as positions among them, or -1 for a blank."""
    assert records.episodes is not None
    table, options = records.episodes.table, records.options
    columns = [table.labels(records.episode_columns[key])[rows.row] for key in ("from", "to")]
    sources, targets = (set(x.remove_unused_categories().categories) for x in columns)
    found = sorted_levels(list(sources | targets))
    if not (trained or options.states):
        check_spellings(records.episode_columns["to"], found, "list them in data.states")
    if not all(map(str.isdigit, found)):  # names, which read best in the order of the disease
        found.sort(key=lambda label: (label in targets) + (label not in sources))
    states = trained.state_names if trained else options.states or found

    def position(label: str) -> int:
        if (at := position_of(label, states)) is not None:
            return at
        numbers_them = options.states and label.isdigit() and not any(map(str.isdigit, states))
        return int(label) - 1 if numbers_them and 0 < int(label) <= len(states) else -2

    origin, target = (np.array([*map(position, x.categories), -1])[x.codes] for x in columns)
    for labels, positions in zip(columns, (origin, target), strict=True):
        rows.refuse(
            positions == -2,
            lambda at: (
                f"has the state {labels[at]!r}, which is not among {listing(states)}. "  # noqa: B023
                + (
                    "Correct the cell."
                    if trained
                    else "Correct the cell, or add it to data.states."
                )
            ),
        )
    return states, origin, target


def _declared(records: Records, states: list[str]) -> list[tuple[int, int]]:
    def position(label: str) -> int:
        if (at := position_of(label, states)) is None:
            raise InputError(
                f"data.allowed_transitions names {label!r}, which is not a state. "
                + suggest(label, states)
            )
        return at

    allowed = records.options.allowed_transitions
    return sorted({(position(a), position(b)) for a, ends in allowed.items() for b in ends})


def _check_path(stays: EpisodeRows, state: Indices, then: Indices, states: list[str]) -> None:
    follows, before = ~stays.is_first, np.roll(then, 1)
    stays.refuse(
        follows & (state != before),
        lambda at: (
            f"is in {states[before[at]]!r} at {stays.stop[at - 1]:g}, but their next row "
            f"starts in {states[state[at]]!r}, which is impossible. Correct the rows."
        ),
    )
    stays.refuse(
        follows & (stays.start > np.roll(stays.stop, 1)),
        lambda at: (
            f"has no row from {stays.stop[at - 1]:g} to {stays.start[at]:g}, so their state "
            "then is unknown. Start each stay where the last one stopped."
        ),
    )


def _check_layout(
    stays: EpisodeRows,
    state: Indices,
    then: Indices,
    listed: tuple[Indices, Indices],
    pairs: list[tuple[int, int]],
    states: list[str],
) -> None:
    """Refuse a transition that only a few of the stays in a state list, or that a few lack.

    Without `data.allowed_transitions`, a slip in one row would make a new transition for everybody.
    `listed` has each row's stay and target.
    """
    has_row = np.zeros((len(state), len(states) + 1), bool)
    has_row[listed] = True
    visited, entered = Counter(state.tolist()), Counter(then[state != then].tolist())
    for a, b in pairs:
        name, among = f"{states[a]}->{states[b]}", state == a
        if entered[a] >= _ENOUGH and _ENOUGH * visited[a] <= entered[a]:
            stays.refuse(
                among,
                lambda at: (
                    f"has a row for the transition {name}, though nearly all who reach "  # noqa: B023
                    f"{states[state[at]]!r} have no row after that. If it is impossible, end their "
                    f"rows there. Otherwise {_LIST_THEM}."
                ),
            )
        is_rare = has_row[among, b].mean() < 0.5
        problem = "a row for {}, which most stays there lack" if is_rare else "no row for {}"
        stays.refuse(
            among & (has_row[:, b] == is_rare),
            lambda at: (
                f"has a stay from {stays.start[at]:g} with {problem.format(name)}. If that "  # noqa: B023
                "transition is impossible, correct the row. Otherwise give each stay a row for "
                f"every transition that could end it, or {_LIST_THEM}."
            ),
        )
