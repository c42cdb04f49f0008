"""R's own files: `.rds` holds one object, and `.RData` several."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from torchfjm.data.formats import r_stream
from torchfjm.data.formats.frames import by_columns
from torchfjm.data.formats.header import Request, choose_part, locate
from torchfjm.data.formats.r_stream import INTEGER, LIST, LOGICAL, PAIRS, REAL, STRINGS, Item
from torchfjm.data.formats.table import Table
from torchfjm.errors import InputError

SUFFIXES = (".rds", ".rda", ".rdata")
DEEPEST = 20


def read_r_data(path: Path, request: Request) -> Table:
    """The requested columns, from the data frame that has them. Nothing else is converted."""
    stored = r_stream.unserialize(path.read_bytes(), request.encoding or "utf-8")
    frames: dict[str, Item] = {}
    held = sorted(_frames(stored, ()), key=lambda x: (x[0], len(x[1])))
    for in_model, names, item in held:
        name, whole = (path.stem, *names)[-1], "$".join(names)
        # A fitted model's copy of its data is read only if it is asked for, or there is no other.
        if in_model == held[0][0] or request.sheet in {name, whole} - {*frames}:
            frames.setdefault(whole if name in frames or whole == request.sheet else name, item)
    if not frames:
        raise InputError(f"{path.name} holds no data frame. In R, save one with saveRDS().")

    def merit(name: str) -> int:
        return request.score(frames[name].get("names"))[0]

    frame = frames[choose_part(list(frames), merit, request, path.name, "data frame")]
    header = [str(name) for name in frame.get("names")]
    columns = dict(zip(header, frame.read(), strict=True))
    table = by_columns(
        header,
        lambda names: pd.DataFrame({x: _cells(columns[x], x) for x in names}),
        request,
        path.name,
    )
    used = {name: columns[header[at]] for name, at in locate(header, request, path.name).items()}
    return replace(
        table,
        value_labels={name: found for name, x in used.items() if (found := _value_labels(x))},
        units={name: x.get("units")[0] for name, x in used.items() if "difftime" in x.get("class")},
        has_level_na={name for name, x in used.items() if "NA" in x.get("levels")},
    )


def _frames(
    item: Item, names: tuple[str, ...], in_model: bool = False
) -> Iterator[tuple[bool, tuple[str, ...], Item]]:
    """Each data frame in an R object: whether a list with a class holds it, and the way to it."""
    if item.kind == LIST and "data.frame" in item.get("class"):
        yield in_model, names, item
    elif item.kind in (PAIRS, LIST) and len(names) < DEEPEST:
        parts = item.read()
        for own, part in (
            parts if item.kind == PAIRS else zip(item.get("names"), parts, strict=False)
        ):
            yield from _frames(part, (*names, str(own)), in_model or bool(item.get("class")))


def _cells(column: Item, name: str) -> Any:
    if column.kind not in (LOGICAL, INTEGER, REAL, STRINGS) or np.prod(column.get("dim")[1:]) != 1:
        raise InputError(
            f"The column {name!r} is a list or a matrix, as a Surv object or a POSIXlt is. Make "
            "plain columns of it."
        )
    classes = column.get("class")
    if "integer64" in classes:  # which the bit64 package stores in the bits of a double
        bits = column.read().astype(np.float64).view(np.int64)
        return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)
    values = _plain(column)
    if "factor" in classes:
        codes, levels = pd.factorize(np.array([None, *column.get("levels")], object))
        chosen = codes[np.nan_to_num(values).astype(np.int64)]
        return pd.Categorical.from_codes(chosen, pd.Index(levels), "ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        # The least of no dates is Inf.
        moments = np.where(np.isfinite(values), values, np.nan)
        if "Date" in classes:
            return pd.to_datetime(moments, unit="D")
        zone = next(iter(column.get("tzone")), "") or tzlocal()
        return pd.to_datetime(moments, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    if column.kind == LOGICAL:
        return np.where(np.isnan(values), None, values != 0)
    missing = np.isin(values, column.get("na_values"))  # SPSS's own codes, which haven keeps
    if limits := column.get("na_range"):
        missing |= (limits[0] <= values) & (values <= limits[1])
    values[missing] = None
    return values


def _plain(vector: Item) -> np.ndarray:
    """A new array of its text with None for NA, or of its numbers with NaN."""
    values = vector.read()
    if vector.kind == STRINGS:
        return values.copy()
    with np.errstate(invalid="ignore"):  # R's own NaN signals
        return np.where(
            np.isnan(values) if vector.kind == REAL else values == r_stream.NA, np.nan, values
        )


def _value_labels(column: Item) -> dict[object, str]:
    """The names of a column's codes, if haven read it from SPSS or Stata."""
    labels = column.attributes.get("labels")
    if labels is None or "haven_labelled" not in column.get("class"):
        return {}
    return dict(zip(_plain(labels).tolist(), labels.get("names"), strict=False))
