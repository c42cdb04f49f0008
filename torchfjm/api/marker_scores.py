"""Scoring held-out forecasts of the markers, against carrying the last value forward."""

import numpy as np
import pandas as pd

from torchfjm.data.cohort import Cohort
from torchfjm.data.covariates.log_risk import ById
from torchfjm.results.forecaster import Forecaster
from torchfjm.times import after, by

MOST_VISITS = 6
"""Of a subject in one window. They are spread evenly over it."""
KEYS = ["outcome", "landmark", "horizon"]


def marker_forecasts(
    model: Forecaster, new: Cohort, landmark: float, horizons: np.ndarray, log_risk: ById | None
) -> pd.DataFrame:
    """A row for each horizon and each measurement within it, of an outcome measured before.

    The columns are the `KEYS`, observed, last, mean, new_lower, new_upper and weight. Censored
    measurements are left out, and a binary or ordinal one is given as its expected level is.
    """
    ahead = after(new.time, landmark, new.tolerance)
    visits = np.flatnonzero(ahead & by(new.time, landmark + horizons.max(), new.tolerance))
    subject = new.subject[visits]
    counts = np.bincount(subject, minlength=new.n_subjects)[subject]
    order = np.arange(len(visits)) - np.searchsorted(subject, subject)
    slot = np.where(counts > MOST_VISITS, order * MOST_VISITS // counts, order)
    _, kept = np.unique(subject * MOST_VISITS + slot, return_index=True)
    visits, subject, slot = visits[kept], subject[kept], slot[kept]
    if not len(visits):
        return pd.DataFrame()

    times = np.full((slot.max() + 1, new.n_subjects), float(landmark))
    times[slot, subject] = new.time[visits]
    found = model._forecast_measurements(new, landmark, times, log_risk)[:, :, slot, subject]
    values, parts = model._responses(new), []
    for at, outcome in enumerate(new.schema.outcomes):
        last, seen = np.full(new.n_subjects, np.nan), ~ahead & ~np.isnan(values[:, at])
        last[new.subject[seen]] = values[seen, at]
        columns = dict(zip(("mean", "new_lower", "new_upper"), found[[0, 3, 4], at], strict=True))
        rows = pd.DataFrame({"observed": values[visits, at], "last": last[subject], **columns})
        rows["weight"] = 1.0 if new.weights is None else new.weights[subject]
        exact = new.censored is None or new.censored[visits, at] == 0
        for horizon in horizons:
            inside = rows[by(new.time[visits], landmark + horizon, new.tolerance) & exact]
            parts.append(
                inside.dropna().assign(outcome=outcome, landmark=landmark, horizon=horizon)
            )
    return pd.concat(parts)


def score_markers(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """By the `KEYS`: n, the mean squared error, that of the last value, and the coverage."""
    rows = pd.concat([pd.DataFrame(), *parts])
    if rows.empty:
        return pd.DataFrame(columns=[*KEYS, "n", "error", "last_value_error", "coverage"])
    rows = rows.assign(
        error=(rows.observed - rows["mean"]) ** 2,
        last_value_error=(rows.observed - rows["last"]) ** 2,
        coverage=rows.observed.between(rows.new_lower, rows.new_upper),
    )
    scores = ["error", "last_value_error", "coverage"]
    rows[scores] = rows[scores].mul(rows.weight, axis=0)
    groups = rows.groupby(KEYS, sort=False)
    means = groups[scores].sum().div(groups.weight.sum(), axis=0)
    return pd.concat([groups.size().rename("n"), means], axis=1).reset_index()
