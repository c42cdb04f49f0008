"""What `model.shrinkage` buys for the scores' coefficients, in the designs of the coverage
study."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from experiments import recovery
from experiments.study import Study


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation = recovery.draw(setting, seed)
    given = {**simulation.truth.coefficients, **setting.get("coefficients", {})}
    truth = replace(simulation.truth, coefficients=given)
    fit = recovery.fit_on_whole_study(truth.draw(setting["subjects"], seed), **setting["options"])
    found = recovery.measure(fit, truth)["parameters"]
    # For one standard deviation of each score, so that their errors can be added up.
    scores = {
        name: [x * variance**0.5 for x in found[name]]
        for name, variance in truth.score_variances.items()
    }
    return {"converged": fit.converged, "parameters": scores}


def main(argv: Sequence[str] | None = None) -> None:
    study, rows = Study.from_command_line(__doc__, argv), []
    for design, setting in study.settings["designs"].items():
        for shrinkage in study.settings["shrinkage"]:
            whole = study.settings["cohort"] | setting
            whole["options"] = whole["options"] | {"shrinkage": shrinkage}
            results = study.replicates(replicate, whole)
            table = recovery.summarise(results)
            values = np.array([list(result["parameters"].values()) for result in results])
            rows.append(
                {
                    "design": design,
                    "shrinkage": shrinkage,
                    "converged": np.mean([result["converged"] for result in results]),
                    "error": np.sqrt(((values[..., 1] - values[..., 0]) ** 2).mean()),
                    "width": np.nanmedian(values[..., 3] - values[..., 2], axis=0).mean(),
                    "coverage": table.coverage.mean(),
                    "least_coverage": table.coverage.min(),
                }
            )
    study.report("scores", pd.DataFrame(rows).set_index(["design", "shrinkage"]))


if __name__ == "__main__":
    main()
