"""SAS, SPSS and Stata files, with their value labels and their formats for dates."""

import codecs
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfjm.data.cells.dates import Count
from torchfjm.data.formats.delimited import warn_of_spelling
from torchfjm.data.formats.frames import by_columns
from torchfjm.data.formats.header import Request, locate
from torchfjm.data.formats.table import Table
from torchfjm.errors import DataWarning, InputError

READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
}
_STATA = {
    r"%-?(td|d).*": Count("days"),
    r"%-?t[cC].*": Count("milliseconds"),
    r"%-?tw.*": Count("weeks"),
    r"%-?tm.*": Count("months"),
    r"%-?tq.*": Count("quarters"),
    r"%-?th.*": Count("half years"),
}
_SAS = {
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
    r"|([BE]|IS|ND)8601[DL][TNZX])[\d.]*": Count("seconds"),
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|JULDAY|PDJUL[GI]"
    r"|(WEEK|WORD)DAT[EX]|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|([BE]|IS|ND)8601DA"
    r"|DAY|DOWNAME|WEEKDAY|(YY)?WEEK[UVW]|MONTH|MONNAME|QTRR?|YEAR|NENGO|MINGUO|H(EB)?DATE)"
    r"[\d.]*": Count("days"),
}
_SPSS = {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": Count("seconds", "1582-10-14")}
_DATE_FORMATS = {".dta": _STATA, ".sas7bdat": _SAS, ".xpt": _SAS}


def read_statistical(path: Path, request: Request) -> Table:
    """The requested columns. Text that is not in the encoding that the file implies is retried."""
    if request.encoding and path.suffix.lower() != ".por":
        try:
            return _read(path, request, {})
        except (UnicodeError, _library(path).ReadstatError):
            return _read(path, request, {"encoding": _iconv_name(request.encoding)})
    try:
        return _read(path, request, {})
    except UnicodeError:
        table = _read(path, request, {"encoding": "WINDOWS-1252"})
    warn_of_spelling(table.frame.select_dtypes(exclude="number").astype("string"), "cp1252")
    if not all(text.isascii() for names in table.value_labels.values() for text in names.values()):
        message = f"The labels in {path.name} were read as cp1252. If not, set data.encoding."
        warnings.warn(message, DataWarning, stacklevel=2)
    return table


def _library(path: Path) -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{path.name} is a SAS, SPSS or Stata file. To read it, run "
            "pip install pyreadstat (the stats extra), or export it as CSV."
        ) from None
    return pyreadstat


def _iconv_name(encoding: str) -> str:
    try:
        return codecs.lookup(encoding).name.replace("iso8859", "iso-8859").replace("_", "-")
    except LookupError:
        raise InputError(
            f"data.encoding is {encoding!r}, which is not known. Use one such as latin1 or cp1250."
        ) from None


def _read(path: Path, request: Request, settings: dict[str, str]) -> Table:
    read = getattr(_library(path), READERS[path.suffix.lower()])
    metadata = read(str(path), metadataonly=True, **settings)[1]
    header, labels = metadata.column_names, metadata.variable_value_labels

    def load(columns: list[str]) -> Any:
        frame, whole = read(str(path), usecols=columns, **settings)
        labels.update(whole.variable_value_labels)  # Stata keeps them after the data
        return frame

    table = by_columns(header, load, request, path.name)
    used = {name: header[at] for name, at in locate(header, request, path.name).items()}
    counts = {
        name: count
        for name, column in used.items()
        for pattern, count in _DATE_FORMATS.get(path.suffix.lower(), _SPSS).items()
        if table[name].dtype.kind in "fi"
        and re.fullmatch(pattern, metadata.original_variable_types[column] or "", re.IGNORECASE)
    }
    named = {name: labels[column] for name, column in used.items() if column in labels}
    return replace(table, value_labels=named, counts=counts)
