"""What one column's cells hold: text, labels or nothing. Numbers and dates build on this.

A column is a Series whose index says where each cell came from, so that a message can point to it.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Mask
from torchfjm.data.options import Value
from torchfjm.errors import InputError

TEXT = pd.StringDtype("pyarrow")

# "None" and "-" are not here: they are real levels of a treatment or of a test result.
MISSING = ["", ".", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "#null!", "\\n"]
# These mean "missing" where a number, a date or an event is due, but may be a covariate's level.
NOT_KNOWN = ["missing", "unknown"]

TRUE = ["1", "true", "t", "yes", "y"]
FALSE = ["0", "false", "f", "no", "n"]


def to_text(column: pd.Series, keep_na: bool = False) -> pd.Series:
    """The cells as trimmed text, with the usual spellings of a missing value taken out."""
    text = column.astype(TEXT).str.strip()
    missing = text.str.lower().isin(MISSING)
    return text.mask(missing & ~text.isin(["NA"]) if keep_na else missing)


def to_labels(
    column: pd.Series, missing_codes: Sequence[Value] = (), keep_na: bool = False
) -> pd.Categorical:
    """The cells as labels, spelt the same whichever kind of file they came from."""
    codes, distinct = pd.factorize(column)
    text = to_text(pd.Series(np.asarray(distinct, dtype=object)), keep_na)
    text = text.str.normalize("NFC").str.replace("[\\s\u00a0]+", " ", regex=True)
    # 2.0 is the label 2, but a dose of 2,000 is not.
    text = text.str.replace(r"^(-?\d+)(?:\.0+|,00?|,0{4,})$", r"\1", regex=True)
    for word in ("True", "False"):
        text = text.mask(text.str.lower().isin([word.lower()]), word)
    text = text.mask(text.str.lower().isin(spellings(missing_codes)))
    merged, labels = pd.factorize(text)
    # The appended -1 is where the missing cells, whose code is -1, land.
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], pd.Index(labels, dtype=object))


def spellings(values: Iterable[Value]) -> list[str]:
    """The lower-case labels that the values in a config stand for."""
    found = []
    for value in values:
        if isinstance(value, bool):  # YAML reads a bare yes or no as a boolean
            found += TRUE if value else FALSE
        elif isinstance(value, str):
            found.append(re.sub(r"^(-?\d+)\.0$", r"\1", value.strip().lower()))
        else:
            number = str(value).removesuffix(".0")
            found += [number, number.replace(".", ",")]
    return found


def is_among(labels: pd.Categorical, values: Iterable[Value]) -> Mask:
    """Which cells hold one of the values, whatever their letter case."""
    wanted = set(spellings(values))
    listed = [label.lower() in wanted for label in labels.categories]
    return np.array([*listed, False])[labels.codes]


def position_of(label: str, levels: Sequence[str]) -> int | None:
    """Where a cell's label stands in a config's levels: as written, or else spelt another way."""

    def meaning(text: str) -> object:
        text = " ".join(text.lower().split())
        if text in TRUE + FALSE:
            return float(text in TRUE)
        return float(text.replace(",", ".")) if re.fullmatch(r"-?\d+([.,]\d+)?", text) else text

    for spell in (str, meaning):
        spelt = [spell(level) for level in levels]
        if spell(label) in spelt:
            return spelt.index(spell(label))
    return None


def squashed(label: str) -> str:
    """A label without what typing varies: case, width, spacing, quotes and a closing stop."""
    text = unicodedata.normalize("NFKC", label).casefold().strip(" '\"").rstrip(".,;:。")
    text = re.sub(r"(?<=[_ ])-(?=\d)", "\u2212", text)  # as in "Day -1"
    text = re.sub(
        r"(?<=[^\W\d])[-_ ]+(?=[\w\u2212])|(?<=\d)[_ ]+(?=[^\W\d])|[\ufeff\u200b]", "", text
    )
    return text.strip() or label


def check_spellings(name: str, labels: Iterable[str], remedy: str) -> None:
    """Refuse two labels that seem to be one. `remedy` says how to keep them as two."""
    seen: dict[str, str] = {}
    for label in sorted(labels):
        if (other := seen.setdefault(squashed(label), label)) != label:
            raise InputError(
                f"The column {name!r} has both {other!r} and {label!r}. Spell them alike or, if "
                f"they are two levels, {remedy}."
            )


def matches(text: pd.Series, pattern: str) -> Mask:
    """Which cells match the whole of `pattern`. A missing cell does not."""
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, na_value=False)


def point_to(column: pd.Series, cells: Mask | int) -> str:
    """The first of the cells and its place, such as `'>1700' (visits.csv, row 12)`."""
    at = int(np.argmax(cells)) if isinstance(cells, np.ndarray) else cells
    return f"{str(column.iloc[at]).strip()[:40]!r} ({place_of(column.index, at)})"


def place_of(index: pd.Index, at: int) -> str:
    """Such as `visits.csv, row 12`. The index of stacked tables also has each row's table."""
    return " ".join(map(str, index[at] if index.nlevels > 1 else (index.name, index[at])))


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    names = [str(item)[:40] for item in items]
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")
