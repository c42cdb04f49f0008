"""Coverage of the hazard coefficients when the risk changes in time."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from experiments import recovery
from experiments.study import Study
from torchfjm.metrics.survival import Z_95


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation = recovery.draw(setting, seed)
    fit = recovery.fit_on_whole_study(simulation, **simulation.model_options | setting["options"])
    # A score's coefficient takes its eigenfunction's sign, and the study of coverage has those.
    table = fit.coefficients.drop(fit.score_names, errors="ignore")
    estimates, margins = table.estimate.to_dict(), (Z_95 * table.std_error).to_dict()
    parameters = {
        term: [simulation.truth.coefficients[str(term)], x, x - margins[term], x + margins[term]]
        for term, x in estimates.items()
    }
    return {"converged": fit.converged, "parameters": parameters}


def main(argv: Sequence[str] | None = None) -> None:
    study, tables = Study.from_command_line(__doc__, argv), {}
    for name, setting in study.settings["cohorts"].items():
        results = study.replicates(replicate, setting)
        converged = sum(result["converged"] for result in results) / len(results)
        tables[name] = recovery.summarise(results).assign(converged=converged)
    study.report("terms", pd.concat(tables, names=["cohort"]))


if __name__ == "__main__":
    main()
