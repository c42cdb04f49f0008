"""One table of the user's cells, under the config's column names."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from torchfjm.data.arrays import Floats, Mask
from torchfjm.data.cells.dates import Count, holds_dates, to_days
from torchfjm.data.cells.labels import is_among, point_to, spellings, squashed, to_labels
from torchfjm.data.cells.numbers import decimal_mark, to_numbers
from torchfjm.data.options import DataOptions, Value
from torchfjm.errors import InputError

OPEN_ENDS = ["inf", "+inf", "-inf", "infinity", "-infinity"]
"""In the bounds of an interval, these mean what a blank does."""


@dataclass(frozen=True)
class Table:
    """The requested columns, not yet interpreted. The frame's index holds the rows' numbers."""

    name: str
    frame: pd.DataFrame
    header: list[str]
    """Every column of the source, to suggest one for a misspelt name."""
    typed: bool = True
    """Whether the source tells numbers from text. A CSV file does not."""
    decimal: str | None = "."
    """The decimal mark of numbers written as text. None while only the cells can tell."""
    value_labels: Mapping[str, Mapping[object, str]] = field(default_factory=dict)
    """SPSS's and Stata's names for a column's codes."""
    counts: Mapping[str, Count] = field(default_factory=dict)
    """The columns of numbers that the file's formats show to be dates."""
    units: Mapping[str, str] = field(default_factory=dict)
    """The unit of each column that is an R difftime."""
    has_level_na: Collection[str] = ()
    """The columns in which the text NA is a level, as North America is, and not a missing value."""
    role: str = ""
    """What the table holds, such as visits."""
    has_mark: bool = False
    """Whether `decimal` is settled."""
    is_timed: bool = False
    """Whether its visits' labels have been given their times already."""

    def __contains__(self, name: str) -> bool:
        return name in self.frame

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: str) -> pd.Series:
        return self.frame[name]

    def take(self, rows: Mask) -> Self:
        return self if rows.all() else replace(self, frame=self.frame[rows])

    def labels(self, name: str, missing_codes: Iterable[Value] = ()) -> pd.Categorical:
        """The column as labels, with its codes under their names if the file names them."""
        codes = list(missing_codes)
        labels = to_labels(self[name], codes, name in self.has_level_na)
        if not (names := self.value_labels.get(name)):
            return labels
        named = self[name].astype(object).map(lambda code: names.get(code, code))
        return to_labels(named.mask(labels.codes < 0), codes)

    def holds(self, name: str, values: Sequence[Value | None]) -> Mask:
        """Which rows have one of the values, as a code or as the code's name. None is a blank."""
        given = [value for value in values if value is not None]
        labels = to_labels(self[name], keep_na="NA" in given)
        _refuse_near_misses(name, labels, given)
        found = is_among(labels, given) | ((labels.codes < 0) & (len(given) < len(values)))
        return found | is_among(self.labels(name), given) if name in self.value_labels else found

    def holds_dates(self, name: str, options: DataOptions) -> bool:
        if self[name].dtype.kind == "m":
            raise InputError(
                f"The column {name!r} holds time spans. Make them numbers first, by dividing "
                "by pd.Timedelta(days=1) for instance."
            )
        if (unit := self.units.get(name)) and unit != options.recorded_unit:
            raise InputError(
                f"The column {name!r} is a difftime in {unit}. If all the times are in that unit, "
                "say so in data.recorded_unit. Otherwise make them numbers of one unit in R."
            )
        return name in self.counts or holds_dates(self[name], options.missing_codes(name))

    def moments(self, name: str, options: DataOptions, as_dates: bool) -> Floats:
        """A column of times as numbers, or of dates as days since 1970."""
        codes = options.missing_codes(name)
        if name == options.illness.get("by") or (
            options.event_after and name in (options.duration, options.event_after)
        ):
            codes = [*codes, *OPEN_ENDS]
        if as_dates and name not in self.counts:
            return to_days(self[name], options.date_order, codes)
        remedy = (
            "Correct the cell, or list it in data.missing_values. If the visits have labels, give "
            "each one's time in data.visit_times."
        )
        numbers = to_numbers(self[name], self.decimal, codes, remedy * (name == options.time))
        if name in options.study_days:
            if (numbers == 0).any():
                raise InputError(
                    f"{name!r} has {point_to(self[name], numbers == 0)}, but study days have no "
                    "day 0. Take the column out of data.study_days."
                )
            return numbers - (numbers > 0)
        return self.counts[name].days(numbers) if as_dates else numbers

    def number_columns(self, options: DataOptions, more: Sequence[str] = ()) -> list[str]:
        """The columns that may hold numbers, among those of `options` and `more`."""
        labels = [options.id, options.outcome_name, options.strata, *options.categorical]
        labels += options.levels
        return [
            x for x in dict.fromkeys([*options.columns, *more]) if x in self and x not in labels
        ]

    def with_decimal_mark(self, options: DataOptions, more: Sequence[str] = ()) -> Self:
        """The table with one decimal mark for all columns, which any clear column can settle."""
        if self.has_mark:
            return self
        columns = [self[name] for name in self.number_columns(options, more)]
        mark = options.decimal or decimal_mark(columns, self.decimal)
        return replace(self, decimal=mark, has_mark=True)


def _refuse_near_misses(name: str, labels: pd.Categorical, values: Sequence[Value]) -> None:
    """Such as "Dead." beside a listed "dead", which would count as some other value."""
    listed = spellings(values)
    meant = {squashed(x): x for x in listed}
    for label in labels.categories:
        if label.lower() not in listed and squashed(label) in meant:
            raise InputError(
                f"The column {name!r} has {label!r}, which is nearly the listed "
                f"{meant[squashed(label)]!r}. Spell them alike, or list both."
            )
