"""A term of the log hazard that comes from outside the model, such as a network's."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Floats, Ids, Indices
from torchfjm.data.covariates.changes import Changes, opens_time
from torchfjm.errors import DataWarning, InputError

ById = Mapping[Any, Any] | pd.Series | pd.DataFrame


def with_log_risk(panel: Any, log_risk: ById) -> Any:
    """See `Cohort.with_log_risk`."""
    table = _table(log_risk, "log_risk")
    if (width := pd.DataFrame(table).shape[1]) not in (1, panel.schema.n_causes):
        raise InputError(f"log_risk has {width} columns. Give one, or one for each cause.")
    causes = panel.schema.cause_names
    if isinstance(table, pd.DataFrame) and len(causes) > 1 and set(causes) & set(table.columns):
        if set(causes) != set(table.columns):
            raise InputError(f"log_risk must have a column for each of {', '.join(causes)}.")
        table = table[causes]
    if table.index.nlevels == 1:
        values = by_id(table, panel.ids, "log_risk").reshape(panel.n_subjects, -1)
        return replace(panel, log_risk=values, risk_changes=None)
    subject, time, rows = dated_rows(table.index, panel, "log_risk")
    values = table.to_numpy(dtype=float).reshape(len(table), -1)[rows]
    if (lacking := ~np.isfinite(values).all(1)).any():
        raise InputError(
            f"log_risk is missing on a row of subject {panel.ids[subject[lacking][0]]}."
        )
    return replace(panel, log_risk=None, risk_changes=Changes(subject, time, values))


def dated_rows(index: pd.Index, panel: Any, name: str) -> tuple[Indices, Floats, Indices]:
    """Sort the entries of an (id, time) index that belong to the panel's subjects.

    Returns their subjects, their times, and their positions in the index.
    """
    times = index.get_level_values(-1)
    if index.nlevels != 2 or times.dtype.kind not in "fiu" or times.hasnans:
        raise InputError(f"{name} must go by id and time, with the time on the model's clock.")
    subject = pd.Index(panel.ids).unique().get_indexer(index.get_level_values(0))
    if len(set(panel.ids)) < panel.n_subjects:
        raise InputError(f"These subjects repeat an id. Attach {name} before resampling them.")
    if (lacking := ~np.isin(np.arange(panel.n_subjects), subject)).any():
        raise InputError(f"{name} has no row for subject {panel.ids[lacking][0]}. Add one.")
    time = times.to_numpy(float)
    rows = np.lexsort((time, subject))
    rows = rows[subject[rows] >= 0]
    if (twice := ~opens_time(subject[rows], time[rows], panel.tolerance)).any():
        raise InputError(
            f"{name} has two rows at one time for subject {panel.ids[subject[rows][twice][0]]}."
        )
    if (
        time[rows] > getattr(panel, "duration", np.full(panel.n_subjects, np.inf))[subject[rows]]
    ).mean() > 0.5:
        warnings.warn(
            f"Most rows of {name} come after their subject's follow-up, and so have no effect. "
            f"Check that its times are on the model's clock ({panel.schema.time_label}).",
            DataWarning,
            stacklevel=4,
        )
    return subject[rows].astype(np.int64), time[rows], rows


def by_id(values: ById, ids: Ids, name: str) -> Floats:
    """The values for `ids`. Positions would not do, since subjects are sorted as they are read."""
    table = _table(values, name)
    if not table.index.is_unique:
        raise InputError(f"{name} lists an id twice. Give one value a subject.")
    array = table.reindex(ids).to_numpy(dtype=float, copy=True)
    lacking = ~np.isfinite(array.reshape(len(array), -1)).all(1)
    if lacking.any():
        raise InputError(f"{name} has no value for subject {ids[lacking][0]}. Add one.")
    return array


def _table(values: ById, name: str) -> pd.Series | pd.DataFrame:
    if not isinstance(values, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"{name} must be keyed by id. Pass pandas.Series(values, index=ids).")
    table = pd.Series(dict(values)) if isinstance(values, Mapping) else values
    if any(dtype.kind in "mM" for dtype in pd.DataFrame(table).dtypes):
        raise InputError(f"{name} holds dates. Give numbers on the model's clock.")
    try:
        return table.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold numbers, indexed by id ({error}). Convert it."
        ) from None
