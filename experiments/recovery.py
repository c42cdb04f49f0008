"""How close a fit is to the truth of a simulated cohort."""

from typing import Any

import numpy as np
import pandas as pd
import torch

import torchfjm
from torchfjm.metrics.survival import Z_95
from torchfjm.simulate import Simulation, Truth

GRID = (np.arange(100) + 0.5) / 100
KEPT = slice(None, None, 3)
"""The points of the grid at which a replicate's curves are saved."""


def draw(setting: dict[str, Any], seed: int) -> Simulation:
    """From a setting's `subjects`, and its `scenario` or the `feature` of an extended model."""
    if "feature" in setting:
        return torchfjm.simulate.extended(setting["feature"], setting["subjects"], seed=seed)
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
    mfmm: Any = fit.model.mfmm
    times, true, values = torch.tensor(GRID * truth.end), true_curves(truth), truth.to_dict()
    curves = {"mean": mfmm.mean_curves(times).numpy()}
    errors = {"means": ((curves["mean"] - true["mean"]) ** 2).mean()}
    signs = []
    for process, repeats in (("shared", 1), ("specific", mfmm.n_outcomes)):
        functions = getattr(mfmm, f"{process}_eigenfunctions")(times).numpy()
        sign = np.sign((functions * true[process]).sum(-2, keepdims=True))
        signs += np.broadcast_to(sign, (repeats, 1, sign.shape[-1])).ravel().tolist()
        curves[process] = functions * sign
        if curves[process].ndim == 2:
            fitted = functions * getattr(mfmm, f"{process}_eigenvalues").numpy() @ functions.T
            actual = true[process] * values[f"{process}_eigenvalues"] @ true[process].T
            errors[f"{process} covariance"] = ((fitted - actual) ** 2).mean()

    parameters, sign_of = {}, dict(zip(fit.score_names, signs, strict=True))
    for term, row in fit.coefficients.iterrows():
        estimate = row.estimate * sign_of.get(str(term).rpartition(":")[2], 1)
        for name in truth.coefficients:
            if term in (name, name.rpartition(":")[2]):  # a pooled term stands for every cause's
                margin = Z_95 * row.std_error
                parameters[name] = [
                    truth.coefficients[name],
                    estimate,
                    estimate - margin,
                    estimate + margin,
                ]
    for _, row in fit.parameters.reset_index().query("std_error != 0").iterrows():
        group, name = row["parameter"], row["name"]
        known = values[group]
        known = dict(enumerate(known, 1)) if isinstance(known, list) else known
        if (value := known.get(int(name) if name.isdigit() else name)) is not None:
            parameters[f"{group} {name}"] = [value, row["estimate"], row["lower"], row["upper"]]
    return {
        "converged": fit.converged,
        "curves": {name: values[..., KEPT, :].round(4).tolist() for name, values in curves.items()},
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
