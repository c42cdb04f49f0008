"""The gate. Subjects pass `screen_training` to be fitted, and `screen_new` for any later call.

The first leaves in their schema what the second needs to know of them. Each returns warnings.
"""

from collections.abc import Iterator

import numpy as np

from torchfjm.data.arrays import Floats
from torchfjm.data.cells.labels import listing
from torchfjm.data.gate.columns import numeric_columns
from torchfjm.data.gate.ranges import doubt_new_values, measure
from torchfjm.data.gate.repeats import doubt_carried_forward
from torchfjm.data.gate.timing import doubt_coded_times, doubt_new_times, measure_timing
from torchfjm.data.panel import Panel
from torchfjm.data.schema import Schema
from torchfjm.times import by


def screen_training(cohort: Panel, duration: Floats) -> tuple[Schema, list[str]]:
    """The cohort's schema with its ranges and its timing, and the doubts about its values."""
    schema, ranges, doubts = cohort.schema, {}, list[str]()
    for column in numeric_columns(cohort):
        ranges[column.name], found = measure(column, schema)
        doubts += found or doubt_carried_forward(column, schema)
    doubts += doubt_coded_times(schema.time, cohort.time, schema)
    doubts += doubt_coded_times(schema.duration, duration, schema)
    timing = measure_timing(cohort, duration)
    return schema.model_copy(update={"ranges": ranges, "timing": timing}), doubts


def screen_new(
    panel: Panel, trained: Schema, landmarks: Floats | None = None, now: bool = False
) -> Iterator[str]:
    """What is doubtful of subjects for a model with the schema `trained`.

    With `landmarks` (subject), they are to be forecast from those, and later values do not count.
    If those stand for `now`, any event that the data show is past.
    """
    yield from doubt_new_times(panel, trained)
    if landmarks is not None:
        yield from _doubt_past_events(panel, landmarks + np.inf if now else landmarks)
        panel = Panel.until(panel, landmarks)
    for column in numeric_columns(panel):
        if column.name not in trained.groups:
            yield from doubt_new_values(column, panel, trained)


def _doubt_past_events(panel: Panel, landmarks: Floats) -> Iterator[str]:
    if (over := by(getattr(panel, "onset", np.nan), landmarks, panel.tolerance)).any():
        event = "the diagnosis" if panel.schema.final_diagnosis else "the event"
        more = f" ({over.sum():,} in all)" * bool(over.sum() > 5)
        yield (
            f"Subject {listing(panel.ids[over][:6], 5)}{more} already has {event}, but is "
            "forecast as if event-free. Leave them out, or give a landmark before it."
        )
