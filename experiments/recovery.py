"""How close a fit is to the truth of a simulated cohort."""

from typing import Any

import numpy as np
import pandas as pd
import torch

import torchfjm
from torchfjm.simulate import Simulation, Truth

GRID = (np.arange(100) + 0.5) / 100


def draw(setting: dict[str, Any], seed: int) -> Simulation:
    """From a setting's `scenario` and `subjects`."""
    return getattr(torchfjm.simulate, setting["scenario"])(setting["subjects"], seed=seed)


def fit_on_whole_study(simulation: Simulation, **options: Any) -> torchfjm.Fit:
    """The true eigenfunctions are orthonormal over the whole study, so that is the domain."""
    domain = (0, simulation.truth.end)
    return torchfjm.fit(simulation.cohort(), domain=domain, **options)


def true_curves(truth: Truth) -> dict[str, np.ndarray]:
    times = GRID * truth.end
    return {
        "mean": truth.mean_curves(times),
        "shared": truth.shared_eigenfunctions(times),
        "specific": truth.specific_eigenfunctions(times),
    }


@torch.no_grad()
def measure(fit: torchfjm.Fit, truth: Truth) -> dict[str, Any]:
    """Curves, their integrated squared errors, and each parameter's truth, estimate and interval.

    Each eigenfunction takes the sign that is nearer to the truth, and its coefficients follow.
    """
    mfmm, times, true = fit.model.mfmm, torch.tensor(GRID * truth.end), true_curves(truth)
    curves = {"mean": mfmm.mean_curves(times).numpy()}
    errors = {"means": ((curves["mean"] - true["mean"]) ** 2).mean()}
    signs, values = {}, truth.to_dict()
    for process in ("shared", "specific"):
        functions = getattr(mfmm, f"{process}_eigenfunctions")(times).numpy()
        signs[process] = np.sign((functions * true[process]).sum(0))
        curves[process] = functions * signs[process]
        fitted = functions * getattr(mfmm, f"{process}_eigenvalues").numpy() @ functions.T
        actual = true[process] * values[f"{process}_eigenvalues"] @ true[process].T
        errors[f"{process} covariance"] = ((fitted - actual) ** 2).mean()

    parameters = {}
    for term, row in fit.coefficients.iterrows():
        owner, _, index = str(term).rpartition("_")
        estimate, margin = row.estimate, 1.959964 * row.std_error
        if term not in fit.record.data.terms:
            estimate *= signs["shared" if owner == "shared" else "specific"][int(index) - 1]
        parameters[term] = [
            truth.coefficients[str(term)],
            estimate,
            estimate - margin,
            estimate + margin,
        ]
    for _, row in fit.parameters.reset_index().query("std_error != 0").iterrows():
        group, name = row["parameter"], row["name"]
        value = values[group][int(name) - 1 if group.endswith("eigenvalues") else name]
        parameters[f"{group} {name}"] = [value, row["estimate"], row["lower"], row["upper"]]
    return {
        "converged": fit.converged,
        "curves": {name: values.round(5).tolist() for name, values in curves.items()},
        "errors": errors,
        "parameters": parameters,
    }


def summarise(results: list[dict[str, Any]]) -> pd.DataFrame:
    """By parameter: the bias, its Monte Carlo error, the spread, and the intervals' coverage."""
    names = list(results[0]["parameters"])
    rows = np.array([[result["parameters"][name] for name in names] for result in results], float)
    truth, estimate, lower, upper = np.moveaxis(rows, -1, 0)
    spread = estimate.std(0, ddof=1)
    columns = {
        "truth": truth[0],
        "bias": (estimate - truth).mean(0),
        "bias_error": spread / np.sqrt(len(results)),
        "sd": spread,
        "coverage": ((lower <= truth) & (truth <= upper)).mean(0),
    }
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))
