"""Fits of random small parts of PBC, with two to four visits a subject."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import torchfjm
from experiments.study import Study


def small_study(seed: int, subjects: Sequence[int] = (70, 85)) -> torchfjm.Cohort:
    """Between `subjects[0]` and `subjects[1]` patients, each with their first few visits."""
    visits, rng = torchfjm.datasets.load_pbc(), np.random.default_rng(seed)
    ids = rng.permutation(visits.id.unique())[: rng.integers(subjects[0], subjects[1] + 1)]
    most = pd.Series(rng.choice([2, 3, 4], len(ids), p=[0.55, 0.3, 0.15]), ids)
    return torchfjm.Cohort.from_frame(
        visits[visits.groupby("id").cumcount() < visits.id.map(most)],
        id="id",
        time="year",
        outcomes=["bili", "albumin"],
        transforms={"bili": "log"},
        duration="followup",
        event="death",
        covariates=["age", "sex"],
    )


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    cohort = small_study(seed, setting["subjects"])
    fit = torchfjm.fit(cohort, smoothing=setting["smoothing"])
    noise = fit.parameters.estimate["noise_variance"] / np.nanvar(cohort.values, 0)
    covariates = fit.coefficients.loc[cohort.schema.terms]
    return {
        "converged": fit.converged,
        "least_noise": float(noise.min()),
        "has_errors": bool(covariates.std_error.gt(0).all()),
        "age": covariates.estimate["age"],
    }


def main(argv: Sequence[str] | None = None) -> None:
    study, rows = Study.from_command_line(__doc__, argv), {}
    for name, setting in study.settings["arms"].items():
        results = pd.DataFrame(study.replicates(replicate, setting))
        rows[name] = {
            "converged": results.converged.mean(),
            "has_errors": results.has_errors.mean(),
            "least_noise": results.least_noise.min(),
            "median_noise": results.least_noise.median(),
            "median_age": results.age.median(),
        }
    study.report("fits", pd.DataFrame(rows).T.rename_axis("arm"))


if __name__ == "__main__":
    main()
