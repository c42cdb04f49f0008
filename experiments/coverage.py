"""Coverage of the 95% intervals: Wald's, the profile likelihood's, the bootstrap's, the paper's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import torchfjm
from experiments import recovery
from experiments.study import Study
from torchfjm.api.fitting import Fitting
from torchfjm.estimation.em.score_recipe import score_std_errors
from torchfjm.estimation.inference.curvature import measure_curvature
from torchfjm.estimation.optimise.profile import Profile
from torchfjm.metrics.survival import Z_95
from torchfjm.options import split_options
from torchfjm.simulate import Truth


def total_effects(fit: torchfjm.Fit, truth: Truth, found: dict[str, Any]) -> dict[str, list[float]]:
    """As `recovery.measure`'s parameters. The truth is the regression of the log risk on them."""
    names, times = list(truth.score_variances), np.array(fit.record.visit_quantiles)
    shapes = truth.specific_eigenfunctions(times), truth.shared_eigenfunctions(times)
    overlap = np.tile(np.linalg.lstsq(*shapes)[0], (len(truth.outcomes), 1))
    n_shared, alike = overlap.shape[1], np.isin(names, fit.to_dict()["undivided"])
    seen = np.eye(len(names))
    seen[n_shared:, :n_shared] = overlap * alike[:n_shared]
    weighted = seen[~alike] * list(truth.score_variances.values())
    true = np.linalg.solve(
        weighted @ seen[~alike].T, weighted @ [truth.coefficients[x] for x in names]
    )
    totals = {}
    for (name, row), term, value in zip(
        fit.total_effects.iterrows(), names[n_shared:], true[-len(overlap) :], strict=False
    ):
        estimate = row.estimate * np.sign(found[term][1] / fit.coefficients.estimate[term])
        margin = Z_95 * row.std_error
        totals[str(name)] = [value, estimate, estimate - margin, estimate + margin]
    return totals


def fit_and_profile(
    cohort: torchfjm.Cohort, truth: Truth, options: dict[str, Any], values: Mapping[str, float]
) -> tuple[dict[str, Any], Any]:
    """A fit's recovery, with the likelihood root at each coefficient's value; and its engine."""
    options = options | {"domain": (0, truth.end)}
    fitting: Any = Fitting(cohort, *split_options(options), {"enable_progress_bar": False})
    fit, schedule = fitting.run(), fitting.method.module.schedule
    engine, penalty = schedule.engine, schedule.ascent.penalty
    found, curvature = recovery.measure(fit, truth), measure_curvature(engine, penalty)
    found["parameters"] |= total_effects(fit, truth, found["parameters"])
    found |= {"undivided": bool(fit.to_dict()["undivided"]), "terms": {}}
    for index, (term, (reported, error, *_)) in enumerate(fit.coefficients.iterrows()):
        estimate, root = found["parameters"][term][1], np.nan
        if error > 0:
            profile = Profile(engine, penalty, curvature, index, error)
            root = profile.root_at(np.sign(estimate / reported) * values[term])
        found["terms"][term] = [estimate - values[term], error, root]
    return found, engine


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    """A profile interval covers just if the likelihood root at the truth is below 1.96."""
    truth, size = recovery.draw(setting, seed).truth, setting["subjects"]
    truth = replace(truth, coefficients={**truth.coefficients, **setting.get("coefficients", {})})
    cohort, options = truth.draw(size, seed).cohort(), setting["options"]
    found, engine = fit_and_profile(cohort, truth, options, truth.coefficients)
    estimates = {term: found["parameters"][term][1] for term in found["terms"]}
    resample = cohort.subset(np.random.default_rng(seed).integers(size, size=size))
    again, _ = fit_and_profile(resample, truth, options, estimates)
    for term, recipe in zip(estimates, score_std_errors(engine).tolist(), strict=True):
        found["terms"][term] += [*again["terms"][term], recipe]
    return found


def coverages(results: list[dict[str, Any]]) -> pd.DataFrame:
    """The bootstrap is at warp speed: one resample of each cohort, pooled over the cohorts."""
    rows = np.array([list(result["terms"].values()) for result in results], float)
    miss, error, root, moved, its_error, its_root, recipe = np.moveaxis(rows, -1, 0)

    def inside(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        low, high = np.nanquantile(reference, [0.025, 0.975], axis=0)
        return (low <= values) & (values <= high)

    covers = {
        "profile": root < Z_95,
        "calibrated_profile": root**2 < Z_95**2 * np.nanmean(its_root**2, axis=0),  # Bartlett's
        "percentile_bootstrap": inside(-miss, moved),
        "basic_bootstrap": inside(miss, moved),
        "studentised_bootstrap": inside(miss / error, moved / its_error),
        "recipe": np.abs(miss) < Z_95 * recipe,
    }
    return pd.DataFrame({name: x.mean(0) for name, x in covers.items()}, list(results[0]["terms"]))


def main(argv: Sequence[str] | None = None) -> None:
    study, tables = Study.from_command_line(__doc__, argv), {}
    for design, setting in study.settings["designs"].items():
        results = study.replicates(replicate, study.settings["cohort"] | setting)
        tables[design] = recovery.summarise(results).join(coverages(results))
        for name in ("converged", "undivided"):
            print(f"{design}: {sum(x[name] for x in results)} of {len(results)} {name}")
    study.report("terms", pd.concat(tables, names=["design"]))


if __name__ == "__main__":
    main()
