"""From the times and dates in the tables to the model's clock."""

import numpy as np

from torchfjm.data.arrays import Floats, Mask
from torchfjm.data.cells.dates import holds_dates, to_days
from torchfjm.data.options import DAYS_IN
from torchfjm.data.records import Records, Rows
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
        self._records = records
        self._options = records.options
        self._origin = np.zeros(len(records.ids))
        self._origin_is_date = False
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
        """A difference is as inexact as its operands, however small it is."""
        stored = [distinct(operand) for operand in operands]
        error = self._in_model_unit(np.array([rounding(x) for x in stored]), name, is_date)
        self.rounding = max(self.rounding, float(error.sum()))
        self.single |= any(is_single(x) for x in stored)

    def _is_date(self, rows: Rows, name: str) -> bool:
        if rows.table[name].dtype.kind == "m":
            raise InputError(
                f"The column {name!r} holds time spans. Make them numbers first, by dividing "
                "by pd.Timedelta(days=1) for instance."
            )
        return holds_dates(rows.table[name], self._options.missing_codes(name))

    def _read(self, rows: Rows, name: str, is_date: bool) -> Floats:
        if not is_date:
            return self._records.numbers(rows.table, name)
        options = self._options
        return to_days(rows.table[name], options.date_order, options.missing_codes(name))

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
