"""From a frame to rounded text, with each interval in one cell."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from torchfjm.data.formats.display import Grid
from torchfjm.results.summary.text import number, p_text

HEADINGS = {
    "aic": "AIC",
    "auc": "AUC",
    "auc_difference": "AUC difference",
    "bic": "BIC",
    "brier": "Brier score",
    "brier_difference": "Brier difference",
    "count_error": "count error",
    "calibration_intercept": "calibration intercept",
    "calibration_slope": "calibration slope",
    "held_out_concordance": "held-out concordance",
    "net_benefit": "net benefit",
    "observed_expected": "observed / expected",
    "cox_aic": "Cox AIC",
    "cox_bic": "Cox BIC",
    "hazard_ratio": "hazard ratio",
    "in_sample_concordance": "in-sample concordance",
    "last_value_error": "last value's error",
    "log_likelihood": "log likelihood",
    "log_score": "log score",
    "lr_df": "LR df",
    "lr_statistic": "LR statistic",
    "n_at_risk": "at risk",
    "n_cases": "cases",
    "p_value": "p",
    "shared_rank": "shared rank",
    "specific_rank": "specific rank",
    "std_error": "std error",
    "tested_against": "tested against",
}
"""Any other column keeps its name, which may be one of the user's."""
CRITERIA = ("log_likelihood", "aic", "bic", "cox_aic", "cox_bic")
"""Their differences matter, however large they are, so they keep two decimals."""
SCORES = ("auc", "brier", "concordance", "auc_difference", "brier_difference")
"""They lie between -1 and 1, and are compared down a column, so they share their decimals."""
TIMES = ("time", "landmark", "horizon")


def grid_of(frame: pd.DataFrame, digits: int = 3) -> Grid:
    """An index comes first, unless it only numbers the rows."""
    index, interval = frame.index, f"{100 * frame.attrs.get('level', 0.95):g}% interval"
    counts_rows = index.names == [None] and pd.api.types.is_integer_dtype(index)
    columns = [
        (str(name or ""), list(index.get_level_values(at)))
        for at, name in enumerate([] if counts_rows else index.names)
    ]
    columns += [
        (" ".join(map(str, name)) if isinstance(name, tuple) else str(name), list(column))
        for name, column in frame.items()
    ]
    by_name, shown = dict(columns), []
    limits = {
        name.removesuffix("lower"): (by_name[name], by_name[upper])
        for name in by_name
        if name.rpartition("_")[2] == "lower"
        and (upper := name.removesuffix("lower") + "upper") in by_name
    }
    for name, values in columns:
        heading, cells = HEADINGS.get(name, name), _cells(name, values, digits)
        prefix = name[: -len("lower")]
        if f"{name}_" in limits:
            spans = _spans(name, *limits[f"{name}_"], digits)
            heading += f" ({interval})" * any(spans)
            cells = [f"{x} ({span})" if span else x for x, span in zip(cells, spans, strict=True)]
        elif name.endswith(("lower", "upper")) and prefix in limits:
            if name.endswith("upper") or (prefix and prefix[:-1] in by_name):
                continue
            heading = f"{prefix[:-1]} {interval}".strip()
            cells = [span or "-" for span in _spans(name, *limits[prefix], digits)]
        shown.append(([heading, *cells], all(_is_number(x) or _is_missing(x) for x in values)))
    return Grid(list(zip(*(x for x, _ in shown), strict=True)), [numeric for _, numeric in shown])


def _spans(name: str, lower: list[Any], upper: list[Any], digits: int) -> list[str]:
    ends = zip(_cells(name, lower, digits), _cells(name, upper, digits), strict=True)
    return ["" if low == high == "-" else f"{low} to {high}" for low, high in ends]


def _cells(name: str, values: list[Any], digits: int) -> list[str]:
    finite = [x for x in values if _is_number(x) and math.isfinite(x)]
    whole = name not in (*CRITERIA, *SCORES) and all(x == int(x) and abs(x) < 1e15 for x in finite)
    return [_text(name, value, digits, whole) for value in values]


def _text(name: str, value: Any, digits: int, whole: bool) -> str:
    if _is_missing(value):
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not _is_number(value):
        return str(value)
    if name == "p_value":
        return p_text(value)
    if isinstance(value, Integral) or (whole and math.isfinite(value)):
        return str(int(value))
    if name in CRITERIA:
        return f"{value:.2f}"
    if name in SCORES:
        return f"{value:.{digits}f}"
    if name == "df":
        return f"{value:.1f}"
    return f"{value:.6g}" if name in TIMES else number(value, digits)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_missing(value: Any) -> bool:
    return pd.isna(value) is True
