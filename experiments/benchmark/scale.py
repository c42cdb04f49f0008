"""Large simulated cohorts. Each runs in a new process, so that its peak memory is its own."""

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

import torchfjm
from experiments.benchmark.cohorts import Figures, seconds
from experiments.benchmark.small import start_em
from torchfjm.estimation.optimise.schedule import Schedule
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


def many_markers(n_outcomes: int) -> dict[str, float]:
    cohort = torchfjm.simulate.dementia(1000, n_outcomes, association="value").cohort()
    torchfjm.fit(torchfjm.simulate.dementia(100).cohort(), smoothing=0)  # for the imports
    taken = seconds(lambda: torchfjm.fit(cohort, association="value", shrinkage="auto"), 1)
    return {"seconds": taken, "peak GB": peak_gigabytes()}


def warmed_up(n_subjects: int, n_outcomes: int = 5, n_times: int = 11, extra: int = 0) -> Schedule:
    """After a few iterations. The first subject has `extra` more visits."""
    truth = torchfjm.simulate.dementia(1, n_outcomes).truth
    cohort = replace(truth, schedule=np.linspace(0, truth.end, n_times)).draw(n_subjects).cohort()
    if extra:
        rows = np.append(np.zeros(extra, int), np.arange(cohort.n_visits))
        cohort = replace(
            cohort, subject=cohort.subject[rows], time=cohort.time[rows], values=cohort.values[rows]
        )
    em = start_em(cohort)
    for _ in range(4):
        em.step()
    return em


def against_base(size: int, changes: dict[str, int]) -> tuple[float, float, float]:
    """The seconds a pass of the base cohort and the changed one, and the latter's memory.

    The machine's speed drifts, so the two are timed in turns.
    """
    warmed_up(100)
    before, changed = peak_gigabytes(), warmed_up(**{"n_subjects": size} | changes)
    memory = peak_gigabytes() - before
    passes = [partial(em.engine.e_step, em.held) for em in (warmed_up(size), changed)]
    base, other = np.median([[seconds(work, 3) for work in passes] for _ in range(7)], 0)
    return base, other, memory


def measure(folder: Path, quick: bool) -> Figures:
    for n_subjects in [300] if quick else [100_000, 1_000_000]:
        with tempfile.TemporaryDirectory() as place:
            file = Path(place, "visits.csv")
            figures = apart(read_and_fit, file, apart(write, n_subjects, file))
        yield from ((f"{n_subjects:,} subjects: {name}", value) for name, value in figures.items())

    for n_outcomes in [] if quick else [20, 200]:
        for name, value in apart(many_markers, n_outcomes).items():
            yield f"{n_outcomes} markers, current values: {name}", value

    size = 200 if quick else 20_000
    variants = {
        "10 times the subjects": {"n_subjects": 10 * size},
        "10 times the outcomes": {"n_outcomes": 50},
        "10 times the visits": {"n_times": 110},
        "one subject with 1,000 visits": {"extra": 1000},
    }
    base, _, base_memory = apart(against_base, size, {})
    yield f"{size:,} subjects: seconds a pass", base
    yield f"{size:,} subjects: GB above the imports", base_memory
    for name, changes in list(variants.items())[: 1 if quick else None]:
        base, changed, memory = apart(against_base, size, changes)
        yield f"{name}: times the time a pass", changed / base
        yield f"{name}: times the memory", memory / max(base_memory, 1e-3)
