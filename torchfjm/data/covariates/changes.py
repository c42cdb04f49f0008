"""The table of the times at which subjects' covariates change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.by_subject import closes_subject, opens_subject
from torchfjm.times import after, by


class Changes(NamedTuple):
    """Sorted by subject and then by time. A row holds after its time, until the subject's next."""

    subject: Indices
    """(change) Positions among the subjects."""
    time: Floats
    """(change)"""
    covariates: Floats
    """(change, term) The values that hold after that time."""

    def take(self, rows: Mask | Indices) -> "Changes":
        return Changes(self.subject[rows], self.time[rows], self.covariates[rows])

    def until(self, landmarks: Floats, within: float) -> "Changes":
        """The changes at or before each subject's landmark."""
        return self.take(by(self.time, landmarks[self.subject], within))

    def final(self, initial: Floats) -> Floats:
        """(subject, term) The values after each subject's last change."""
        last, values = closes_subject(self.subject), initial.copy()
        values[self.subject[last]] = self.covariates[last]
        return values

    def of_subjects(self, kept: Mask) -> "Changes":
        """The rows of the subjects who are `kept`, with those numbered anew."""
        rows = self.take(kept[self.subject])
        return rows._replace(subject=(np.cumsum(kept) - 1)[rows.subject])

    def without_repeats(self, initial: Floats) -> "Changes":
        """Only the rows that differ from what held before them."""
        first, before = opens_subject(self.subject), np.roll(self.covariates, 1, axis=0)
        before[first] = initial[self.subject[first]]
        return self.take(np.asarray((self.covariates != before).any(axis=1)))


class Episodes(NamedTuple):
    """The intervals (start, stop] over which a subject is at risk with the same covariates."""

    subject: Indices
    start: Floats
    stop: Floats
    covariates: Floats


def combine(initial: Floats, parts: Sequence[tuple[list[int], Changes]], within: float) -> Changes:
    """One table of all the terms, from tables that each give the terms at some positions.

    `initial` is (subject, term). Where two parts give one term at one time, the later part holds.
    """
    subject = np.concatenate([part.subject for _, part in parts])
    time = np.concatenate([part.time for _, part in parts])
    order = np.lexsort((time, subject))
    opens = opens_time(subject[order], time[order], within)
    row = np.empty_like(order)
    row[order] = np.cumsum(opens) - 1
    subject, time = subject[order[opens]], time[order[opens]]

    values, first = np.full((len(time), initial.shape[1]), np.nan), opens_subject(subject)
    values[first] = initial[subject[first]]
    ends = np.cumsum([len(part.time) for _, part in parts])
    for (terms, part), rows in zip(parts, np.split(row, ends[:-1]), strict=True):
        values[rows[:, None], terms] = part.covariates
    for column in values.T:
        given = np.where(np.isnan(column), 0, np.arange(len(column)))
        column[:] = column[np.maximum.accumulate(given)]
    return Changes(subject, time, values).without_repeats(initial)


def episodes(initial: Floats, changes: Changes, entry: Floats, duration: Floats) -> Episodes:
    """Each subject's follow-up, cut at the changes. They come in no particular order."""
    first = opens_subject(changes.subject)
    first_change = np.full(len(initial), np.inf)
    first_change[changes.subject[first]] = changes.time[first]
    next_change = np.where(closes_subject(changes.subject), np.inf, np.roll(changes.time, -1))
    subject = np.append(np.arange(len(initial)), changes.subject)
    start = np.maximum(np.append(entry, changes.time), entry[subject])
    stop = np.minimum(np.append(first_change, next_change), duration[subject])
    values, lasts = np.vstack([initial, changes.covariates]), start < stop
    return Episodes(subject[lasts], start[lasts], stop[lasts], values[lasts])


def opens_time(subject: Indices, time: Floats, within: float) -> Mask:
    """Which of these sorted rows is the first of its subject at its time."""
    return opens_subject(subject) | after(time, np.roll(time, 1), within)
