"""Dates from cells, as days since 1970."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from torchfjm.data.arrays import Floats
from torchfjm.data.cells.labels import NOT_KNOWN, matches, point_to, to_labels, to_text
from torchfjm.data.options import Value
from torchfjm.errors import InputError

_DATE = (
    r"\d{1,4}[-/]\d{1,2}[-/]\d.*"
    r"|\d{1,2}\. ?\d{1,2}\. ?\d{2}(?:\d{2})?(?: .*)?|\d{4}\.\d{1,2}\.\d{1,2}"
    r"|\d{1,2}[-/. ]*[A-Za-z]{3,9}[-/., ]*\d{2}.*|[A-Za-z]{3,9}[-/. ]+\d{1,2}[-/., ]+\d{2}.*"
)
# 20240131 would pass for a number, and differences of such numbers would look like days.
_COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\.0)?"
_SAMPLE = 1000

_PLAIN_FORMATS = ["%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d%b%Y"]
_ORDERED_FORMATS = {"dmy": "%d %m %Y", "mdy": "%m %d %Y"}
_TIMES_OF_DAY = ["", " %H %M", " %H %M %S", " %I %M %p", " %I %M %S %p"]


_IN_A_DAY = {"days": 1, "seconds": 86_400, "milliseconds": 86_400_000}
_MONTHS_IN = {"months": 1, "quarters": 3, "half years": 6}


class Count(NamedTuple):
    """How SAS, SPSS or Stata stores a date: as a number of units since an epoch."""

    unit: str
    epoch: str = "1960-01-01"

    def days(self, numbers: Floats) -> Floats:
        """The dates as days since 1970. A week or a longer period is dated at its first day."""
        epoch = np.datetime64(self.epoch)
        if self.unit in _IN_A_DAY:
            return numbers / _IN_A_DAY[self.unit] + epoch.astype(np.int64)
        whole, rest = np.nan_to_num(numbers).astype(np.int64), 0
        if self.unit == "weeks":  # Stata has 52 in every year
            months, rest = whole // 52 * 12, whole % 52 * 7  # type: ignore[assignment]
        else:
            months = whole * _MONTHS_IN[self.unit]
        first = (epoch.astype("datetime64[M]") + months).astype("datetime64[D]")
        return np.where(np.isnan(numbers), np.nan, first.astype(np.int64) + rest)


def holds_dates(column: pd.Series, missing_codes: Sequence[Value] = ()) -> bool:
    """Whether most cells are dates. The odd one out is reported when the column is read."""
    if is_datetime64_any_dtype(column):
        return True
    known = column.dropna()
    sample = known.iloc[:: max(1, len(known) // _SAMPLE)]
    text = to_text(pd.Series(to_labels(sample, missing_codes))).dropna()
    pattern = _COMPACT_DATE if is_numeric_dtype(column) else f"{_DATE}|{_COMPACT_DATE}"
    return bool(2 * matches(text, pattern).sum() > len(text))


def to_days(column: pd.Series, order: str | None, missing_codes: Sequence[Value] = ()) -> Floats:
    """The cells as days since 1970, with NaN for missing."""
    if is_datetime64_any_dtype(column) and not missing_codes:
        return _days(pd.to_datetime(column, utc=True))
    labels = to_labels(column, [*missing_codes, *NOT_KNOWN, "none", "-"])
    text = to_text(pd.Series(labels.categories))
    plain = _parse_plain(text)
    readings = [
        np.append(_fill(plain, text, [pattern]), np.nan)[labels.codes]
        for name, pattern in _ORDERED_FORMATS.items()
        if order in (None, name)
    ]
    readings.sort(key=lambda days: int(np.isnan(days).sum()))
    best, other = readings[0], readings[-1]
    if (unreadable := np.isnan(best) & (labels.codes >= 0)).any():
        raise InputError(
            f"The column {column.name!r} must hold dates{f' in the order {order}' if order else ''}"
            f", but has {point_to(column, unreadable)}. Write it as YYYY-MM-DD, with all four "
            "digits of the year, or list it in data.missing_values."
        )
    both_work = np.array_equal(np.isnan(best), np.isnan(other))
    if both_work and (differ := (best != other) & ~np.isnan(best)).any():
        raise InputError(
            f"The date {point_to(column, differ)} in the column {column.name!r} may have the day "
            "or the month first. Set data.date_order to dmy or mdy."
        )
    return best


def _parse_plain(text: pd.Series) -> Floats:
    """The dates that can be read in one way only."""
    iso = text.where(matches(text, rf"\d{{4}}-\d\d-\d\d.*|{_COMPACT_DATE}"))
    days = _days(pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True))
    return _fill(days, text, _PLAIN_FORMATS)


def _fill(days: Floats, text: pd.Series, formats: list[str]) -> Floats:
    """`days`, with its gaps filled by the first of the formats that fits."""
    days = days.copy()
    # A year of two digits stays unread: a birth date in '35 could be of either century.
    spaced = text.where(matches(text, r".*\d{4}.*")).str.replace(r"[-/.,: ]+", " ", regex=True)
    for pattern in (date + clock for clock in _TIMES_OF_DAY for date in formats):
        if (gaps := np.isnan(days)).any():
            parsed = pd.to_datetime(spaced[gaps], format=pattern, errors="coerce", utc=True)
            days[gaps] = _days(parsed)
    return days


def _days(moments: pd.Series) -> Floats:
    microseconds = moments.dt.tz_localize(None).to_numpy(dtype="datetime64[us]")
    return (microseconds - np.datetime64(0, "us")) / np.timedelta64(1, "D")
