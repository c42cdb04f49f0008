"""An outcome's cells: numbers, numbers beyond a limit such as <0.5, or levels."""

import re

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Floats, Sides
from torchfjm.data.cells.labels import (
    FALSE,
    MISSING,
    NOT_KNOWN,
    TEXT,
    TRUE,
    listing,
    matches,
    point_to,
    position_of,
    spellings,
    to_labels,
)
from torchfjm.data.cells.numbers import NO_NUMBER, SIGN, resembles_numbers, to_numbers
from torchfjm.data.formats.table import Table
from torchfjm.data.options import Value
from torchfjm.data.reading.records import Records, Rows
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError


class OutcomeCells:
    """Reads outcomes as the `trained` schema says. Without one, it learns levels and labels."""

    def __init__(self, records: Records, trained: Schema | None) -> None:
        self.records, self.trained, options = records, trained, records.options
        self.levels = {x: options.levels[x] for x in options.outcomes if x in options.levels}
        self.value_labels = dict(trained.value_labels) if trained else {}

    def read(self, rows: Rows, column: str, name: str) -> tuple[Floats, Sides]:
        """The outcome `name` in a column, and the side on which each cell is censored, or 0.

        A level is read as its position, from 0.
        """
        options, table = self.records.options, rows.table
        codes = options.missing_codes(name) + options.missing_codes(column)
        codes += codes_named_missing(table, column, codes, self.levels.get(name, []))
        cells, side = table[column], np.zeros(len(table), np.int8)
        if not self.trained:
            self._learn(table, column, name, codes)
        if name not in self.levels:
            try:
                values = to_numbers(cells, table.decimal, codes)
            except InputError:
                if self.trained or not (own := _two_levels(cells, codes)):
                    values, side = self._read_mixed(rows, column, name, codes)
                else:
                    self.levels[name] = own
        if name in self.levels:
            return self._positions(table, column, name, codes), side
        if name in self.value_labels and column in table.value_labels:
            # Another file may number the same labels differently.
            by_label = self._named(table.labels(column, codes), name)
            values = np.where(np.isnan(by_label), values, by_label)
        return values, self._at_bounds(cells, name, values, side)

    def _learn(self, table: Table, column: str, name: str, codes: list[Value]) -> None:
        """Record the value labels and the order of levels that the file stores for the column."""
        cells = table[column]
        if names := table.value_labels.get(column):
            present = to_labels(cells, codes).categories
            named = {
                text.strip(): float(code)
                for code, text in names.items()
                if isinstance(code, int | float) and spellings([code])[0] in present
            }
            if named and len(named) == len(present):
                self.value_labels[name] = named
        is_ordered = isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.ordered
        if is_ordered and name not in self.levels:
            stored = _stored_levels(cells, codes)
            steps = pd.Series(pd.to_numeric(stored, errors="coerce")).diff()[1:]
            if not ((steps > 0).all() or (steps < 0).all()):
                self.levels[name] = stored

    def _named(self, labels: pd.Categorical, name: str) -> Floats:
        """The number that each label stood for in the training data, or NaN."""
        known = self.value_labels.get(name, {})
        if not known and self.trained and name in self.trained.binary:
            known = {"no": 0.0, "yes": 1.0}
        words = [x if not re.fullmatch(r"[\d.,]+", x) else "" for x in labels.categories]
        at = [position_of(word, list(known)) for word in words]
        numbers = [np.nan if x is None else list(known.values())[x] for x in at]
        return np.array([*numbers, np.nan])[labels.codes]

    def _read_mixed(
        self, rows: Rows, column: str, name: str, codes: list[Value]
    ) -> tuple[Floats, Sides]:
        """Read a column in which some cells are labels, or censored numbers such as <0.5."""
        cells, decimal = rows.table[column].astype(object), rows.table.decimal
        text = cells.astype(TEXT).str.strip()
        signed = matches(text, rf"{SIGN}[-+−]?[.,]?\d[-+\d.,eE]*")
        signed = signed & ~text.str.lower().isin(spellings(codes)).to_numpy()
        values = self._named(to_labels(cells, codes), name)
        plain, remedy = ~signed & np.isnan(values), None
        if not self.trained and not resembles_numbers(cells, codes):
            remedy = f"If it is a level, give the order of all those of {name!r} in data.levels."
        values[plain] = to_numbers(cells[plain], decimal, codes, remedy)
        limits = text[signed].str.replace(SIGN, "", regex=True)
        values[signed] = to_numbers(limits, decimal, [], "Correct its number, or set data.decimal.")
        rule = "it is censored at that number"
        self.records.ledger.note_rows(rows.subject[signed], f"{name} has < or >", rule)
        return values, (np.where(matches(text, "[<≤].*"), -1, 1) * signed).astype(np.int8)

    def _at_bounds(self, cells: pd.Series, name: str, values: Floats, side: Sides) -> Sides:
        bounds = self.records.options.bounds.get(name, (None, None))
        for sign, bound, word in zip((-1, 1), bounds, ("floor", "ceiling"), strict=True):
            if bound is None:
                continue
            at = np.isclose(values, bound, rtol=1e-7, atol=0)  # a file may store float32
            if (beyond := (sign * (values - bound) > 0) & ~at).any():
                raise InputError(
                    f"{name!r} has {point_to(cells, beyond)}, beyond its {word} of {bound:g} in "
                    f"data.bounds. Write {bound:g} if it means that the limit was reached, or "
                    "list it in data.missing_values if it is a code."
                )
            side[at & (side == 0)] = sign
        return side

    def _positions(self, table: Table, column: str, name: str, codes: list[Value]) -> Floats:
        """Each cell's position among the levels, found by its value label or else by its code."""
        levels, found = self.levels[name], np.full(len(table), np.nan)
        names = {spellings([x])[0]: text for text, x in self.value_labels.get(name, {}).items()}
        plain = to_labels(table[column], codes)
        for labels, spelt in ((table.labels(column, codes), names), (plain, {})):
            at = [position_of(spelt.get(x, x), levels) for x in labels.categories]
            found = np.where(np.isnan(found), np.array([*at, None], float)[labels.codes], found)
        blank = np.array([*map(_is_blank, plain.categories), True])[plain.codes]
        if (wrong := np.isnan(found) & ~blank).any():
            raise InputError(
                f"The column {column!r} has {point_to(table[column], wrong)}, which is not among "
                f"its levels ({listing(levels)}). Correct the cell, or list it in data.levels or "
                "in data.missing_values."
            )
        return found


def _is_blank(label: str) -> bool:
    """Whether a label means that the value is missing. The word none may be a real level."""
    return label.lower() != "none" and bool(re.fullmatch(NO_NUMBER, label.lower()))


def codes_named_missing(
    table: Table, column: str, codes: list[Value], levels: list[str]
) -> list[Value]:
    """The codes that SPSS or Stata labels as unknown, or with one of the user's own `codes`."""
    words, names = NOT_KNOWN + MISSING + spellings(codes), table.value_labels.get(column, {})
    return [
        code
        for code, text in names.items()
        if isinstance(code, int | float) and text.strip().lower() in words and text not in levels
    ]


def _stored_levels(cells: pd.Series, codes: list[Value]) -> list[str]:
    """A categorical column's levels that occur, in its own order."""
    found = to_labels(cells, codes).categories
    stored = to_labels(pd.Series(cells.cat.categories), codes).categories
    return [x for x in stored if x in found and x.lower() not in NOT_KNOWN]


def _two_levels(cells: pd.Series, codes: list[Value]) -> list[str] | None:
    """The levels of a binary column whose order goes without saying, or is stored with it."""
    if all(x.lower() in TRUE + FALSE or _is_blank(x) for x in to_labels(cells, codes).categories):
        return ["no", "yes"]
    is_stored = isinstance(cells.dtype, pd.CategoricalDtype) and not resembles_numbers(cells, codes)
    return found if is_stored and len(found := _stored_levels(cells, codes)) == 2 else None
