"""Who the subjects are, in an order that does not depend on the order of the rows."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from torchfjm.data.arrays import Ids, Indices
from torchfjm.data.cells.labels import TEXT, matches, to_text
from torchfjm.data.formats.table import Table
from torchfjm.errors import InputError

_INTEGER = r"0|-?[1-9]\d{0,17}"
_SCIENTIFIC = r"\d(?:\.\d+)?[eE]\+\d\d"
_EXACT_IN_FLOAT = 2**53
_SUMMARY_ROWS = ["total", "totals", "grand total", "sum", "mean", "average"]


def index_subjects(tables: Sequence[Table], name: str) -> tuple[Ids, list[Indices]]:
    """The sorted ids, and for each table its rows' positions among them; -1 for no id."""
    codes, texts, stored_as_text = [], [], False
    for table in tables:
        code, distinct = pd.factorize(table[name])
        values = pd.Series(distinct.to_numpy() if distinct.dtype == "category" else distinct)
        stored_as_text |= table.typed and infer_dtype(values) == "string"
        codes.append(code)
        texts.append(_spell(values, name))
    for at in range(1, len(tables)):
        _check_spelling([texts[0], texts[at]], [tables[0], tables[at]])

    text = pd.concat(texts, ignore_index=True)
    integers = bool(matches(text.dropna(), _INTEGER).all())
    positions, distinct = pd.factorize(text.astype("Int64") if integers else text, sort=True)
    if integers and not stored_as_text:
        ids = distinct.to_numpy(dtype=np.int64)
    else:
        ids = distinct.astype(TEXT).to_numpy(dtype=object)
    by_table = np.split(positions, np.cumsum([len(text) for text in texts])[:-1])
    return ids, [np.append(at, -1)[code] for at, code in zip(by_table, codes, strict=True)]


def _spell(distinct: pd.Series, name: str) -> pd.Series:
    """The ids as text, so that 7 in one table is 7.0 or "7" in the other."""
    if distinct.dtype.kind == "f" and (distinct % 1 == 0).all():
        if (distinct.abs() >= _EXACT_IN_FLOAT).any():
            raise InputError(
                f"The ids in {name!r} are too long for floating point, so subjects may have "
                "merged. Load the column as text."
            )
        distinct = distinct.astype("int64")
    text = to_text(distinct)
    text = text.mask(text.str.lower().isin(_SUMMARY_ROWS))
    if (short := matches(text, _SCIENTIFIC)).any() and matches(text[~short].dropna(), r"\d+").all():
        text[short] = [_written_out(x, name) for x in text[short]]
    if text.str.endswith(".0").any() and matches(text.dropna(), r"-?\d+(?:\.0)?").all():
        return text.str.removesuffix(".0")
    return text


def _written_out(text: str, name: str) -> str:
    """R's 1e+05 is exactly 100000, but a spreadsheet's 1.23457E+11 has lost digits."""
    number = Decimal(text)
    if ("E" in text and number >= 10**11) or number >= _EXACT_IN_FLOAT or number != int(number):
        raise InputError(
            f"The id {text!r} in {name!r} has been rounded, so subjects may have merged. Export "
            "the column again, as text."
        )
    return str(int(number))


def _check_spelling(texts: list[pd.Series], tables: Sequence[Table]) -> None:
    """Refuse an id that is 007 in one table and 7 in the other, which would make two subjects."""
    first, second = (text.dropna() for text in texts)
    strays = [first[~first.isin(second)], second[~second.isin(first)]]
    left, right = (
        pd.DataFrame({"id": x, "key": x.str.normalize("NFKC").str.lower().str.lstrip("0")})
        for x in strays
    )
    if len(near := left.merge(right, on="key")):
        raise InputError(
            f"{tables[0].name} has the subject {near['id_x'].iloc[0]!r}, where {tables[1].name} "
            f"has {near['id_y'].iloc[0]!r}. Spell the ids alike in both."
        )
