"""What the codes in the user's columns were taken to mean, and doubts about that."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Floats, Indices
from torchfjm.data.cells.labels import listing, spellings, to_labels
from torchfjm.data.events.follow_up import event_causes
from torchfjm.data.formats.header import loose
from torchfjm.data.options import Layout, table_and_column
from torchfjm.data.reading.outcomes import codes_named_missing
from torchfjm.data.reading.records import Records
from torchfjm.data.schema import Schema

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


def doubt_labelled_codes(records: Records, schema: Schema) -> Iterator[str]:
    """Warn of a labelled number among unlabelled ones, which is usually a code for no answer."""
    options = records.options
    numeric = [*options.measurement_columns, *options.clock_columns]
    for name in dict.fromkeys([*numeric, *options.covariates]):
        if name in schema.levels or name == options.outcome_name:
            continue
        for table in (rows.table for rows in records.having(name)):
            names, codes = table.value_labels.get(name), options.missing_codes(name)
            if not names or table[name].dtype.kind not in "fiO":
                continue
            if name in options.measurement_columns:
                codes = codes + codes_named_missing(table, name, codes, [])
            numbers = pd.to_numeric(pd.Series(to_labels(table[name], codes).categories), "coerce")
            present = np.sort(numbers.dropna().to_numpy(float))
            labelled = np.array([x in names for x in present.tolist()], bool)
            if labelled.any() and not labelled.all() and not _anchors_a_scale(present, labelled):
                found = [spellings([x])[0] for x in present[labelled].tolist()]
                shown = [f'{x:g} "{names[x]}"' for x in present[labelled].tolist()]
                yield (
                    f"{name!r} has the labelled value {listing(shown)} among plain numbers, and it "
                    "was read as a number. If it is a code for no answer, set "
                    f"data.missing_values: {{{name}: [{', '.join(found)}]}}."
                )


def _anchors_a_scale(present: Floats, labelled: np.ndarray) -> bool:
    """Whether the labels mark the ends of a scale, such as one from 0 to 10."""
    return bool(labelled[0] and labelled[-1] and present[0] >= 0 and (np.diff(present) == 1).all())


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
            order = _deciding(records, order, cause) if options.diagnosis else order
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


def file_orders(records: Records, levels: dict[str, list[str]]) -> dict[str, list[str]]:
    """The file's own order of each covariate's levels, where it starts with another level."""
    found = {}
    for name in records.options.covariates:
        if name not in levels or name in records.options.levels:
            continue
        for table in (rows.table for rows in records.having(name)):
            stored: list[object] = []
            if names := table.value_labels.get(name):
                codes = sorted(names, key=lambda code: (isinstance(code, str), code))
                stored = [names[code] for code in codes]
            elif isinstance(table[name].dtype, pd.CategoricalDtype):
                stored = list(table[name].cat.categories)
            order = [
                x
                for x in to_labels(pd.Series(stored, dtype=object)).categories
                if x in levels[name]
            ]
            if len(order) == len(levels[name]) and order[0] != levels[name][0]:
                found[name] = order
    return found
