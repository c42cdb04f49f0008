"""Whole fits of small cohorts, and what Lightning and logging add to them."""

import tempfile
from pathlib import Path
from typing import Any

import torchfjm
from experiments.benchmark.cohorts import PAPER, Figures, dementia, pbc, seconds
from torchfjm.api.fitting import Fitting
from torchfjm.estimation.em import EM
from torchfjm.estimation.inference import infer
from torchfjm.estimation.problem import Problem
from torchfjm.nn import Batch
from torchfjm.options import FitOptions, ModelOptions


def start_em(cohort: torchfjm.Cohort, **options: Any) -> EM:
    model = torchfjm.training.build_model(
        cohort, **PAPER, association=options.pop("association", "full")
    )
    return EM(Problem(model, Batch.from_cohort(cohort)), FitOptions(**options), smoothing=0)


def monte_carlo_iteration(repeats: int) -> float:
    em = start_em(
        dementia(),
        association="shared",
        e_step="monte_carlo",
        monte_carlo={"burn_in_iterations": 0},
    )
    return seconds(em.step, repeats)


def measure(folder: Path, quick: bool) -> Figures:
    repeats, cohort = 1 if quick else 9, pbc()
    competing = pbc(event="ending", causes=["death", "transplant"])
    fits: dict[str, tuple[torchfjm.Cohort, dict[str, Any]]] = {
        "PBC, unpenalised": (cohort, PAPER),
        "PBC, defaults": (cohort, {}),
        "PBC, two causes, defaults": (competing, {}),
        "simulated dementia, unpenalised": (dementia(), PAPER),
        "simulated dementia, defaults": (dementia(), {}),
        "simulated dementia, two-step": (dementia(), {"n_basis": 9, "method": "two_step"}),
    }
    for name, (data, options) in fits.items():
        yield f"{name}: seconds", seconds(lambda: torchfjm.fit(data, **options), repeats)  # noqa: B023

    def bare() -> None:
        em = start_em(cohort)
        while not em.finished:
            em.step()
        infer(em.problem, em.ascent.penalty)

    def logged() -> None:
        with tempfile.TemporaryDirectory() as place:
            Fitting(cohort, ModelOptions(**PAPER), FitOptions(), {}, Path(place)).run()

    alone, whole = seconds(bare, repeats), seconds(logged, repeats)
    yield "PBC, unpenalised, EM and errors in a plain loop: seconds", alone
    yield "PBC, unpenalised, with Lightning, TensorBoard and checkpoint: seconds", whole
    yield "share of that outside the plain loop", 1 - alone / whole
