"""Intervals, states, recurrences, changing effects and five causes: bias and coverage."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import torchfjm
from experiments import recovery
from experiments.study import Study
from torchfjm.metrics.survival import Z_95

TIMES = [1.0, 3.0, 5.0, 7.0, 9.0]
"""At which an effect that changes is checked."""


def intervals(fit: torchfjm.Fit, truth: Any) -> dict[str, Any]:
    """The truth, the estimate and the limits of each parameter."""
    shapes = np.broadcast_to(truth.shape, len(truth.causes) or 1).tolist()
    values = truth.to_dict() | {
        "weibull_shape": dict(zip(truth.causes or ["event"], shapes, strict=True))
    }
    frailties = {f"{cause}:frailty".lstrip(":"): x for cause, x in truth.frailty.items()}
    found = {}
    for term, (estimate, error, *_) in fit.coefficients.drop(list(truth.time_effects)).iterrows():
        limits = [estimate - Z_95 * error, estimate + Z_95 * error]
        found[term] = [(truth.coefficients | frailties)[term], estimate, *limits]
    for term, time, *numbers in fit.time_effects(TIMES).to_numpy():
        found[f"{term} at {time:g}"] = [
            truth.coefficients[term] + truth.time_effects[term](time),
            *numbers,
        ]
    for group, name, estimate, _, *limits in fit.parameters.reset_index().to_numpy():
        found[f"{group} {name}"] = [values[group][name], estimate, *limits]
    return {"converged": fit.converged, "parameters": found}


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation = recovery.draw(setting, seed + setting["first_seed"])
    fits = {"own": recovery.fit_on_whole_study(simulation, **simulation.model_options)}
    if "event_after" in simulation.columns:
        dated = replace(simulation, columns=simulation.columns | {"event_after": None})
        fits["dated"] = recovery.fit_on_whole_study(dated, **simulation.model_options)
    return {name: intervals(fit, simulation.truth) for name, fit in fits.items()}


def main(argv: Sequence[str] | None = None) -> None:
    study, tables, rows = Study.from_command_line(__doc__, argv), {}, {}
    for index, feature in enumerate(study.settings["features"], 1):
        setting = {"feature": feature, "first_seed": 1000 * index, **study.settings["cohort"]}
        results = study.replicates(replicate, setting)
        for key in results[0]:
            name = feature if key == "own" else f"{feature}, dated at diagnosis"
            tables[name] = table = recovery.summarise([x[key] for x in results])
            rows[name] = {
                "converged": sum(x[key]["converged"] for x in results) / len(results),
                "coverage": table.coverage.mean(),
                "least_coverage": table.coverage.min(),
                "largest_bias_in_sd": (table.bias.abs() / table.sd).max(),
            }
    study.report("parameters", pd.concat(tables, names=["feature"]))
    study.report("summary", pd.DataFrame.from_dict(rows, orient="index").rename_axis("feature"))


if __name__ == "__main__":
    main()
