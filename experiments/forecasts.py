"""Whether forecasts for new simulated subjects are calibrated, and their intervals cover."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from experiments import recovery
from experiments.study import Study


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    fit = recovery.fit_on_whole_study(recovery.draw(setting, seed))
    new = recovery.draw(setting | {"subjects": setting["new_subjects"]}, seed + 1_000_000)
    truth, landmark, time = new.truth, setting["landmark"], setting["time"]
    at_risk = new.cohort().at_risk(landmark)
    cohort = new.cohort().subset(at_risk)

    survival = fit.predict_survival(cohort, landmark, [time])
    hazard = truth.cumulative_hazard(time) - truth.cumulative_hazard(landmark)
    true_survival = np.exp(-hazard * np.exp(new.log_risk[at_risk]))
    outcomes = fit.predict_outcomes(cohort, landmark, [time])
    exact = truth.trajectories(new.scores[at_risk], [time])[:, 0]
    noise = np.random.default_rng(seed).normal(size=exact.shape) * np.sqrt(truth.noise_variance)
    limits = {
        "survival": (true_survival, survival.lower, survival.upper),
        "trajectory": (exact.ravel(), outcomes.lower, outcomes.upper),
        "new measurement": ((exact + noise).ravel(), outcomes.new_lower, outcomes.new_upper),
    }
    return {
        "coverage": {
            name: ((low <= x) & (x <= high)).mean() for name, (x, low, high) in limits.items()
        },
        "risks": np.column_stack([1 - survival.survival, 1 - true_survival]).round(5).tolist(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    study, coverage, calibration = Study.from_command_line(__doc__, argv), {}, {}
    for name, setting in study.settings["cohorts"].items():
        results = study.replicates(replicate, setting)
        coverage[name] = (
            pd.DataFrame([result["coverage"] for result in results]).agg(["mean", "sem"]).T
        )
        risks = pd.DataFrame(
            [row for x in results for row in x["risks"]], columns=["forecast", "true"]
        )
        calibration[name] = risks.groupby(
            pd.qcut(risks.forecast, 5, labels=False).rename("fifth") + 1
        ).mean()
    study.report("coverage", pd.concat(coverage, names=["cohort", "interval"]))
    study.report("calibration", pd.concat(calibration, names=["cohort"]))


if __name__ == "__main__":
    main()
