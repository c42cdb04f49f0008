"""Cross-validated forecasts on the renal cohort, with serial noise and without.

The file is the `renal` data of the R package joineRML, with one row a visit.
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

import torchfjm

LANDMARKS, HORIZON, FOLDS = [2, 5, 8], 4, 5
OUTCOMES = ["gfr", "haematocrit"]
MARKERS_FROM = 5


def held_out_markers(fit: torchfjm.Fit, test: torchfjm.Cohort) -> pd.DataFrame:
    """Each measurement in the horizon after `MARKERS_FROM`, beside its forecast and the last."""
    test = test.subset(test.at_risk(MARKERS_FROM))
    visits = pd.DataFrame(test.values, columns=OUTCOMES)
    visits = visits.assign(id=test.ids[test.subject], time=test.time)
    rows = visits.melt(["id", "time"], var_name="outcome").dropna()
    last = rows[rows.time <= MARKERS_FROM].groupby(["id", "outcome"]).value.last().rename("last")
    later = rows[rows.time.between(MARKERS_FROM, MARKERS_FROM + HORIZON, "right")]
    # Each measurement takes the forecast that is nearest to it, on a grid that starts out fine.
    grid = MARKERS_FROM + HORIZON * np.linspace(0, 1, 13) ** 2
    forecasts = fit.predict_outcomes(test, MARKERS_FROM, grid).sort_values("time")
    both = pd.merge_asof(
        later.sort_values("time"), forecasts, on="time", by=["id", "outcome"], direction="nearest"
    )
    return both.join(last, on=["id", "outcome"], how="inner")


def score(cohort: torchfjm.Cohort, serial: bool) -> dict[str, float]:
    risks, parts = {landmark: np.full(cohort.n_subjects, np.nan) for landmark in LANDMARKS}, []
    for fold in range(FOLDS):
        held_out = cohort.ids % FOLDS == fold
        fit = torchfjm.fit(cohort.subset(~held_out), association="value", serial=serial)
        parts.append(held_out_markers(fit, cohort.subset(held_out)))
        for landmark, risk in risks.items():
            chosen, end = held_out & cohort.at_risk(landmark), [landmark + HORIZON]
            found = fit.predict_survival(cohort.subset(chosen), landmark, end, intervals=False)
            risk[chosen] = 1 - found.survival
    figures = {}
    for metric in (torchfjm.metrics.auc, torchfjm.metrics.brier_score):
        scores = []
        for landmark, risk in risks.items():
            some = cohort.at_risk(landmark)
            scores.append(
                metric(cohort.duration[some], cohort.event[some], risk[some], landmark, HORIZON)
            )
        figures[metric.__name__] = float(np.mean(scores))
    every = pd.concat(parts)
    figures["inside the limits"] = every.value.between(every.new_lower, every.new_upper).mean()
    for name, rows in every.groupby("outcome"):
        figures[f"{name}: inside the limits"] = rows.value.between(
            rows.new_lower, rows.new_upper
        ).mean()
        figures[f"{name}: squared error"] = ((rows.value - rows["mean"]) ** 2).mean()
        figures[f"{name}: that of the last value"] = ((rows.value - rows["last"]) ** 2).mean()
    return figures


def read(path: str) -> torchfjm.Cohort:
    return torchfjm.Cohort.from_file(
        path,
        id="id",
        time="years",
        outcomes=OUTCOMES,
        duration="fuyears",
        event="failure",
        covariates=["age", "weight", "gender"],
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.dense_data", description=__doc__)
    parser.add_argument("file")
    with warnings.catch_warnings(action="ignore", category=torchfjm.DataWarning):
        cohort = read(parser.parse_args(argv).file)
        arms = {"independent": score(cohort, False), "serial": score(cohort, True)}
    print(pd.DataFrame(arms).round(4).to_string())


if __name__ == "__main__":
    main()
