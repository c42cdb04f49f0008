"""From rows of measurements, wide or long, to sorted visits."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Indices, Mask, Sides
from torchfjm.data.formats.header import loose
from torchfjm.data.options import Layout
from torchfjm.data.reading.exclusions import Ledger
from torchfjm.data.reading.outcomes import OutcomeCells
from torchfjm.data.reading.records import Records
from torchfjm.errors import InputError, suggest
from torchfjm.times import after

DENSE = 50
"""An outcome is dense if the average subject has this many measurements of it."""


class Visits(NamedTuple):
    subject: Indices
    time: Floats
    values: Floats
    censored: Sides | None

    def traits(self, options: Layout, n_subjects: int) -> dict[str, list[str]]:
        """The fields of a `Schema` that list the outcomes of each kind."""
        seen, is_bit = ~np.isnan(self.values), (self.values == 0) | (self.values == 1)
        signed = np.zeros(seen.shape[1], bool) if self.censored is None else self.censored.any(0)
        masks = {
            "censored": signed | np.isin(options.outcomes, list(options.bounds)),
            "dense": seen.sum(0) >= DENSE * n_subjects,
            "binary": (is_bit == seen).all(0),
        }
        return {kind: list(compress(options.outcomes, mask)) for kind, mask in masks.items()}


class _Measurements(NamedTuple):
    """One entry a measured value, whichever way the table is laid out."""

    row: Indices
    outcome: Indices
    value: Floats
    side: Sides

    def take(self, chosen: Mask | Indices) -> "_Measurements":
        return _Measurements._make(column[chosen] for column in self)


def read_visits(
    records: Records,
    cells: OutcomeCells,
    time: Floats,
    until: Floats,
    within: float,
    complete: bool,
) -> Visits:
    """The measurements of the subjects who are still in, up to their time in `until`.

    `within` is the times' tolerance. With `complete`, a long table must mention every outcome.
    """
    options, table, subject = records.options, records.visits.table, records.visits.subject
    late = after(time, until[subject], within)
    if options.outcome_name and options.outcome_value:
        measurements = _from_long(
            records, cells, options.outcome_name, options.outcome_value, complete
        )
        measured = np.bincount(measurements.row, minlength=len(table)) > 0
        visit, first_row = _number_visits(subject, time, _usable(records, measured, time, late))
    else:
        read = [cells.read(records.visits, name, name) for name in options.outcomes]
        wide, sides = np.stack([x for x, _ in read]), np.stack([side for _, side in read])
        del read
        rows = _usable(records, np.asarray(~np.isnan(wide).all(axis=0)), time, late)
        visit, first_row = _number_visits(subject, time, rows)
        if len(first_row) == len(rows):  # one row a visit, so there is nothing to merge
            censored = _if_any(sides.take(first_row, axis=1).T)
            return Visits(
                subject[first_row], time[first_row], wide.take(first_row, axis=1).T, censored
            )
        outcome, row = np.nonzero(~np.isnan(wide))
        measurements = _Measurements(row, outcome, wide[outcome, row], sides[outcome, row])

    n_outcomes = len(options.outcomes)
    measurements, replicate = _settle_repeats(
        measurements.take(visit[measurements.row] >= 0), visit, subject, n_outcomes, records.ledger
    )
    # A visit takes one row of the result, and one more for each replicate.
    depth = np.ones(len(first_row), dtype=np.int64)
    extra = replicate > 0
    np.maximum.at(depth, visit[measurements.row[extra]], replicate[extra] + 1)
    start = np.cumsum(depth) - depth
    values = np.full((depth.sum(), n_outcomes), np.nan)
    sides = np.zeros(values.shape, np.int8)
    at = start[visit[measurements.row]] + replicate, measurements.outcome
    values[at], sides[at] = measurements.value, measurements.side
    rows = np.repeat(first_row, depth)
    return Visits(subject[rows], time[rows], values, _if_any(sides))


def _if_any(sides: Sides) -> Sides | None:
    return sides if sides.any() else None


def known_from(records: Records, time: Floats) -> Floats:
    """(row) From when a forecast may read each row of the visits.

    A row with neither a time nor a measurement describes the subject, and may always be read. A
    measurement with no time may have been taken at any time, so its row never may.
    """
    undated, options = np.isnan(time), records.options
    if not undated.any():
        return time
    table = records.visits.table.take(undated)
    names = [options.outcome_value] if options.outcome_value else options.outcomes
    cells = [table.labels(name, options.missing_codes(name)).codes >= 0 for name in names]
    result = time.copy()
    result[undated] = np.where(np.any(cells, axis=0), np.inf, -np.inf)
    return result


def _usable(records: Records, measured: Mask, time: Floats, late: Mask) -> Indices:
    """The rows with a measurement during the follow-up of a subject who is still in."""
    subject, ledger = records.visits.subject, records.ledger
    usable = measured & ledger.kept[subject]
    for unusable, reason in (
        (np.isnan(time), f"missing {records.options.time}"),
        (late, "visit after the event or censoring"),
    ):
        ledger.note_rows(subject[usable & unusable], reason, "the row is left out")
        usable &= ~unusable
    return np.flatnonzero(usable)


def _from_long(
    records: Records, cells: OutcomeCells, names: str, values: str, complete: bool
) -> _Measurements:
    options, table, subject = records.options, records.visits.table, records.visits.subject
    labels = table.labels(names)
    outcome = np.array([*_outcomes_of(list(labels.categories), options.outcomes), -1])[labels.codes]
    value, side = np.full(len(table), np.nan), np.zeros(len(table), np.int8)
    for at, name in enumerate(options.outcomes):
        rows = outcome == at
        if complete and not rows.any():
            raise InputError(
                f"The outcome {name!r} never occurs in the column {names!r}. "
                + suggest(name, labels.categories)
            )
        value[rows], side[rows] = cells.read(records.visits.take(rows), values, name)
    others = (outcome < 0) & table[values].notna().to_numpy() & records.ledger.kept[subject]
    reason = f"{names} is not one of data.outcomes"
    records.ledger.note_rows(subject[others], reason, "the row is left out")
    row = np.flatnonzero(~np.isnan(value))
    return _Measurements(row, outcome[row], value[row], side[row])


def _outcomes_of(labels: list[str], outcomes: list[str]) -> list[int]:
    """Each label's position among the outcomes, matched as a header is; -1 for another test."""
    exact = {name: at for at, name in enumerate(outcomes)}
    near = {loose(name): at for name, at in exact.items()}
    return [exact.get(label, near.get(loose(label), -1)) for label in labels]


def _number_visits(subject: Indices, time: Floats, rows: Indices) -> tuple[Indices, Indices]:
    """Number the visits by subject and then by time.

    Returns each row's visit, which is -1 outside `rows`, and one row of each visit.
    """
    # Complex numbers sort by one part and then the other, and a stable sort is quick on a file
    # that is in order already.
    rows = rows[np.argsort(subject[rows] + 1j * time[rows], kind="stable")]
    opens = np.ones(len(rows), dtype=bool)
    opens[1:] = (np.diff(subject[rows]) != 0) | (np.diff(time[rows]) != 0)
    visit = np.full(len(subject), -1)
    visit[rows] = np.cumsum(opens) - 1
    return visit, rows[opens]


def _settle_repeats(
    measurements: _Measurements, visit: Indices, subject: Indices, n_outcomes: int, ledger: Ledger
) -> tuple[_Measurements, Indices]:
    """Drop copies of a value, and number the different values of an outcome at one visit."""
    cell = visit[measurements.row] * n_outcomes + measurements.outcome
    replicate = np.zeros(len(cell), dtype=np.int64)
    crowded = np.flatnonzero((np.bincount(cell) > 1)[cell])
    if not crowded.size:
        return measurements, replicate

    # Sorted by value, so that the order of the rows does not matter.
    keys = (measurements.side, measurements.value, cell)
    crowded = crowded[np.lexsort([key[crowded] for key in keys])]
    same = np.logical_and.reduce([np.diff(key[crowded]) == 0 for key in keys])
    copies, distinct = crowded[1:][same], crowded[np.append(True, ~same)]
    replicate[distinct] = np.arange(len(distinct)) - np.searchsorted(cell[distinct], cell[distinct])

    for chosen, reason, rule in (
        (copies, "repeated row", "a value repeated at one time counts once"),
        (replicate > 0, "another value at the same time", "it is kept, as a replicate"),
    ):
        ledger.note_rows(subject[np.unique(measurements.row[chosen])], reason, rule)
    kept = np.delete(np.arange(len(cell)), copies)
    return measurements.take(kept), replicate[kept]
