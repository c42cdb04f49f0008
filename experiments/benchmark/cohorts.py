"""The cohorts that the benchmark times, and how it times."""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchfjm

Figures = Iterator[tuple[str, float]]
DEMENTIA = Path(__file__).parents[2] / "tests" / "cohorts" / "dementia_sim.csv"
MARKERS = ["log_bili", "albumin", "log_protime"]
PAPER: dict[str, Any] = {"n_basis": 9, "smoothing": 0}
LINES: dict[str, Any] = {"kind": "linear", "association": "value", "baseline": "spline"}
"""JMbayes2's own model."""


def pbc_frame() -> pd.DataFrame:
    visits = torchfjm.datasets.load_pbc()
    logs = visits.assign(log_bili=np.log(visits.bili), log_protime=np.log(visits.protime))
    baseline = ["id", "year", "followup", "death", "ending", "age", "sex", "drug"]
    return logs[[*baseline, "log_bili", "albumin", "log_protime", "hepato"]]


def pbc(**keys: Any) -> torchfjm.Cohort:
    return torchfjm.Cohort.from_frame(
        pbc_frame(),
        id="id",
        time="year",
        duration="followup",
        **{"event": "death", "outcomes": MARKERS, "covariates": ["age", "sex", "drug"]} | keys,
    )


def dementia() -> torchfjm.Cohort:
    """Simulated: 803 subjects and five outcomes."""
    return torchfjm.Cohort.from_file(
        DEMENTIA,
        id="id",
        time="month",
        outcomes=["adas13", "ravlt_immediate", "ravlt_learning", "mmse", "faq"],
        duration="followup",
        event="dementia",
        covariates=["age", "female", "education", "apoe4"],
    )


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def lines_frame(n_subjects: int, n_markers: int = 1, seed: int = 0) -> pd.DataFrame:
    """Simulated from FastJM's model: lines at up to 8 visits, whose effects enter two hazards."""
    random = np.random.default_rng(seed)
    x, drug = random.normal(size=n_subjects), random.integers(2, size=n_subjects)
    common = random.normal(size=(n_subjects, 1, 1))
    effects = (random.normal(size=(n_subjects, n_markers, 2)) + 0.5 * common) * [0.9, 0.27]
    log_risks = np.column_stack([0.4 * x - 0.5 * drug, -0.3 * x + 0.3 * drug])
    log_risks += effects.sum(1) @ [[0.6, -0.4], [1.0, 0.8]] / n_markers
    onsets = random.exponential(1 / (np.exp(log_risks) * np.array([0.06, 0.04])), log_risks.shape)
    ends = np.column_stack([random.uniform(2, 12, n_subjects), onsets])
    subject, time = np.nonzero(np.arange(8) < ends.min(1, keepdims=True))
    lines = effects[subject, :, 0] + effects[subject, :, 1] * time[:, None]
    values = lines + (1 + 0.3 * time + 0.5 * drug[subject])[:, None]
    values += random.normal(0, 0.6, values.shape)
    known = {"followup": ends.min(1), "cause": ends.argmin(1), "x": x, "drug": drug}
    return pd.DataFrame(
        {"id": subject + 1, "time": time}
        | {name: column[subject] for name, column in known.items()}
        | {f"y{at}": column for at, column in enumerate(values.T, 1)}
    )


def lines(frame: pd.DataFrame) -> torchfjm.Cohort:
    return torchfjm.Cohort.from_frame(
        frame,
        id="id",
        time="time",
        outcomes=list(frame.filter(regex="^y").columns),
        duration="followup",
        event="cause",
        causes=[1, 2],
        covariates=["x", "drug"],
    )
