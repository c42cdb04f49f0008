"""The table of subjects' transitions or recurrences, and the spells in one state between them."""

from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.by_subject import closes_subject
from torchfjm.times import by

AT_RISK, NOT_AT_RISK = 0, 1
"""The two states of a subject who may have recurrences."""


class Steps(NamedTuple):
    """Sorted by subject and then by time. Every field is (step).

    Each subject's first step is at time -inf, and gives their first state. With n states, n + k is
    state k before a subject who enters in it is followed.
    """

    subject: Indices
    time: Floats
    event: Indices
    """The number of the cause that happened then, or 0 if only the subject's state changed."""
    state: Indices
    """The subject's state after that time."""
    since: Floats
    """When the state was entered or the gap until a recurrence began, or inf if it has yet to."""

    @classmethod
    def merged(cls, *parts: tuple[object, ...]) -> "Steps":
        """One sorted table from several tuples of the fields, in which a scalar fills its column.

        Where two steps have one time, the step from the earlier part comes first.
        """
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)  # type: ignore[arg-type]
        steps = cls(*map(np.concatenate, columns))
        return steps.take(np.lexsort((steps.time, steps.subject)))

    def take(self, rows: Mask | Indices) -> "Steps":
        return Steps._make(column[rows] for column in self)

    def of_subjects(self, kept: Mask) -> "Steps":
        steps = self.take(kept[self.subject])
        return steps._replace(subject=(np.cumsum(kept) - 1)[steps.subject])

    def until(self, landmarks: Floats, within: float) -> "Steps":
        """The steps at or before each subject's landmark."""
        return self.take(by(self.time, landmarks[self.subject], within))

    def final_state(self) -> Indices:
        """(subject) Each subject's state after their last step."""
        return self.state[closes_subject(self.subject)]


class Spells(NamedTuple):
    """The intervals (start, stop] in which subjects are at risk of one cause. Each is (spell)."""

    subject: Indices
    start: Floats
    stop: Floats
    event: Mask
    """Whether it ends in that cause."""
    since: Floats
    """When the gap until a recurrence began."""

    @classmethod
    def in_state(
        cls, steps: Steps, state: int, cause: int, entry: Floats, duration: Floats
    ) -> "Spells":
        """The spells that subjects spend in `state`, which is where `cause` can happen.

        `cause` is counted from 1. `entry` and `duration` have one value for each subject.
        """
        subject, is_last = steps.subject, closes_subject(steps.subject)
        start = np.maximum(steps.time, entry[subject])
        stop = np.where(is_last, duration[subject], np.roll(steps.time, -1))
        event, lasts = np.roll(steps.event, -1) == cause, (steps.state == state) & (start < stop)
        return cls(subject[lasts], start[lasts], stop[lasts], event[lasts], steps.since[lasts])
