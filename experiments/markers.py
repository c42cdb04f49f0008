"""Forecasts from many markers, of which five matter, beside two penalised Cox models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

import torchfjm
from experiments.study import Study
from torchfjm import metrics
from torchfjm.simulate import dementia
from torchfjm.simulate.scenarios import ADNI_MONTHS, ADNI_OUTCOMES

LANDMARK, HORIZON, FOLDS = 24.0, 36.0, 5
TIMES = ADNI_MONTHS[ADNI_MONTHS <= LANDMARK]


def histories(cohort: torchfjm.Cohort) -> np.ndarray:
    """(subject, visit, marker). All who are at risk at the landmark have had the same visits."""
    return cohort.values[cohort.time <= LANDMARK].reshape(cohort.n_subjects, len(TIMES), -1)


def smoothed(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each marker's predicted intercept and slope, from a mixed model of the `known` histories.

    With balanced visits, its estimates by moments are those of REML.
    """
    design, columns = np.column_stack([np.ones_like(TIMES), TIMES - LANDMARK]), []
    project = np.linalg.pinv(design)
    for own, new in zip(known.T, values.T, strict=True):
        lines = project @ own
        noise = np.square(own - design @ lines).sum() / (own.size - lines.size)
        total = np.cov(lines)
        sizes, axes = np.linalg.eigh(total - noise * project @ project.T)
        between = axes * sizes.clip(min=1e-6) @ axes.T
        shrink = between @ np.linalg.inv(between + noise * project @ project.T)
        columns += list(shrink @ (project @ new - lines.mean(1, keepdims=True)))
    return np.column_stack(columns)


def penalised_cox(
    train: torchfjm.Cohort, known: np.ndarray, covariates: np.ndarray, new: np.ndarray, lasso: float
) -> np.ndarray:
    """The log risks of `new` subjects, at the penalty of the best cross-validated likelihood.

    The covariates are not penalised, and `lasso` is the elastic net's share of the lasso.
    """
    known, new = np.hstack([train.covariates, known]), np.hstack([covariates, new])
    known, new = ((x - known.mean(0)) / known.std(0) for x in (known, new))
    ends, order = Surv.from_arrays(train.cause > 0, train.duration), np.argsort(-train.duration)
    factors = np.arange(known.shape[1]) >= covariates.shape[1]
    keys = {"l1_ratio": lasso, "penalty_factor": 1.0 * factors}
    whole = CoxnetSurvivalAnalysis(n_alphas=40, alpha_min_ratio=0.01, **keys).fit(known, ends)

    def likelihood(risks: np.ndarray, rows: np.ndarray) -> np.ndarray:
        terms = risks[rows] - np.logaddexp.accumulate(risks[rows])
        return terms[train.cause[rows] > 0].sum(0)

    total = np.zeros(len(whole.alphas_))
    for fold in range(FOLDS):
        inside = np.arange(len(known)) % FOLDS != fold
        path = CoxnetSurvivalAnalysis(alphas=whole.alphas_, **keys).fit(known[inside], ends[inside])
        risks = known @ path.coef_
        gains = likelihood(risks, order) - likelihood(risks, order[inside[order]])
        total += np.pad(gains, (0, len(total) - len(gains)), constant_values=-np.inf)
    return new @ whole.coef_[:, total.argmax()]


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    count, truth = setting["markers"], setting["truth"]
    cohort = dementia(setting["subjects"], count, seed=seed, association=truth).cohort()
    others = dementia(setting["new"], count, seed=seed + 5000, association=truth).cohort()
    train, test = (x.subset(x.at_risk(LANDMARK)) for x in (cohort, others))
    association = "value" if truth == "value" else "full"
    fit = torchfjm.fit(cohort, association=association, shrinkage="auto", **setting["options"])
    forecast = fit.predict_survival(test, LANDMARK, [LANDMARK + HORIZON], intervals=False)
    known, new = histories(train), histories(test)
    lines = smoothed(known, known), test.covariates, smoothed(known, new)
    risks = {
        "joint": 1 - forecast.survival.to_numpy(),
        "last_values": penalised_cox(train, known[:, -1], test.covariates, new[:, -1], 1),
        "lines_lasso": penalised_cox(train, *lines, 1),
        "lines_ridge": penalised_cox(train, *lines, 0.01),
    }
    kept = set(fit.kept_markers or []) - {"shared"}
    return {
        name: metrics.auc(test.duration, test.cause, risk, LANDMARK, HORIZON)
        for name, risk in risks.items()
    } | {
        "converged": fit.converged,
        "true_kept": len(kept & set(ADNI_OUTCOMES)),
        "false_kept": len(kept - set(ADNI_OUTCOMES)),
    }


def main(argv: Sequence[str] | None = None) -> None:
    study, rows = Study.from_command_line(__doc__, argv), []
    for design in study.settings["designs"]:
        results = pd.DataFrame(study.replicates(replicate, study.settings["cohort"] | design))
        gain = results.joint - results.last_values
        rows.append(design | dict(results.mean()) | {"gain_error": gain.sem()})
    study.report("scores", pd.DataFrame(rows).set_index(["markers", "truth"]))


if __name__ == "__main__":
    main()
