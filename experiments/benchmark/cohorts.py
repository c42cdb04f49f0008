"""The two small cohorts that the benchmark times, and how it times."""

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
        covariates=["age", "sex", "drug"],
        **{"event": "death", "outcomes": MARKERS} | keys,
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
