"""Visits that are named, such as `bl` and `m06`, in place of being timed."""

import re
from dataclasses import replace

import numpy as np

from torchfjm.data.cells.labels import listing, point_to, position_of
from torchfjm.data.formats.table import Table
from torchfjm.data.options import Layout
from torchfjm.errors import InputError

UNUSED = "\0unused"
"""The column that marks the visits to leave out."""
NUMBER = r"-?\d+(?:\.\d+)?"


def time_of(label: str, options: Layout) -> float | None:
    """The time that a label stands for: NaN if it is listed as having none, and None if unknown.

    A number is its own time, unless `data.visit_times` takes numbers as labels.
    """
    listed = options.visit_times
    if (at := position_of(label, list(listed))) is not None:
        return np.nan if (time := list(listed.values())[at]) is None else time
    is_time = re.fullmatch(NUMBER, label) and not any(re.fullmatch(NUMBER, x) for x in listed)
    return float(label) if is_time else None


def with_visit_times(table: Table, options: Layout) -> Table:
    """The table with its column of labels replaced by their times."""
    name = options.time
    if not options.visit_times or table.is_timed:
        return table
    times, codes = np.full(len(table), np.nan), options.missing_codes(name)
    given = table.labels(name, codes).codes >= 0
    unknown = given.copy()
    for labels in (table.labels(name, codes), replace(table, value_labels={}).labels(name, codes)):
        found = [time_of(label, options) for label in labels.categories]
        times = np.where(unknown, np.array([*found, None], float)[labels.codes], times)
        unknown &= np.array([*(x is None for x in found), False])[labels.codes]
    if unknown.any():
        raise InputError(
            f"The visit {point_to(table[name], unknown)} has no time in data.visit_times, which "
            f"lacks {listing(table.take(unknown).labels(name).categories)}. Give each a time "
            "there, or null to leave its rows out."
        )
    others = {column: x for column, x in table.value_labels.items() if column != name}
    frame = table.frame.assign(**{name: times, UNUSED: given & np.isnan(times)})
    return replace(table, frame=frame, value_labels=others)
