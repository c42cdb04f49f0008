"""Numbers that stand for a missing value, such as 88, 995 and -4, and were read as measurements.

Codes may be most of a column, so that even its median is one. But they are few among its distinct
values, and the rules here work on those.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.cells.labels import listing, spellings, to_labels
from torchfjm.data.reading.outcomes import codes_named_missing
from torchfjm.data.reading.records import Records
from torchfjm.data.schema import Schema

MOST_CODES, LEAST_CELLS = 12, 20
FAR = 3
"""Across a gap of this many times the others' range, any value is suspect."""
_USUAL = np.array(
    [7, 8, 9, *range(91, 100), 4.4]
    + [float(x * n + end) for x in "6789" for n in range(2, 10) for end in ["", *"0123456789"]]
    + [float(f"{x * n}.{x * places}") for x in "89" for n in range(1, 6) for places in (1, 2, 3)]
)


class Suspects(NamedTuple):
    codes: Floats
    strays: Floats
    """Values far from the rest that do not look like codes."""
    low: float
    high: float
    """The range of all the others."""


def looks_like_code(values: Floats) -> Mask:
    """Negative whole numbers, and the likes of 9, 88, 96, 997 and 888.8, even from float32."""
    size = np.abs(values).astype(np.float32)
    return ((values < 0) & (size % 1 == 0)) | np.isin(size, _USUAL.astype(np.float32))


def find_suspects(distinct: Floats, counts: Indices, scaled: Floats) -> Suspects:
    """Among a column's sorted values as recorded. `scaled` are the same on the model's scale."""
    if counts.sum() < LEAST_CELLS:
        return Suspects(distinct[:0], distinct[:0], distinct[0], distinct[-1])
    coded = _below_zero(distinct, counts)
    for side in (1, -1, 1):  # a code at either end hides those at the other
        rest = np.flatnonzero(~coded)[::side]
        coded[rest] = _beyond_a_gap(distinct[rest], counts[rest])
    coded[~coded] = _below_zero(distinct[~coded], counts[~coded])
    coded[~coded] = _spikes(distinct[~coded], counts[~coded])
    stray = np.zeros_like(coded)
    for side in (1, -1):
        rest = np.flatnonzero(~coded & ~stray)[::side]
        inner, gap = np.abs(scaled[rest] - scaled[rest[0]])[:-1], np.abs(np.diff(scaled[rest]))
        most = counts[rest].cumsum()[:-1] > counts[rest].sum() / 2
        stray[rest[1:]] = np.logical_or.accumulate(
            (gap > FAR * inner) & most & (np.arange(len(gap)) >= 9)
        )
    others = distinct[~coded & ~stray]
    return Suspects(distinct[coded], distinct[stray], others[0], others[-1])


def _beyond_a_gap(values: Floats, counts: Indices) -> Mask:
    """The last few of these values, if a gap that is wide for the others' range sets them apart."""
    for at in range(max(2, len(values) - MOST_CODES), len(values)):
        width = abs(values[at] - values[at - 1]) / abs(values[at - 1] - values[0])
        # The second bound is twice the mean step, for when there are only a few other values.
        if (
            width < 0.25
            or width <= 2 / (at - 1)
            or (outer := counts[at:]).sum() > 0.9 * counts.sum()
        ):
            continue
        usual = looks_like_code(values[at:]) | ((values[at:] == 0) & (at >= 15))
        is_run = usual.all() and len(outer) > 1 and outer.sum() >= 5 and at >= 20
        needed = 0.25 if is_run else 2 if outer.sum() < 3 else 0.75 if at < 10 else 0.5
        if width >= needed and outer[usual].sum() >= 0.8 * outer.sum():
            return np.append(np.zeros(at, bool), usual)
        if width >= 1 and at >= 10 and len(outer) <= 3 and outer.min() >= 3:
            return np.arange(len(values)) >= at
    return np.zeros(len(values), bool)


def _below_zero(values: Floats, counts: Indices) -> Mask:
    """A few negative whole numbers, which are not the tail of the other values."""
    found, n_negative = np.zeros(len(values), bool), int((values < 0).sum())
    if 0 < n_negative <= min(6, len(values) - 2) and looks_like_code(values[:n_negative]).all():
        steps = np.diff(values[: n_negative + 1]) / np.median(np.diff(values[n_negative:]))
        has_floor = len(values) > 8 and counts[n_negative] >= max(20, 4 * counts[:n_negative].sum())
        for at in np.flatnonzero(steps > 1.5) + 1:
            found[:at] |= counts[:at].max() >= 3 or (steps[at - 1] > 6 and at == n_negative)
        found[:n_negative] |= has_floor and counts[n_negative] == counts.max()
        # A tail does not stop short at a -1 that many have.
        is_lone = values[:2].tolist() == [-1, 0] and len(values) > 12
        found[0] |= is_lone and 10 <= counts[0] <= counts[1] / 2
    return found


def _spikes(values: Floats, counts: Indices) -> Mask:
    """Usual codes that are far more frequent than any of the values around them."""
    usual, found = (
        looks_like_code(values) & ~np.isin(values, (7, 8, 9)),
        np.zeros(len(values), bool),
    )
    # A pile at the top, next to the other values, is a ceiling.
    usual[-1] &= len(values) < 3 or values[-1] - values[-2] > 2 * np.median(np.diff(values[-11:]))
    others = np.flatnonzero(~usual)
    if len(others) >= 10 and counts[usual].sum() <= 0.3 * counts.sum():
        for at in np.flatnonzero(usual & (counts >= 5)):
            place = int(np.searchsorted(others, at))
            found[at] = counts[at] >= 8 * counts[others[max(0, place - 5) : place + 5]].max()
    return found


def remedy_for(name: str, codes: Floats, schema: Schema) -> str:
    listed = [*map(str, schema.missing_codes(name)), *(f"{x:.7g}" for x in codes)]
    return f"data.missing_values: {{{name}: [{', '.join(listed)}]}}"


def doubt_labelled_codes(records: Records, schema: Schema) -> Iterator[str]:
    """Warn of a labelled number among unlabelled ones, which is usually a code for no answer."""
    options = records.options
    numeric = [*options.measurement_columns, *options.clock_columns]
    for name in dict.fromkeys([*numeric, *options.covariates]):
        if name in schema.levels or name == options.outcome_name:
            continue
        for table in (rows.table for rows in records.having(name)):
            names, codes = table.value_labels.get(name), options.missing_codes(name)
            if not names or table[name].dtype.kind not in "fiO":
                continue
            if name in options.measurement_columns:
                codes = codes + codes_named_missing(table, name, codes, [])
            numbers = pd.to_numeric(pd.Series(to_labels(table[name], codes).categories), "coerce")
            present = np.sort(numbers.dropna().to_numpy(float))
            labelled = np.array([x in names for x in present.tolist()], bool)
            if labelled.any() and not labelled.all() and not _anchors_a_scale(present, labelled):
                found = [spellings([x])[0] for x in present[labelled].tolist()]
                shown = [f'{x:g} "{names[x]}"' for x in present[labelled].tolist()]
                yield (
                    f"{name!r} has the labelled value {listing(shown)} among plain numbers, and it "
                    "was read as a number. If it is a code for no answer, set "
                    f"data.missing_values: {{{name}: [{', '.join(found)}]}}."
                )


def _anchors_a_scale(present: Floats, labelled: np.ndarray) -> bool:
    """Whether the labels mark the ends of a scale, such as one from 0 to 10."""
    return bool(labelled[0] and labelled[-1] and present[0] >= 0 and (np.diff(present) == 1).all())
