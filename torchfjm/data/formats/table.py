"""One table of the user's cells, under the config's column names."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from torchfjm.data.arrays import Mask
from torchfjm.data.cells.labels import is_among, to_labels
from torchfjm.data.options import Value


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
        labels = to_labels(self[name], codes)
        if not (names := self.value_labels.get(name)):
            return labels
        named = self[name].astype(object).map(lambda code: names.get(code, code))
        return to_labels(named.mask(labels.codes < 0), codes)

    def holds(self, name: str, values: list[Value]) -> Mask:
        """Which rows have one of the values, as a code or as the code's name."""
        found = is_among(to_labels(self[name]), values)
        return found | is_among(self.labels(name), values) if name in self.value_labels else found
