"""Each extension of the model on cohorts that need it, against the base model that ignores it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from experiments import recovery
from experiments.study import Study


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation = recovery.draw(setting, seed)
    fits = {
        "extended": recovery.fit_on_whole_study(
            simulation, **setting["options"], **simulation.model_options
        )
    }
    columns = {key: x for key, x in simulation.columns.items() if key not in ("entry", "strata")}
    if "causes" in columns:
        columns["event_value"] = columns.pop("causes")
    fits["base"] = recovery.fit_on_whole_study(
        replace(simulation, columns=columns), **setting["options"]
    )
    return {name: recovery.measure(fit, simulation.truth) for name, fit in fits.items()}


def main(argv: Sequence[str] | None = None) -> None:
    study, tables, rows = Study.from_command_line(__doc__, argv), {}, {}
    for feature in study.settings["features"]:
        results = study.replicates(replicate, {"feature": feature, **study.settings["cohort"]})
        own, base = (recovery.summarise([x[key] for x in results]) for key in ("extended", "base"))
        table = tables[feature] = own.assign(base_bias=base.bias, base_coverage=base.coverage)
        worst = str((base.bias.abs() / base.sd).idxmax())
        rows[feature] = {
            "converged": sum(x["extended"]["converged"] for x in results) / len(results),
            "coverage": own.coverage.mean(),
            "least_coverage": own.coverage.min(),
            "base_coverage": base.coverage.mean(),
            "worst_for_base": worst,
            **{key: table[key][worst] for key in ("truth", "bias", "base_bias")},
        }
    study.report("parameters", pd.concat(tables, names=["feature"]))
    study.report("summary", pd.DataFrame.from_dict(rows, orient="index").rename_axis("feature"))


if __name__ == "__main__":
    main()
