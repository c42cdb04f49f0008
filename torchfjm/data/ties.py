"""Giving one value to times that the rule of `torchfjm.times` finds to be the same."""

import math
from collections.abc import Sequence

import numpy as np

from torchfjm.data.arrays import Floats
from torchfjm.times import after, same, tolerance


def distinct(*columns: Floats) -> Floats:
    """The finite values of all the columns, sorted and each once."""
    values = np.unique(np.concatenate([np.ravel(column) for column in columns]))
    return values[np.isfinite(values)]


def tie(columns: Sequence[Floats], inherited: float | None = None) -> tuple[list[Floats], float]:
    """The columns with one value for each run of times that are the same, and the tolerance.

    A time with no other that near keeps every bit, and a column with no such time is not copied.
    `inherited` is as for `tolerance`.
    """
    values = distinct(*columns)
    within = float(tolerance(values, inherited))
    apart = after(values[1:], values[:-1], within)
    if apart.all():
        return list(columns), within
    first = np.flatnonzero(np.append(True, apart))
    count = np.diff(first, append=len(values))
    middle = values[first + count // 2]
    # Where a run surrounds a round number, that is the time that was meant. Adding 0 mends -0.
    short = middle.round(-math.ceil(math.log10(20 * within))) + 0.0
    common = np.where((count > 1) & same(short, middle, within), short, middle).repeat(count)

    def tied(column: Floats) -> Floats:
        at = np.searchsorted(values, column).clip(max=len(values) - 1)
        return np.where(np.isfinite(column), common[at], column)

    return [tied(column) for column in columns], within


def snap(times: Floats, ascending: Floats, within: float) -> Floats:
    """`times`, each replaced by the last of `ascending` that is the same time, if there is one."""
    if not len(ascending):
        return times
    last = ascending[(np.searchsorted(ascending, times + within, "right") - 1).clip(min=0)]
    return np.where(same(last, times, within), last, times)
