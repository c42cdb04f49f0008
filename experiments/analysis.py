"""The paper's data analysis, on the cohort of any config: its tables 1 and 2, and appendix F."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchfjm
from experiments.study import Study
from torchfjm.config import read_config

JOINT: dict[str, dict[str, Any]] = {
    "full": {},
    "reduced A": {"association": "shared"},
    "reduced B": {"association": "specific"},
    "reduced C": {"specific_ranks": [0]},
}
TWO_STEP: dict[str, Any] = {"MFMM": "mfmm", "MFPCA": "mfpca", "PFL": "pfl"}


def read(setting: dict[str, Any]) -> tuple[torchfjm.Cohort, dict[str, Any]]:
    config = read_config(Path(setting["cohort"]))
    curves = config.model.model_dump(include={"n_basis", "smoothing", "domain"})
    return torchfjm.Cohort.from_options(config.data), curves


def two_step_fits(
    cohort: torchfjm.Cohort, curves: dict[str, Any], share: float
) -> dict[str, torchfjm.Fit]:
    options = curves | {"method": "two_step", "explained_variance": share}
    return {name: torchfjm.fit(cohort, kind=kind, **options) for name, kind in TWO_STEP.items()}


def split_half(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    """Concordance in the other half: from all its visits, as in the paper, and from its first."""
    cohort, curves = read(setting)
    train = np.random.default_rng(seed).permutation(cohort.n_subjects) % 2 == 0
    test, results = cohort.subset(~train), {}
    first_visit = (
        pd.Series(test.time).groupby(test.ids[test.subject]).min().reindex(test.ids).fillna(0)
    )
    for name, fit in two_step_fits(
        cohort.subset(train), curves, setting["explained_variance"]
    ).items():
        for visits, landmark in (("all visits", None), ("first visit", first_visit)):
            features = np.column_stack([test.covariates, fit.scores(test, landmark).mean])
            risk = features @ fit.coefficients.estimate.to_numpy()[: features.shape[1]]
            results[f"{name}, {visits}"] = torchfjm.metrics.concordance(
                test.duration, test.cause == 1, risk, test.entry, test.stratum
            )
    return results


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_command_line(__doc__, argv)
    (config,) = study.settings["cohorts"]
    setting = {"cohort": config, "explained_variance": study.settings["explained_variance"]}
    (cohort, curves), ranks = read(setting), study.settings["ranks"]
    grid = {"shared_ranks": ranks, "specific_ranks": ranks}
    fits = {}
    for name, model in (JOINT | {"linear": None}).items():
        try:
            if model is None:
                fits[name] = torchfjm.fit(cohort, kind="linear")
            else:
                fits[name] = torchfjm.select(cohort, **grid | curves | model).best
        except torchfjm.InputError as error:
            print(f"The {name} model is left out. {error}")
    study.report("models", torchfjm.compare(fits).drop(columns=["kind", "method", "association"]))
    study.report("coefficients", fits["full"].coefficients.assign(converged=fits["full"].converged))

    chosen = fits["full"].record.model.model_dump(include={"shared_rank", "specific_rank"})
    two_step = torchfjm.fit(cohort, method="two_step", **chosen, **curves)
    study.report(
        "parameters", fits["full"].parameters.assign(two_step=two_step.parameters.estimate)
    )

    others = two_step_fits(cohort, curves, setting["explained_variance"])
    errors = {}
    for name, fit in (
        {key: fits[key] for key in ("full", "linear") if key in fits} | others
    ).items():
        residuals = fit.residuals(cohort)
        errors[name] = (residuals.residual**2).groupby(residuals.outcome, sort=False).mean()
    study.report("fitting_error", pd.DataFrame(errors))
    halves = pd.DataFrame(
        study.replicates(split_half, setting | {"digest": cohort.digest(), **curves})
    )
    study.report("concordance", halves.quantile([0.25, 0.5, 0.75]).T.rename_axis("model"))


if __name__ == "__main__":
    try:
        main()
    except torchfjm.InputError as problem:
        raise SystemExit(str(problem)) from None
