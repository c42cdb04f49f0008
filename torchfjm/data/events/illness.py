"""An illness that is seen only at visits, and a death: the three states of an ageing cohort.

A cohort holds the transitions as they were seen, with each onset dated by its diagnosis. Beside
them, `last_clear` says when each subject was last known to be well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Mask
from torchfjm.data.by_subject import earliest, latest
from torchfjm.data.cells.labels import listing
from torchfjm.data.events.steps import Steps
from torchfjm.data.reading.clock import Clock
from torchfjm.data.reading.records import Records
from torchfjm.errors import InputError

STATES = {"state_names": ["well", "ill", "dead"], "transition_pairs": [(0, 1), (0, 2), (1, 2)]}
WELL, ILL, DEAD = range(3)


class Illness(NamedTuple):
    """Both are (subject), and NaN where there is no such time."""

    clear: Floats
    found: Floats

    @classmethod
    def from_columns(cls, records: Records, clock: Clock) -> "Illness":
        """Those of `data.illness`. New subjects' tables may lack them."""

        def column(name: str) -> Floats:
            if not records.having(name):
                return np.full(len(records.ids), np.nan)
            return records.per_subject(name, lambda rows: clock.elapsed(rows, name), is_time=True)

        return cls(*(column(records.options.illness[key]) for key in ("after", "by")))

    @classmethod
    def from_diagnoses(cls, records: Records, status: Floats, time: Floats) -> "Illness":
        """From each visit's `status`, which is 1, 0 or NaN."""
        subject, count = records.visits.subject, len(records.ids)
        found = earliest(subject[status == 1], time[status == 1], count)
        is_later = (status == 0) & (time >= found[subject])
        records.ledger.note_rows(
            subject[is_later & records.ledger.kept[subject]],
            f"no {records.options.diagnosis} after a visit with it",
            "the illness is taken to last",
        )
        is_clear = (status == 0) & ~is_later
        return cls(latest(subject[is_clear], time[is_clear], count), found)

    def checked(self, records: Records, duration: Floats) -> "Illness":
        """Refuse times that are out of order. A new subject's `duration` is infinite."""
        options, (clear, found) = records.options, self
        after, by = (options.illness.get(key, options.diagnosis) for key in ("after", "by"))

        def refuse(wrong: Mask, problem: Callable[[int], str], remedy: str) -> None:
            if (wrong := wrong & records.ledger.kept).any():
                others = records.ids[wrong][1:6]
                raise InputError(
                    f"Subject {records.ids[wrong][0]} {problem(int(wrong.argmax()))}. {remedy}"
                    + f" Check subject {listing(others, 4)} too." * bool(len(others))
                )

        one_clock = "Correct it, and check that both are on the visits' clock."
        refuse(
            found < clear,
            lambda at: (
                f"has a diagnosis at {found[at]:g} ({by}), before their last clear visit at "
                f"{clear[at]:g} ({after})"
            ),
            "Give the last visit without the illness that comes before the diagnosis.",
        )
        end = f"their death or the end of their follow-up ({options.duration})"
        refuse(
            found > duration,
            lambda at: f"has a diagnosis at {found[at]:g} ({by}), after {end} at {duration[at]:g}",
            one_clock,
        )
        if not options.illness:  # the visits after the duration are left out, with a note
            return Illness(np.minimum(clear, duration), found)
        refuse(
            clear > duration,
            lambda at: (
                f"has a clear visit at {clear[at]:g} ({after}), after {end} at {duration[at]:g}"
            ),
            one_clock,
        )
        return self


def require_clear(records: Records, illness: Illness) -> None:
    """A blank may mean never seen or always clear, and the two give very different fits."""
    name = records.options.illness.get("after")
    if name and (blank := np.isnan(illness.clear) & records.ledger.kept).any():
        raise InputError(
            f"{name!r} is blank for subject {listing(records.ids[blank][:6], 5)}. Give everybody "
            "their last visit without the illness, or the start of follow-up if they had none."
        )


def as_seen(found: Floats, duration: Floats, died: Mask) -> Steps:
    """The steps of subjects whose illness is `found` at these times, or never at NaN."""
    every, is_ill = np.arange(len(found)), ~np.isnan(found)
    return Steps.merged(
        (every, -np.inf, 0, WELL, 0.0),
        (every[is_ill], found[is_ill], 1, ILL, found[is_ill]),
        (every[died], duration[died], 2 + is_ill[died], DEAD, duration[died]),
    )
