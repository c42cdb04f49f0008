"""From the times and dates in the tables to the model's clock."""

import numpy as np

from torchfjm.data.arrays import Floats, Mask
from torchfjm.data.options import DAYS_IN
from torchfjm.data.reading.records import Records, Rows
from torchfjm.data.ties import distinct
from torchfjm.errors import InputError
from torchfjm.times import is_single, rounding

_SERIAL_DATES_FROM = 20_000  # a spreadsheet's number for a day in 1954


class Clock:
    """Reads any column of times or dates as the time since each subject's origin."""

    rounding: float
    """The error that storage may have left in the times read so far, in the model's unit."""
    single: bool
    """Whether any of those columns was stored as float32."""

    def __init__(self, records: Records) -> None:
        self.rounding, self.single = 0.0, False
        self._options = records.options
        self._origin = np.zeros(len(records.ids))
        self._origin_is_date = False
        self._keeps_counts = _differences_of_counts(records)
        if name := self._options.origin:
            self._origin_is_date = any(self._is_date(rows, name) for rows in records.having(name))
            self._origin = records.per_subject(
                name, lambda rows: self._read(rows, name, self._origin_is_date), is_time=True
            )

    @property
    def lacks_origin(self) -> Mask:
        return np.isnan(self._origin)

    def elapsed(self, rows: Rows, name: str) -> Floats:
        """The column's times since the origin, in the unit of the model."""
        if self.lacks_origin.all():  # the caller reports that, which is the cause
            return np.full(len(rows.table), np.nan)
        is_date = self._is_date(rows, name)
        if is_date and not self._origin_is_date:
            raise InputError(
                f"The column {name!r} holds dates. Name a column with each subject's starting "
                "date in data.origin."
            )
        times = self._read(rows, name, is_date)
        if np.isnan(times).all():  # an empty column is neither dates nor numbers
            return times
        if is_date == self._origin_is_date:
            self._note_rounding([times, self._origin], name, is_date)
            return self._in_model_unit(times - self._origin[rows.subject], name, is_date)
        # Beside an origin that is a date, a number is the time since that date.
        if np.nanmin(times) > _SERIAL_DATES_FROM:
            raise InputError(
                f"The column {name!r} holds numbers such as {np.nanmin(times):g}, which look like "
                "a spreadsheet's dates without their format. Format the column as dates."
            )
        self._note_rounding([times], name, is_date)
        return self._in_model_unit(times, name, is_date)

    def _note_rounding(self, operands: list[Floats], name: str, is_date: bool) -> None:
        """Record the operands' rounding error, which their difference keeps however small it is."""
        stored = [distinct(operand) for operand in operands]
        error = self._in_model_unit(np.array([rounding(x) for x in stored]), name, is_date)
        self.rounding = max(self.rounding, float(error.sum()))
        self.single |= any(is_single(x) for x in stored)

    def _is_date(self, rows: Rows, name: str) -> bool:
        is_plain = self._keeps_counts and name in rows.table.counts
        return not is_plain and rows.table.holds_dates(name, self._options)

    def _read(self, rows: Rows, name: str, is_date: bool) -> Floats:
        return rows.table.moments(name, self._options, is_date)

    def _in_model_unit(self, times: Floats, name: str, is_date: bool) -> Floats:
        wanted = self._options.time_unit
        recorded = "days" if is_date else self._options.recorded_unit
        units = ", ".join(DAYS_IN)
        if is_date and not wanted:
            raise InputError(f"The column {name!r} holds dates. Set data.time_unit: {units}.")
        if not wanted or wanted == recorded:
            return times
        if not recorded:
            raise InputError(
                f"data.time_unit asks for {wanted}, but the unit of the numbers in {name!r} is "
                f"not known. Set data.recorded_unit: {units}."
            )
        return times * DAYS_IN[recorded] / DAYS_IN[wanted]


def _differences_of_counts(records: Records) -> bool:
    """Whether SAS, SPSS or Stata dates can be used as the plain numbers that store them.

    They can if all the times count the same unit, the config takes them in that unit, and there is
    an origin or an entry on the same clock.
    """
    options = records.options
    names = filter(None, [options.time, options.duration, options.origin, options.entry])
    kinds = {rows.table.counts.get(name) for name in names for rows in records.having(name)}
    in_own_unit = bool(options.recorded_unit or not options.time_unit)
    return len(kinds) == 1 and bool(options.origin or options.entry) and in_own_unit
