"""Whole fits of small cohorts, and what Lightning and logging add to them."""

import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import torchfjm
from experiments.benchmark.cohorts import LINES, PAPER, Figures, dementia, pbc, seconds
from torchfjm.api import fitting, joint_run
from torchfjm.estimation.choose import make_optimiser
from torchfjm.estimation.em.engine import ExactEngine
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.nn import Batch
from torchfjm.options import FitOptions, ModelOptions


def start_em(cohort: torchfjm.Cohort, **options: Any) -> Schedule:
    model = torchfjm.training.build_model(
        cohort, **PAPER, association=options.pop("association", "full")
    )
    by_visits = cohort.subset(np.argsort(np.bincount(cohort.subject)))  # as a fit orders them
    return Schedule(make_optimiser(model, Batch.from_cohort(by_visits), FitOptions(**options)), 0)


def monte_carlo_iteration(repeats: int) -> float:
    em = start_em(
        dementia(),
        association="shared",
        e_step="monte_carlo",
        monte_carlo={"burn_in_iterations": 0},
    )
    return seconds(em.step, repeats)


def measure(folder: Path, quick: bool) -> Figures:
    repeats, cohort = 1 if quick else 5, pbc()
    competing = pbc(event="ending", causes=["death", "transplant"])
    fits: dict[str, tuple[torchfjm.Cohort, dict[str, Any]]] = {
        "PBC, unpenalised": (cohort, PAPER),
        "PBC, defaults": (cohort, {}),
        "PBC, lines, values": (cohort, LINES),
        "PBC, MFMM, values": (cohort, {"association": "value"}),
        "PBC, two causes, defaults": (competing, {}),
        "simulated dementia, unpenalised": (dementia(), PAPER),
        "simulated dementia, defaults": (dementia(), {}),
        "simulated dementia, two-step": (dementia(), {"n_basis": 9, "method": "two_step"}),
    }
    for name, (data, options) in list(fits.items())[: 1 if quick else None]:
        yield f"{name}: seconds", seconds(lambda: torchfjm.fit(data, **options), repeats)  # noqa: B023

    if not quick:
        yield from student_against_gaussian(cohort)

    shares = [lightning_share(cohort) for _ in range(repeats)]
    yield (
        "PBC, unpenalised: share in Lightning and logging",
        statistics.median(shares),
    )


def student_against_gaussian(cohort: torchfjm.Cohort) -> Figures:
    families = dict.fromkeys(cohort.schema.outcomes, "student")
    forms: dict[str, dict[str, Any]] = {"lines": LINES, "MFMM": {"association": "value"}}
    for name, options in forms.items():
        fit = partial(torchfjm.fit, cohort, **options)
        gaussian, student = seconds(fit, 3), seconds(partial(fit, families=families), 3)
        yield f"PBC, {name}, values, three Student outcomes: seconds", student
        yield f"PBC, {name}, values, three Student outcomes: times the Gaussian", student / gaussian


def lightning_share(cohort: torchfjm.Cohort) -> float:
    """Of a whole logged fit: making and running the Trainer, less the EM that it calls."""
    spent = [0.0]

    def counted(work: Callable[..., Any], sign: int) -> Callable[..., Any]:
        def timed(*args: Any, **kwargs: Any) -> Any:
            start, result = time.perf_counter(), work(*args, **kwargs)
            spent[0] += sign * (time.perf_counter() - start)
            return result

        return timed

    outer = [(joint_run, "make_trainer", 1), (joint_run, "train", 1)]
    inner = [(ExactEngine, "__init__", -1), (Schedule, "__init__", -1), (Schedule, "step", -1)]
    with ExitStack() as stack:
        for owner, name, sign in [*outer, *inner]:
            stack.enter_context(patch.object(owner, name, counted(getattr(owner, name), sign)))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        options = (ModelOptions(**PAPER), FitOptions())
        whole = seconds(lambda: fitting.Fitting(cohort, *options, {}, folder).run(), 1)
    return spent[0] / whole
