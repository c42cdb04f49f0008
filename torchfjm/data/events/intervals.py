"""Events that are known only to lie between two times."""

import numpy as np

from torchfjm.data.arrays import Floats, Mask
from torchfjm.data.reading.records import Records
from torchfjm.errors import InputError


def open_intervals(
    records: Records, after: Floats, duration: Floats, events: Floats
) -> tuple[Floats, Floats]:
    """The bounds (subject), where the data leave some of them open as R's `interval2` does.

    A censored subject with no upper bound is censored at the lower one. If most are, an event with
    no lower bound came at any time before the upper one, unless there are causes, of which some
    may have exact times.
    """
    options, kept = records.options, records.ledger.kept
    is_open = np.isnan(duration) & ~np.isnan(after) & (events == 0)
    if not options.event and kept.sum() >= 20 and not (events == 0).any():
        raise InputError(
            f"Without data.event, a subject is censored only if their {options.duration!r} is "
            "blank or Inf, and nobody's is. Name the column that says who had the event."
        )
    if not options.event or (2 * is_open.sum() > (events == 0).sum() and not options.causes):
        unbounded = np.isnan(after) & (events > 0)
        records.ledger.note_rows(
            np.flatnonzero(unbounded & kept),
            f"an event with no {options.event_after}",
            f"it came at any time before its {options.duration}",
        )
        after = np.where(unbounded, -np.inf, after)
    return after, np.where(is_open, after, duration)


def settle_intervals(
    records: Records, after: Floats, start: Floats, duration: Floats, event: Mask
) -> tuple[Floats, str | None]:
    """When each subject was last known to be event-free, and anything to warn of.

    That is the duration for a subject who is censored or whose event has an exact time. All the
    arguments are (subject), and `after` is NaN where the data give no such time.
    """
    options, ledger = records.options, records.ledger
    if not (name := options.event_after):  # from the diagnoses, of which none may be clear
        return np.where(event, np.fmax(after, start), duration), None
    negative = (after < 0) & np.isfinite(after) & (not options.entry and not options.origin)
    for wrong, problem in (
        (event & (after > duration), f"after their {options.duration!r}"),
        (negative, "before time 0"),
    ):
        if (wrong := wrong & ledger.kept).any():
            at = wrong.argmax()
            raise InputError(
                f"Subject {records.ids[at]} has {name} {after[at]:g}, which is {problem}. It is "
                "the last time at which they were known to be free of the event. Correct it, and "
                "check that it is on the visits' clock."
            )
    ledger.note_rows(
        np.flatnonzero(ledger.kept & event & np.isnan(after)),
        f"an event with no {name}",
        "its time is taken as exact",
    )
    unseen = np.count_nonzero(ledger.kept & ~event & (after < duration))
    doubt = (
        f"{unseen:,} censored subjects have a {name!r} before their {options.duration!r}, and are "
        "taken to be free of the event until the later time. If it can be seen only at a visit, "
        f"that understates the risk: set their {options.duration!r} to their last clear visit."
    )
    settled = np.where(event & ~np.isnan(after), np.maximum(after, start), duration)
    return settled, doubt if unseen else None
