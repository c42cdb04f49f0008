"""Automatic smoothing against none, on the same simulated cohorts."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from experiments import recovery
from experiments.study import Study

ARMS = {"unpenalised": 0, "auto": "auto"}


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation, results = recovery.draw(setting, seed), {}
    for arm, smoothing in ARMS.items():
        start = time.process_time()
        fit = recovery.fit_on_whole_study(simulation, smoothing=smoothing)
        seconds = time.process_time() - start
        results[arm] = recovery.measure(fit, simulation.truth) | {"seconds": seconds}
    return results


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_command_line(__doc__, argv)
    errors, parameters = {}, {}
    for name, setting in study.settings["cohorts"].items():
        results = study.replicates(replicate, setting)
        for arm in ARMS:
            fits = [result[arm] for result in results]
            totals = {key: np.mean([fit[key] for fit in fits]) for key in ("converged", "seconds")}
            errors[name, arm] = dict(pd.DataFrame([fit["errors"] for fit in fits]).mean()) | totals
        arms = {arm: recovery.summarise([result[arm] for result in results]) for arm in ARMS}
        parameters[name] = arms["unpenalised"].join(
            arms["auto"].drop(columns="truth").add_suffix("_auto")
        )
    study.report("errors", pd.DataFrame(errors).T.rename_axis(["cohort", "smoothing"]))
    study.report("parameters", pd.concat(parameters, names=["cohort"]))


if __name__ == "__main__":
    main()
