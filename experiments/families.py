"""Each family, bounds and serial noise on cohorts that need them, against a Gaussian fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

import torchfjm
from experiments import recovery
from experiments.study import Study
from torchfjm.metrics.survival import Z_95
from torchfjm.simulate import Truth


def intervals(fit: torchfjm.Fit, truth: Truth) -> dict[str, Any]:
    """The truth, the estimate and the limits of each parameter that both have."""
    values, found = truth.to_dict() | {"weibull_shape": {"event": truth.shape}}, {}
    for term, (estimate, error, *_) in fit.coefficients.iterrows():
        limits = [estimate - Z_95 * error, estimate + Z_95 * error]
        found[term] = [truth.coefficients[str(term)], estimate, *limits]
    for group, name, estimate, _, *limits in fit.parameters.reset_index().to_numpy():
        found[f"{group} {name}"] = [values[group][name], estimate, *limits]
    return {"converged": fit.converged, "parameters": found}


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    # With the same seeds, the features' cohorts would share their luck.
    simulation = recovery.draw(setting, seed + setting["first_seed"])
    options = simulation.model_options
    fits = {"own": recovery.fit_on_whole_study(simulation, **options)}
    if seed < setting["gaussian_fits"]:
        plain = replace(simulation, columns=simulation.columns | {"bounds": {}})
        fits["gaussian"] = recovery.fit_on_whole_study(
            plain, **options | {"families": {}, "serial": False}
        )
    return {name: intervals(fit, simulation.truth) for name, fit in fits.items()}


def main(argv: Sequence[str] | None = None) -> None:
    study, tables, rows = Study.from_command_line(__doc__, argv), {}, {}
    for index, feature in enumerate(study.settings["features"], 1):
        setting = {"feature": feature, "first_seed": 1000 * index, **study.settings["cohort"]}
        results = study.replicates(replicate, setting)
        own, plain = (
            recovery.summarise([x[key] for x in results if key in x]) for key in ("own", "gaussian")
        )
        tables[feature] = own.assign(gaussian_bias=plain.bias, gaussian_coverage=plain.coverage)
        plain = plain.loc[plain.index.intersection(own.index)]
        worst = str((plain.bias.abs() / own.sd).idxmax())
        rows[feature] = {
            "converged": sum(x["own"]["converged"] for x in results) / len(results),
            "coverage": own.coverage.mean(),
            "least_coverage": own.coverage.min(),
            "gaussian_coverage": plain.coverage.mean(),
            "worst_for_gaussian": worst,
            **{key: tables[feature][key][worst] for key in ("truth", "bias", "gaussian_bias")},
        }
    study.report("parameters", pd.concat(tables, names=["feature"]))
    study.report("summary", pd.DataFrame.from_dict(rows, orient="index").rename_axis("feature"))


if __name__ == "__main__":
    main()
