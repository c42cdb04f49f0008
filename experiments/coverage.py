"""Coverage of the 95% intervals: Wald's, the profile likelihood's, the bootstrap's, the paper's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import torchfjm
from experiments import recovery
from experiments.study import Study
from torchfjm.api.fitting import Fitting
from torchfjm.estimation.inference.curvature import measure_curvature
from torchfjm.estimation.inference.score_recipe import score_std_errors
from torchfjm.estimation.optimise.profile import Profile
from torchfjm.metrics.survival import Z_95
from torchfjm.options import split_options


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    """A profile interval covers just if the likelihood root at the truth is below 1.96."""
    simulation = recovery.draw(setting, seed)
    cohort, options = (
        simulation.cohort(),
        setting["options"] | {"domain": (0, simulation.truth.end)},
    )
    fitting: Any = Fitting(cohort, *split_options(options), {"enable_progress_bar": False})
    fit, schedule = fitting.run(), fitting.method.module.schedule
    engine, penalty = schedule.engine, schedule.ascent.penalty
    chosen = np.random.default_rng(seed).integers(cohort.n_subjects, size=cohort.n_subjects)
    again = torchfjm.fit(cohort.subset(chosen), **options)
    found, resampled = (recovery.measure(x, simulation.truth) for x in (fit, again))

    curvature, recipe, terms = measure_curvature(engine, penalty), score_std_errors(engine), {}
    for index, (term, (reported, error, *_)) in enumerate(fit.coefficients.iterrows()):
        truth, estimate, *_ = found["parameters"][term]
        root = np.nan
        if error > 0:
            sign = np.sign(estimate / reported)
            root = Profile(engine, penalty, curvature, index, error).root_at(sign * truth)
        moved, its_error = (
            resampled["parameters"][term][1] - estimate,
            again.coefficients.std_error[term],
        )
        terms[term] = [estimate - truth, error, root, moved, its_error, recipe[index].item()]
    return found | {"terms": terms, "undivided": bool(fit.to_dict()["undivided"])}


def coverages(results: list[dict[str, Any]]) -> pd.DataFrame:
    """The bootstrap is at warp speed: one resample of each cohort, pooled over the cohorts."""
    rows = np.array([list(result["terms"].values()) for result in results], float)
    miss, error, root, moved, its_error, recipe = np.moveaxis(rows, -1, 0)

    def inside(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        low, high = np.nanquantile(reference, [0.025, 0.975], axis=0)
        return (low <= values) & (values <= high)

    covers = {
        "profile": root < Z_95,
        "percentile_bootstrap": inside(-miss, moved),
        "basic_bootstrap": inside(miss, moved),
        "studentised_bootstrap": inside(miss / error, moved / its_error),
        "recipe": np.abs(miss) < Z_95 * recipe,
    }
    return pd.DataFrame({name: x.mean(0) for name, x in covers.items()}, list(results[0]["terms"]))


def main(argv: Sequence[str] | None = None) -> None:
    study, tables = Study.from_command_line(__doc__, argv), {}
    for size in study.settings["sizes"]:
        results = study.replicates(replicate, study.settings["cohort"] | {"subjects": size})
        tables[size] = recovery.summarise(results).join(coverages(results))
        for name in ("converged", "undivided"):
            print(f"{size} subjects: {sum(x[name] for x in results)} of {len(results)} {name}")
    study.report("terms", pd.concat(tables, names=["subjects"]))


if __name__ == "__main__":
    main()
