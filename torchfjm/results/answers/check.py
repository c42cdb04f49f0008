"""The observed curves against those of cohorts that were simulated from the fit."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from tqdm import tqdm

from torchfjm import metrics
from torchfjm.data.cohort import Cohort
from torchfjm.levels import at_level, tail

N_BINS, N_TIMES = 8, 25
LEAST_AT_RISK = 5
"""The events' curves stop where fewer are followed."""


def simulated_check(
    cohort: Cohort, simulate: Callable[[int], Cohort], replicates: int, level: float
) -> pd.DataFrame:
    """See `Fit.simulated_check`."""
    schema, chances = cohort.schema, [0.5, tail(level), 1 - tail(level)]
    cuts = np.unique(np.quantile(cohort.time, np.arange(1, N_BINS) / N_BINS, method="lower"))
    start = cohort.common_start() if schema.entry else 0.0
    times = np.linspace(start, np.sort(cohort.duration)[-LEAST_AT_RISK:][0], N_TIMES)

    def curves(subjects: Cohort) -> pd.Series:
        weights = np.ones(subjects.n_subjects) if subjects.weights is None else subjects.weights
        bins, found = np.searchsorted(cuts, subjects.time), {}
        for name, values in zip(schema.outcomes, subjects.values.T, strict=True):
            counted = weights[subjects.subject] * ~np.isnan(values)
            total, count = (
                np.bincount(bins, counted * x, 1 + len(cuts)) for x in (np.nan_to_num(values), 1)
            )
            found["mean", name] = pd.Series(total / np.where(count > 0, count, np.nan))
        if schema.has_steps:
            for cause, name in enumerate(schema.event_names, 1):
                found["cumulative hazard", name] = pd.Series(
                    _nelson_aalen(subjects, cause, times, weights)
                )
        elif schema.has_event:
            later = subjects.duration > start
            follow_up = subjects.duration[later], subjects.cause[later], times
            how = np.maximum(subjects.start, start)[later], weights[later]
            found["survival", ""] = pd.Series(
                1 - metrics.incidence(*follow_up, None, *how).estimate
            )
            for cause, name in enumerate(schema.cause_names, 1):
                found["incidence", name] = pd.Series(
                    metrics.incidence(*follow_up, cause, *how).estimate
                )
        return pd.concat(found, names=["quantity", "about", "time"])

    table = curves(cohort).rename("observed").reset_index()
    middles = pd.Series(cohort.time).groupby(np.searchsorted(cuts, cohort.time)).mean()
    table["time"] = np.where(table.quantity == "mean", table.time.map(middles), times[table.time])
    each = tqdm(range(replicates), "Simulations", leave=False, disable=None)
    draws = [curves(simulate(number)) for number in each]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # an empty bin
        table[["simulated", "lower", "upper"]] = np.nanquantile(draws, chances, axis=0).T
    return at_level(table.dropna(subset="observed").reset_index(drop=True), level)


def _nelson_aalen(cohort: Cohort, cause: int, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    subject, start, stop, event, _ = cohort.spells(cause)
    moments, own = stop[event], weights[subject]

    def before(ends: np.ndarray) -> np.ndarray:
        order = np.argsort(ends)
        return np.append(0, own[order].cumsum())[np.searchsorted(ends[order], moments)]

    steps = own[event] / (before(start) - before(stop)) * (moments > times[0])
    return (moments <= times[:, None]) @ steps
