"""The rows of a table of transitions or of recurrences: a start, a stop and a status."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from torchfjm.data.arrays import Floats, Ids, Indices, Mask
from torchfjm.data.by_subject import closes_subject, opens_subject
from torchfjm.data.cells.labels import FALSE, TRUE, is_among, listing, point_to, to_labels
from torchfjm.data.reading.clock import Clock
from torchfjm.data.reading.records import Records
from torchfjm.data.ties import distinct
from torchfjm.errors import InputError


class EpisodeRows(NamedTuple):
    """The periods that the table lists. Every field but `ids` has one entry for each row."""

    subject: Indices
    start: Floats
    stop: Floats
    happened: Mask
    row: Indices
    """The row's position in the user's table."""
    ids: Ids

    @classmethod
    def read(cls, records: Records, clock: Clock) -> Self:
        """The rows of the subjects who are still in. Their times are not yet tied or checked."""
        assert records.episodes is not None
        rows, names = records.episodes, records.episode_columns
        kept = records.ledger.kept[rows.subject]
        start, stop = (clock.elapsed(rows, names[key]) for key in ("start", "stop"))
        status = to_labels(rows.table[names["status"]])
        for key, unusable, remedy in (
            ("start", np.isnan(start), "Give the time at which the row starts"),
            ("stop", np.isnan(stop), "Give the time at which the row stops"),
            ("status", ~is_among(status, TRUE + FALSE), "Give 1 if it happened, and otherwise 0"),
        ):
            if (unusable := unusable & kept).any():
                raise InputError(
                    f"Subject {records.ids[rows.subject[unusable.argmax()]]} has {names[key]} "
                    f"{point_to(rows.table[names[key]], unusable)}. {remedy}."
                )
        every = cls(
            rows.subject, start, stop, is_among(status, TRUE), np.arange(len(kept)), records.ids
        )
        return every.take(kept)

    def take(self, rows: Mask | Indices) -> Self:
        return type(self)._make([*(column[rows] for column in self[:-1]), self.ids])

    def in_order(self, records: Records) -> Self:
        """The rows sorted by subject and time, with any events at one time set a little apart."""
        self.refuse(
            self.stop < self.start,
            lambda at: (
                f"has a row that stops at {self.stop[at]:g}, before its start at "
                f"{self.start[at]:g}. Correct the row. Both times count from the visits' zero."
            ),
        )
        rows = self._spread(records)
        rows.refuse(
            rows.happened & (rows.stop == rows.start),
            lambda at: (
                f"has an event on a row that starts and stops at {rows.stop[at]:g}, and no event "
                "leads to it, so they were never at risk of it. Correct the row."
            ),
        )
        return rows.take(np.lexsort((rows.stop, rows.start, rows.subject)))

    def _spread(self, records: Records) -> Self:
        """Where an event follows another at the same time, move the earlier one back a little.

        The move is half the least step between the table's times, such as half a day, and at most
        a thousandth of their range. The last event keeps its time.
        """
        if not (instant := self.happened & (self.stop == self.start)).any():
            return self
        assert records.episodes is not None
        times, start, stop = distinct(self.start, self.stop), self.start.copy(), self.stop.copy()
        move = min(np.diff(times).min(initial=np.inf) / 2, np.ptp(times) / 1000)
        if has_states := "from" in (names := records.episode_columns):
            origin, target = (
                np.char.lower(np.asarray(records.episodes.table.labels(names[x]), str)[self.row])
                for x in ("from", "to")
            )
        for subject, time in set(zip(self.subject[instant], self.stop[instant], strict=True)):
            own = np.flatnonzero((self.subject == subject) & (self.stop == time))
            stays, left = [own[self.start[own] < time]], own[self.start[own] == time]
            while len(led := stays[-1][self.happened[stays[-1]]]) and self.happened[left].any():
                chosen = (
                    origin[left] == target[led[0]]
                    if has_states
                    else left == left[self.happened[left]][0]
                )
                stays, left = [*stays, left[chosen]], left[~chosen]
            if len(stays) > 1 and len(stays[-1]):
                edges = np.linspace(time - move, time, len(stays))
                for at, stay in enumerate(stays):
                    start[stay], stop[stay] = edges[at - 1] if at else start[stay], edges[at]
        records.ledger.note_rows(
            self.subject[instant & (start < stop)],
            "an event at the time of the one before it",
            f"the earlier one is moved back by {move:.3g}",
        )
        return self._replace(start=start, stop=stop)

    @property
    def is_first(self) -> Mask:
        return opens_subject(self.subject)

    @property
    def is_last(self) -> Mask:
        return closes_subject(self.subject)

    def by_subject(self, values: Floats, rows: Mask) -> Floats:
        """(subject) The value on the row that `rows` picks for each subject, or else NaN."""
        result = np.full(len(self.ids), np.nan)
        result[self.subject[rows]] = values[rows]
        return result

    def refuse_overlaps(self, remedy: str) -> None:
        self.refuse(
            ~self.is_first & (self.start < np.roll(self.stop, 1)),
            lambda at: (
                f"has episodes that overlap: one from {self.start[at - 1]:g} to "
                f"{self.stop[at - 1]:g}, and one from {self.start[at]:g} to {self.stop[at]:g}. "
                + remedy
            ),
        )

    def refuse(self, wrong: Mask, describe: Callable[[int], str]) -> None:
        """Raise an `InputError` about the first `wrong` row, whose sentence starts with its id."""
        if wrong.any():
            others = self.ids[np.unique(self.subject[wrong])[1:6]]
            more = f" Check subject {listing(others, 4)} too." * bool(len(others))
            at = int(wrong.argmax())
            raise InputError(f"Subject {self.ids[self.subject[at]]} {describe(at)}{more}")
