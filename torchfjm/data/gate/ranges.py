"""Each column's range: codes and strays in the training data, and new values far beyond it."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.cells.labels import listing
from torchfjm.data.gate.codes import Suspects, find_suspects, looks_like_code, remedy_for
from torchfjm.data.gate.columns import Column
from torchfjm.data.panel import Panel
from torchfjm.data.schema import Range, Schema
from torchfjm.data.transforms import recorded

MANY_SUBJECTS = 20


def measure(column: Column, schema: Schema) -> tuple[Range, list[str]]:
    """A training column's range without its suspect values, and the warnings of those."""
    name, (scaled, counts) = column.name, np.unique(column.values, return_counts=True)
    plain = _as_recorded(scaled, name, schema)
    codes, strays, low, high = _suspects(name, scaled, counts, schema)
    others, doubts = f"its other values run from {low:.4g} to {high:.4g}", []
    if len(codes):
        doubts.append(
            f"{name!r} is {_numbers(codes)} in {counts[np.isin(plain, codes)].sum():,} of its "
            f"{counts.sum():,} cells, and {others}. A code for a missing value spoils the "
            f"estimates if it is read as a number. If so, set {remedy_for(name, codes, schema)}. "
            "If the values are real, give an empty list there."
        )
    if len(strays):
        doubts.append(
            f"{name!r} is {_numbers(strays)} in {counts[np.isin(plain, strays)].sum():,} of its "
            f"{counts.sum():,} cells, and {others}. So far off, they will dominate the fit. "
            "Correct any that are in another unit or mistyped, and list any code in "
            "data.missing_values."
            + " If the column is skewed, use data.transforms."
            * (name not in schema.transforms)
        )
    kept = ~np.isin(plain, np.append(codes, strays))
    mean = np.average(scaled[kept], weights=counts[kept])
    sd = math.sqrt(np.average(np.square(scaled[kept] - mean), weights=counts[kept]))
    # Rounded outwards, so that a saved model holds nobody's own value.
    digits = 1 - math.floor(math.log10(sd or 1))
    low, high = (
        round(towards(round(x * 10.0**digits, 6)) / 10.0**digits, digits)
        for towards, x in ((math.floor, scaled[kept][0]), (math.ceil, scaled[kept][-1]))
    )
    return Range(low=low, high=high, mean=round(mean, digits + 1), sd=round(sd, digits + 1)), doubts


def find_codes(name: str, values: Floats, schema: Schema) -> tuple[Floats, Mask]:
    """The codes, as recorded, among a column's transformed values; and which values they are."""
    codes = _suspects(name, *np.unique(values, return_counts=True), schema).codes
    return codes, np.isin(_as_recorded(values, name, schema), codes)


def _suspects(name: str, distinct: Floats, counts: Indices, schema: Schema) -> Suspects:
    order = np.argsort(plain := _as_recorded(distinct, name, schema), kind="stable")
    if isinstance(schema.missing_values, dict) and schema.missing_values.get(name) == []:
        return Suspects(plain[:0], plain[:0], plain.min(), plain.max())
    return find_suspects(plain[order], counts[order], distinct[order])


def doubt_new_values(column: Column, panel: Panel, trained: Schema) -> Iterator[str]:
    """Warn of values far outside the training data, where a forecast is a guess and too sure."""
    name, subject, values, is_outcome = column
    if (known := trained.ranges.get(name)) is None or known.low == known.high:
        return
    plain, ends = _as_recorded(values, name, trained), np.array([known.low, known.high])
    low, high = np.sort(recorded(ends, name, trained))
    beyond, width = np.maximum(known.low - values, values - known.high), known.high - known.low
    with np.errstate(invalid="ignore"):  # A strong power hides how far a recorded value is.
        widths = np.fmax(beyond / width, np.maximum(low - plain, plain - high) / (high - low))
    far: Mask = widths > 1.5
    if (beyond > 0).any():
        is_code = looks_like_code(plain) & ((widths > 0.5) | ((plain < 0) & (low >= 0)))
        # One high value may be real, but a wrong unit moves all of a subject's.
        usual = pd.Series(beyond).groupby(subject).transform("median").to_numpy()
        rescaled = (low > 0) & ((plain < low / 2) | (plain > 2 * high))
        far |= is_code | ((usual > known.sd * np.where(rescaled, 0.5, 2)) & (beyond > 0))
    if far.any():
        yield (
            f"Subject {listing(panel.ids[np.unique(subject[far])][:6], 5)} has {name} "
            f"{_numbers(np.unique(plain[far]))}, far outside the training data's {low:.3g} to "
            f"{high:.3g}. A forecast from that is a guess, and its limits are too narrow. Check "
            "the unit, and list any code in data.missing_values."
        )
    elif is_outcome and known.sd < width / 4 and len(np.unique(subject)) >= MANY_SUBJECTS:
        middle = np.array([np.quantile(values, 0.5), known.mean])
        if abs(middle[0] - known.mean) > 2 * known.sd:
            ours, theirs = recorded(middle, name, trained)
            yield (
                f"These subjects' {name} is typically {ours:.3g}, against {theirs:.3g} in the "
                "training data. Check that it is in the same unit."
            )


def _as_recorded(values: Floats, name: str, schema: Schema) -> Floats:
    """Undoing a transform gives 99.00000000000004 for 99."""
    plain = recorded(values, name, schema)
    return plain.astype(np.float32).astype(float) if name in schema.transforms else plain


def _numbers(values: Floats) -> str:
    return listing((f"{x:.7g}" for x in values[:9]), 8)
