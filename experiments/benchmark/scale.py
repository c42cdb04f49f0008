"""Large simulated cohorts. Each runs in a new process, so that its peak memory is its own."""

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

import torchfjm
from experiments.benchmark.cohorts import Figures, seconds
from experiments.benchmark.small import start_em
from torchfjm.report import render_report


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_gigabytes() -> float:
    """On Linux. `getrusage` would count the parent's memory too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def write(n_subjects: int, file: Path) -> dict[str, Any]:
    simulation = torchfjm.simulate.dementia(n_subjects)
    csv.write_csv(pa.Table.from_pandas(simulation.visits, preserve_index=False), file)
    return simulation.columns


def read_and_fit(file: Path, columns: dict[str, Any]) -> dict[str, float]:
    fit_model, start = torchfjm.fit, time.perf_counter()
    cohort = torchfjm.Cohort.from_file(file, **columns)
    read = time.perf_counter()
    fit = fit_model(cohort, smoothing=0)
    figures = {
        "seconds to read": read - start,
        "seconds to fit, with errors": time.perf_counter() - read,
        "iterations": fit.iterations,
        "converged": float(fit.converged),
        "peak GB": peak_gigabytes(),
    }
    if cohort.n_subjects <= 100_000:
        figures["seconds to fit with the default smoothing"] = seconds(lambda: fit_model(cohort), 1)
    return figures | {
        "seconds to forecast for all": seconds(
            lambda: fit.predict_survival(cohort, 24, [36, 60], intervals=False), 1
        ),
        "seconds for the report": seconds(lambda: render_report(fit, cohort), 1),
    }


def one_pass(n_subjects: int, n_outcomes: int, n_times: int, crowded: bool) -> tuple[float, float]:
    """The seconds of a pass, and the memory that the fit adds to that of the imports."""
    start_em(torchfjm.simulate.dementia(100).cohort()).step()
    before, truth = peak_gigabytes(), torchfjm.simulate.dementia(1, n_outcomes).truth
    simulation = replace(truth, schedule=np.linspace(0, truth.end, n_times)).draw(n_subjects)
    cohort = simulation.cohort()
    if crowded:
        extra = np.append(np.zeros(1000, int), np.arange(cohort.n_visits))
        cohort = replace(
            cohort,
            subject=cohort.subject[extra],
            time=cohort.time[extra],
            values=cohort.values[extra],
        )
    em = start_em(cohort)
    for _ in range(4):
        em.step()
    # About as long a timing at every size, so that a slow moment sways none of them.
    repeats = max(5, min(50, 5_000_000 // (n_subjects * n_outcomes)))
    return seconds(lambda: em.problem.e_step(em.held), repeats), peak_gigabytes() - before


def measure(folder: Path, quick: bool) -> Figures:
    for n_subjects in [300] if quick else [100_000, 1_000_000]:
        with tempfile.TemporaryDirectory() as place:
            file = Path(place, "visits.csv")
            figures = apart(read_and_fit, file, apart(write, n_subjects, file))
        yield from ((f"{n_subjects:,} subjects: {name}", value) for name, value in figures.items())

    size = 200 if quick else 20_000
    variants = {
        "10 times the subjects": (10 * size, 5, 11, False),
        "10 times the outcomes": (size, 50, 11, False),
        "10 times the visits": (size, 5, 110, False),
        "one subject with 1,000 visits": (size, 5, 11, True),
    }
    base = apart(one_pass, size, 5, 11, False)
    yield f"{size:,} subjects: seconds a pass", base[0]
    yield f"{size:,} subjects: GB above the imports", base[1]
    for name, variant in list(variants.items())[: 1 if quick else None]:
        elapsed, memory = apart(one_pass, *variant)
        yield f"{name}: times the time a pass", elapsed / base[0]
        yield f"{name}: times the memory", memory / max(base[1], 1e-3)
