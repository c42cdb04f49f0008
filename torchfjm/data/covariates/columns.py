"""Covariates and strata: which are categorical, and the matrix of terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from torchfjm.data.arrays import Floats, Ids, Indices, Mask
from torchfjm.data.cells.labels import check_spellings, listing, position_of, to_labels
from torchfjm.data.cells.numbers import resembles_numbers
from torchfjm.data.covariates.changes import Changes, combine
from torchfjm.data.covariates.expansion import find_knots, spline_terms, with_products
from torchfjm.data.covariates.varying import Span, read_varying
from torchfjm.data.options import MAX_CENTRES, MAX_LEVELS, Layout
from torchfjm.data.reading.records import Records, Rows
from torchfjm.data.reading.visits import known_from
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import transformed
from torchfjm.errors import InputError


@dataclass(frozen=True)
class Covariate:
    """One value a subject: a number, or a position among `labels`. NaN is missing."""

    name: str
    values: Floats
    since: Floats
    """(subject) The time from which a forecast may use the value. See `known_from`."""
    labels: list[str] | None = None
    changes: Changes | None = None
    """For a time-varying covariate, its later values as one column. `values` is then the first."""
    cells: Changes | None = None
    """Every value that the rows of the visits give it, if it has one at each visit."""

    @property
    def known_too_late(self) -> Mask:
        """Who has no first value because it is given only after follow-up has begun."""
        return np.isnan(self.values) & np.isfinite(self.since)

    @property
    def all_values(self) -> Floats:
        """The subjects' first values, followed by any later ones."""
        later = () if self.changes is None else self.changes.covariates
        return np.append(self.values, later)

    def take(self, subjects: Mask) -> "Covariate":
        tables = (x and x.of_subjects(subjects) for x in (self.changes, self.cells))
        values, since = self.values[subjects], self.since[subjects]
        return Covariate(self.name, values, since, self.labels, *tables)


def read_covariates(
    records: Records, schema: Schema | None, time: Floats, span: Span
) -> list[Covariate]:
    """Read the covariates, and then the strata.

    `schema` says which are categorical. Without one, their cells decide.
    """
    time, covariates = known_from(records, time), []
    for name in records.options.baseline_columns:
        (read, labels), changes, cells = cell_reader(records, name, schema), None, None
        if name in records.options.time_varying:
            values, since, changes, cells = read_varying(records, name, time, read, span)
        else:
            values, since = _read(records, name, time, read)
        covariates.append(Covariate(name, values, since, labels(), changes, cells))
    return covariates


def cell_reader(
    records: Records, name: str, schema: Schema | None
) -> tuple[Callable[[Rows], Floats], Callable[[], list[str] | None]]:
    """A function that reads the column in a table, and one that lists the labels read so far."""
    if _is_categorical(records, name, schema):
        is_strata = schema and name == schema.strata
        levels = schema.stratum_names if schema and is_strata else records.options.levels.get(name)
        return _categorical(records, name, "NA" in (levels or ()))
    remedy = (
        "The model was fitted on numbers there; correct the cell."
        if schema
        else "A spline needs numbers, so correct the cell or take it out of data.splines."
        if name in records.options.splines
        else "Correct the cell or list it in data.missing_values; if the values are categories, "
        "add the column to data.categorical."
    )
    return lambda rows: records.numbers(rows.table, name, remedy), lambda: None


def find_levels(covariates: list[Covariate], options: Layout) -> dict[str, list[str]]:
    """The levels that the subjects have, sorted or as in `data.levels`, by categorical column."""
    found = {}
    for covariate in covariates:
        if covariate.labels is None:
            continue
        levels = [covariate.labels[int(at)] for at in np.unique(covariate.all_values)]
        may_group = covariate.name in options.covariates and covariate.changes is None
        if len(levels) > (MAX_CENTRES if may_group else MAX_LEVELS):
            raise InputError(
                f"The column {covariate.name!r} has {len(levels):,} levels ({listing(levels, 3)}); "
                f"the limit is {MAX_LEVELS}, or {MAX_CENTRES} for centres. Merge levels, or do "
                "without the column."
            )
        if covariate.name not in options.categorical:
            check_spellings(covariate.name, levels, "add the column to data.categorical")
        found[covariate.name] = sorted_levels(levels)
        if order := options.levels.get(covariate.name):
            found[covariate.name].sort(key=partial(_declared_position, covariate.name, order))
    return found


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


def knots_of(covariates: list[Covariate], options: Layout) -> dict[str, list[float]]:
    """The knots of each covariate in `data.splines`."""
    curved = [each for each in covariates if each.name in options.splines]
    return {each.name: find_knots(each.name, each.all_values, options) for each in curved}


def encode(covariates: list[Covariate], schema: Schema, ids: Ids) -> tuple[Floats, Indices | None]:
    """The (subject, term) matrix of the covariates, and each subject's stratum.

    A categorical covariate has an indicator for each level but the first.
    """
    blocks, stratum = [np.empty((len(ids), 0))], None
    for each in covariates:
        if each.name == schema.strata:
            names = schema.stratum_names
            stratum = _position_among(names, each.name, each.values, each.labels or [], ids)
        else:
            blocks.append(as_terms(each.name, each.values, each.labels, schema, ids))
    return with_products(np.hstack(blocks), schema), stratum


def all_changes(
    covariates: list[Covariate], initial: Floats, schema: Schema, ids: Ids, within: float
) -> Changes | None:
    """The changes of the matrix `initial` that `encode` gave. None if no covariate can change."""
    parts = [
        encode_changes(each.name, each.changes, each.labels, schema, ids)
        for each in covariates
        if each.changes is not None
    ]
    return combined(initial, parts, within, schema) if parts else None


def combined(
    initial: Floats, parts: list[tuple[list[int], Changes]], within: float, schema: Schema
) -> Changes:
    """As `combine`, with the interactions following the covariates that change."""
    changes = combine(initial, parts, within)
    changes = changes._replace(covariates=with_products(changes.covariates, schema))
    return changes.without_repeats(initial)


def encode_changes(
    name: str, changes: Changes, labels: list[str] | None, schema: Schema, ids: Ids
) -> tuple[list[int], Changes]:
    """The positions of one covariate's terms, and its changes as values of those terms."""
    terms = as_terms(name, changes.covariates[:, 0], labels, schema, ids[changes.subject])
    positions = [schema.terms.index(term) for term in schema.terms_of(name)]
    return positions, changes._replace(covariates=terms)


def as_terms(
    name: str, values: Floats, labels: list[str] | None, schema: Schema, ids: Ids
) -> Floats:
    """(value, term) One covariate's terms. A centre that is new gets -1 in each."""
    if levels := schema.centres.get(name) or schema.levels.get(name):
        level = _position_among(levels, name, values, labels or [], ids, name in schema.groups)[
            :, None
        ]
        if name in schema.centres:
            return level.astype(np.float64)
        return (level == np.arange(1, len(levels))).astype(np.float64) - (level < 0)
    return spline_terms(transformed(values, name, schema, ids, np.arange(len(ids))), name, schema)


def _position_among(
    levels: list[str], name: str, values: Floats, labels: list[str], ids: Ids, is_open: bool = False
) -> Indices:
    label = values.astype(np.int64)
    level = pd.Index(levels).get_indexer(pd.Index(labels))[label]
    if (unseen := level < 0).any() and not is_open:
        at = unseen.argmax()
        raise InputError(
            f"Subject {ids[at]} has {name} {labels[label[at]]!r}, a level that the "
            f"model was not fitted on. Use one of {listing(levels)}."
        )
    return level.astype(np.int64)


def _is_categorical(records: Records, name: str, schema: Schema | None) -> bool:
    options = records.options
    if name == options.strata:
        return True
    if schema:
        return name in schema.levels or name in schema.centres
    if name in options.groups:
        return True
    if name in (*options.categorical, *options.levels, *options.transforms, *options.splines):
        return name not in (*options.transforms, *options.splines)
    return all(_holds_labels(records, rows, name) for rows in records.having(name))


def _holds_labels(records: Records, rows: Rows, name: str) -> bool:
    """One number among the cells makes the column numeric, so that a stray word is an error."""
    column, codes = rows.table[name], records.options.missing_codes(name)
    if isinstance(column.dtype, pd.CategoricalDtype) or infer_dtype(column) == "boolean":
        return True
    if name in rows.table.value_labels:
        return set(rows.table.labels(name, codes).categories) <= {
            label.strip() for label in rows.table.value_labels[name].values()
        }
    return not resembles_numbers(column, codes)


def _categorical(
    records: Records, name: str, keep_na: bool
) -> tuple[Callable[[Rows], Floats], Callable[[], list[str]]]:
    positions: dict[str, int] = {}

    def read(rows: Rows) -> Floats:
        table = replace(rows.table, has_level_na=[name]) if keep_na else rows.table
        labels = table.labels(name, records.options.missing_codes(name))
        at = [positions.setdefault(label, len(positions)) for label in labels.categories]
        return np.array([*at, np.nan])[labels.codes]

    return read, lambda: list(positions)


def _read(
    records: Records, name: str, time: Floats, read: Callable[[Rows], Floats]
) -> tuple[Floats, Floats]:
    """Each subject's value, and since when it is known. A table of subjects is from baseline."""
    since = np.full(len(records.ids), np.inf)

    def read_and_date(rows: Rows) -> Floats:
        values = read(rows)
        when = time if rows is records.visits else -np.inf
        np.minimum.at(since, rows.subject, np.where(np.isnan(values), np.inf, when))
        return values

    return records.per_subject(name, read_and_date), since


def _declared_position(name: str, order: list[str], level: str) -> int:
    if (position := position_of(level, order)) is None:
        raise InputError(
            f"The column {name!r} has the level {level!r}, which is not among those in "
            f"data.levels ({listing(order)}). Add it there, or to data.missing_values."
        )
    return position


def sorted_levels(levels: list[str]) -> list[str]:
    try:
        return sorted(levels, key=lambda level: (float(level), level))  # 2 before 10
    except ValueError:
        return sorted(levels)
