"""R's own files: `.rds` holds one object, and `.RData` several."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil.tz import tzlocal

from torchfjm.data.formats.frames import by_columns
from torchfjm.data.formats.header import Request, choose_part, locate
from torchfjm.data.formats.table import Table
from torchfjm.errors import InputError

SUFFIXES = (".rds", ".rda", ".rdata")


class _Frame(NamedTuple):
    """A data frame whose columns are not yet converted, since an unwanted one may be a list."""

    columns: dict[str, Any]


class _Labelled(NamedTuple):
    """A column that haven read from SPSS or Stata."""

    values: Any
    names: dict[object, str]


class _Spans(NamedTuple):
    """A difftime."""

    values: Any
    unit: str


def read_r_data(path: Path, request: Request) -> Table:
    """The requested columns, from the data frame that has them."""
    frames = _frames(_convert(path, request.encoding), path.stem)
    if not frames:
        raise InputError(f"{path.name} holds no data frame. In R, save one with saveRDS().")

    def merit(name: str) -> int:
        return request.score(list(frames[name]))[0]

    columns = frames[choose_part(list(frames), merit, request, path.name, "data frame")]
    header = list(columns)
    table = by_columns(
        header,
        lambda names: pd.DataFrame({x: _cells(columns[x], x) for x in names}),
        request,
        path.name,
    )
    used = {name: columns[header[at]] for name, at in locate(header, request, path.name).items()}
    named = {name: x.names for name, x in used.items() if isinstance(x, _Labelled)}
    units = {name: x.unit for name, x in used.items() if isinstance(x, _Spans)}
    return replace(table, value_labels=named, units=units)


def _convert(path: Path, encoding: str | None) -> Any:
    import rdata

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: _Frame({str(k): x for k, x in dict(columns).items()}),
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": _wall_clock,
        "integer64": _integers,
        "difftime": lambda spans, attributes: _Spans(spans, str(attributes["units"][0])),
        "haven_labelled": _labelled,
    }
    with warnings.catch_warnings(action="ignore"):  # of each class that it reads as its parent
        parsed = rdata.parser.parse_data(path.read_bytes(), extension=path.suffix.lower())
        return rdata.conversion.convert(
            parsed, constructor_dict=constructors, default_encoding=encoding or "utf-8"
        )


def _frames(value: Any, name: str) -> dict[str, dict[str, Any]]:
    """The data frames in an R object by name, including those inside lists."""
    if isinstance(value, _Frame):
        return {name: value.columns}
    inside = value.items() if isinstance(value, Mapping) else ()
    return {key: x for own, part in inside for key, x in _frames(part, str(own)).items()}


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    labels: Any = attributes.get("labels")
    if "na_values" in attributes or "na_range" in attributes:  # SPSS's own codes for missing
        values, (low, high) = np.asarray(values), attributes.get("na_range", (None, None))
        missing = np.isin(values, np.asarray(attributes.get("na_values", [])))
        missing |= False if low is None else (low <= values) & (values <= high)
        values = np.ma.masked_array(values, missing)
    if not hasattr(labels, "coords"):
        return values
    (names,) = labels.coords.values()
    return _Labelled(values, dict(zip(labels.values.tolist(), names.values.tolist(), strict=True)))


def _wall_clock(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """A POSIXct as R shows it: in the column's own time zone, or else in the local one."""
    zone = str(attributes.get("tzone", [""])[0]) or tzlocal()
    return pd.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None)


def _integers(doubles: Any, _: Any) -> Any:
    """An integer64, which R's bit64 package stores in the bits of a double."""
    values = np.ascontiguousarray(doubles, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _floats(values: Any) -> np.ndarray:
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's own NaN would signal


def _cells(column: Any, name: str) -> Any:
    column = column.values if isinstance(column, _Labelled | _Spans) else column
    if isinstance(column, pd.Categorical | pd.DatetimeIndex | pd.arrays.IntegerArray):
        return column
    if not hasattr(column, "shape") or column.size != len(column):
        raise InputError(
            f"The column {name!r} is a list or a matrix, as a Surv object or a POSIXlt is. Make "
            "plain columns of it."
        )
    values = np.ma.asarray(column).ravel()
    if values.dtype.kind in "if":
        return _floats(values)
    return np.where(np.ma.getmaskarray(values), None, values.data.astype(object))  # type: ignore[call-overload]
