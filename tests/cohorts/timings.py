"""Simulated cohorts with one marker, whose events come in bursts, in waves or after late entry."""

from functools import cache

import numpy as np
import pandas as pd

import torchfjm

COLUMNS = {"id": "id", "time": "time", "outcomes": ["y"], "duration": "exit", "event": "event"}


def _visits(rng, level, entry, end, event, step, **more):
    subjects = pd.DataFrame({"entry": entry, "exit": end, "event": 1 * event, **more})
    rows = [
        (at, time, level[at] + slope * (time - entry[at]) + rng.normal(0, 0.5))
        for at, slope in enumerate(rng.normal(0, 0.1, len(level)))
        for time in np.arange(entry[at], end[at], step)
    ]
    return pd.DataFrame(rows, columns=["id", "time", "y"]).join(subjects, on="id")


def frame(timing, n_subjects=300):
    """Ten years, with a log hazard ratio of 1 for `x`."""
    rng = np.random.default_rng(0)
    level, x, chance = rng.normal(size=n_subjects), *rng.random((2, n_subjects))
    onset = rng.exponential(10 * np.exp(-0.5 * level - x))
    soon = rng.exponential(0.005, n_subjects)
    onset = {
        "plain": onset,
        "a few early": np.where(chance < 0.05, soon, onset),
        "many early": np.where(chance < 0.3, soon, onset),
        "midway": np.where(chance < 0.3, np.minimum(onset, 4 + 10 * soon), onset),
        "one tie": np.where(chance < 0.15, np.minimum(onset, 1), onset),
        "all at the end": np.where(chance < 0.12, 10, 11),
        "waves": np.ceil(onset / 2) * 2,
        "months": np.ceil(onset * 12) / 12,
    }[timing]
    return _visits(rng, level, 0 * onset, np.minimum(onset, 10), onset <= 10, 2, x=x)


@cache
def cohort(timing):
    return torchfjm.Cohort.from_frame(frame(timing), **COLUMNS, covariates=["x"])


def late_entrant(deviations):
    """On an age clock, with one subject whose covariate lies this far out."""
    rng, n = np.random.default_rng(0), 400
    x, entry, level = rng.normal(size=n), rng.uniform(60, 75, n), rng.normal(size=n)
    x[0], entry[0] = deviations, 72
    wait = np.maximum(rng.exponential(10 * np.exp(-x - 0.4 * level)), 1 / 365)
    visits = _visits(rng, level, entry, entry + np.minimum(wait, 8), wait < 8, 2, x=x)
    return torchfjm.Cohort.from_frame(visits, **COLUMNS, entry="entry", covariates=["x"])
