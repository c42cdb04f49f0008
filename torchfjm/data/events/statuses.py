"""What the values of the event's column were taken to mean."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Indices
from torchfjm.data.events.follow_up import event_causes
from torchfjm.data.formats.header import loose
from torchfjm.data.options import Layout, table_and_column
from torchfjm.data.reading.records import Records

_CENSORING = r"(?<!un)(?<!not_)(?<!no_)(cnsr|censor|cens(?![a-z])|cen(?![a-z]))"
_NOT_CENSORING = r"li[cs]en[cs]|[a-z]{4}cens?(?![a-z])"


class Statuses(NamedTuple):
    """What the event's column says of each subject."""

    labels: tuple[str, ...]
    position: Indices
    """(subject) The position of the subject's status in `labels`, or -1 if there is none."""


def is_named_like_censoring(name: str) -> bool:
    column = loose(table_and_column(name)[1])
    return bool(re.search(_CENSORING, column)) and not re.search(_NOT_CENSORING, column)


def doubt_censoring_flag(options: Layout) -> Iterator[str]:
    """Warn if the event's column has a name like `CNSR` and no key says which value is the event.

    In such a column, 1 means censored in CDISC data, but a death in some public cohorts.
    """
    name = options.event
    if name and not (options.event_value or options.causes) and is_named_like_censoring(name):
        yield (
            f"The event's column {name!r} is named like a flag for censoring, but 1 in it was "
            "taken as the event. If 1 means censored, every result is wrong: set "
            "data.event_value: 0. If 1 does mean the event, set data.event_value: 1."
        )


def read_statuses(records: Records, time: Floats, cause: Indices) -> Statuses:
    """Each subject's status, from their last row that has one or their first with the diagnosis."""
    options, known = records.options, dict[str, int]()
    position = np.full(len(records.ids), -1)
    name = options.event or options.diagnosis or ""
    for rows in records.having(name):
        labels = rows.table.labels(name, options.missing_codes(name))
        at = [known.setdefault(label, len(known)) for label in labels.categories]
        order = np.flatnonzero(labels.codes >= 0)
        if rows is records.visits:
            order = order[np.argsort(time[order], kind="stable")]
            order = _deciding(records, order, cause) if options.final_diagnosis else order
        position[rows.subject[order]] = np.array(at, np.int64)[labels.codes[order]]
    return Statuses(tuple(known), position)


def _deciding(records: Records, order: Indices, cause: Indices) -> Indices:
    """The rows of `order`, arranged so that each subject's last is the one that gives their status.

    That is a censored subject's last visit with a status, and anybody else's first diagnosis.
    """
    visits = records.visits
    status = event_causes(records, visits, records.options.diagnosis or "")[order]
    return np.append(
        order[(status == 0) & (cause[visits.subject[order]] == 0)], order[status == 1][::-1]
    )
