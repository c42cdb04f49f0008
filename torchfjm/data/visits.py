"""From rows of measurements, wide or long, to sorted visits."""

from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.cells.numbers import to_numbers
from torchfjm.data.exclusions import Ledger
from torchfjm.data.formats.header import loose
from torchfjm.data.records import Records
from torchfjm.errors import InputError, suggest
from torchfjm.times import after


class Visits(NamedTuple):
    subject: Indices
    time: Floats
    values: Floats


class _Measurements(NamedTuple):
    """One entry a measured value, whichever way the table is laid out."""

    row: Indices
    outcome: Indices
    value: Floats

    def take(self, chosen: Mask | Indices) -> "_Measurements":
        return _Measurements(self.row[chosen], self.outcome[chosen], self.value[chosen])


def read_visits(
    records: Records, time: Floats, until: Floats, within: float, complete: bool
) -> Visits:
    """The measurements of the subjects who are still in, up to their time in `until`.

    `within` is the times' tolerance. With `complete`, a long table must mention every outcome.
    """
    options, table, subject = records.options, records.visits.table, records.visits.subject
    late = after(time, until[subject], within)
    if options.outcome_name and options.outcome_value:
        measurements = _from_long(records, options.outcome_name, options.outcome_value, complete)
        measured = np.bincount(measurements.row, minlength=len(table)) > 0
        visit, first_row = _number_visits(subject, time, _usable(records, measured, time, late))
    else:
        wide = np.stack([records.numbers(table, name) for name in options.outcomes])
        rows = _usable(records, np.asarray(~np.isnan(wide).all(axis=0)), time, late)
        visit, first_row = _number_visits(subject, time, rows)
        if len(first_row) == len(rows):  # one row a visit, so there is nothing to merge
            return Visits(subject[first_row], time[first_row], wide.take(first_row, axis=1).T)
        outcome, row = np.nonzero(~np.isnan(wide))
        measurements = _Measurements(row, outcome, wide[outcome, row])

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
    values[start[visit[measurements.row]] + replicate, measurements.outcome] = measurements.value
    rows = np.repeat(first_row, depth)
    return Visits(subject[rows], time[rows], values)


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


def _from_long(records: Records, names: str, values: str, complete: bool) -> _Measurements:
    options, table, subject = records.options, records.visits.table, records.visits.subject
    labels = table.labels(names)
    outcome = np.array([*_outcomes_of(list(labels.categories), options.outcomes), -1])[labels.codes]
    value = np.full(len(table), np.nan)
    for at, name in enumerate(options.outcomes):
        rows = outcome == at
        if complete and not rows.any():
            raise InputError(
                f"The outcome {name!r} never occurs in the column {names!r}. "
                + suggest(name, labels.categories)
            )
        codes = options.missing_codes(name) + options.missing_codes(values)
        value[rows] = to_numbers(table[values][rows], table.decimal, codes)
    others = (outcome < 0) & table[values].notna().to_numpy() & records.ledger.kept[subject]
    reason = f"{names} is not one of data.outcomes"
    records.ledger.note_rows(subject[others], reason, "the row is left out")
    row = np.flatnonzero(~np.isnan(value))
    return _Measurements(row, outcome[row], value[row])


def _outcomes_of(labels: list[str], outcomes: list[str]) -> list[int]:
    """Each label's position among the outcomes, matched as a header is; -1 for another test."""
    exact = {name: at for at, name in enumerate(outcomes)}
    near = {loose(name): at for name, at in exact.items()}
    return [exact.get(label, near.get(loose(label), -1)) for label in labels]


def _number_visits(subject: Indices, time: Floats, rows: Indices) -> tuple[Indices, Indices]:
    """Each row's visit, by subject then time or -1 outside `rows`, and one row of each visit."""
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
    crowded = crowded[np.lexsort((measurements.value[crowded], cell[crowded]))]
    same = (np.diff(cell[crowded]) == 0) & (np.diff(measurements.value[crowded]) == 0)
    copies, distinct = crowded[1:][same], crowded[np.append(True, ~same)]
    replicate[distinct] = np.arange(len(distinct)) - np.searchsorted(cell[distinct], cell[distinct])

    for chosen, reason, rule in (
        (copies, "repeated row", "a value repeated at one time counts once"),
        (replicate > 0, "another value at the same time", "it is kept, as a replicate"),
    ):
        ledger.note_rows(subject[np.unique(measurements.row[chosen])], reason, rule)
    kept = np.delete(np.arange(len(cell)), copies)
    return measurements.take(kept), replicate[kept]
