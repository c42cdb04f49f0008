"""Values that were carried forward from one row to the next, and read as new measurements."""

from collections.abc import Iterator

import numpy as np

from torchfjm.data.gate.columns import Column
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import recorded

LEAST_VALUES = 25
"""A scale with fewer levels may well stay at one of them."""
MOST_PAIRS = 20_000


def doubt_carried_forward(column: Column, schema: Schema) -> Iterator[str]:
    """Rounding makes no change about as frequent as the smallest changes. Copying makes it more."""
    values = recorded(column.values[:MOST_PAIRS], column.name, schema)
    distinct, ranks = np.unique(values, return_inverse=True)
    if not column.is_outcome or len(distinct) < LEAST_VALUES:
        return
    inside = (values > distinct[0]) & (values < distinct[-1])  # a subject may stay at a bound
    pairs = (np.diff(column.subject[:MOST_PAIRS]) == 0) & inside[1:]
    changes = np.diff(ranks)[pairs]
    # Ranks show the grid of values that were rounded, and then put on another scale.
    repeats, rival = (
        np.count_nonzero(changes == 0),
        max(
            np.unique(steps[changes != 0], return_counts=True)[1].max(initial=0)
            for steps in (changes, np.round(np.diff(values)[pairs] / np.ptp(values), 7))
        ),
    )
    if repeats >= max(10, 3 * rival, (0.02 if schema.start_stop else 0.1) * len(changes)):
        yield (
            f"{repeats / len(changes):.0%} of the values of {column.name!r} repeat the subject's "
            "previous one exactly, which is more than rounding explains. If they were carried "
            "forward, they count as new measurements, so the noise is understated and the curves "
            "lag. Leave those cells blank, or give the measurements in a table of their own."
        )
