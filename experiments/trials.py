"""The coverage of the marginal answers in simulated trials, whose truth is integrated by hand."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

import torchfjm
from experiments.study import Study

HORIZON, END = 5.0, 8.0
ROOT = np.array([[1.0, 0.0], [0.05, 0.15]])
"""Of the covariance of the random intercept and slope."""
MODEL: dict[str, Any] = {
    "kind": "linear",
    "formulas": {"y": "year * drug + (1 + year | id)"},
    "hazard": "drug + age + value(y)",
}


def course(points: np.ndarray, age: Any, of_hazard: Any, of_marker: Any) -> tuple[Any, ...]:
    """The marker's intercept and slope, and a and b in the log hazard, which is a + bt."""
    level, own = ROOT @ points
    slope = 0.2 - 0.12 * of_marker + own
    return level, slope, -2.8 - 0.25 * of_hazard + 0.4 * age + 0.7 * level, 0.7 * slope


def simulate(n_subjects: int, seed: int) -> torchfjm.Cohort:
    """Visits are about a year apart, and censoring is uniform over years 4 to 8."""
    random = np.random.default_rng(seed)
    drug, age = np.arange(n_subjects) % 2, random.normal(size=n_subjects)
    level, slope, a, b = course(random.normal(size=(2, n_subjects)), age, drug, drug)
    with np.errstate(invalid="ignore"):
        onset = np.nan_to_num(
            np.log1p(b * random.exponential(size=n_subjects) * np.exp(-a)) / b, nan=np.inf
        )
    until = np.minimum(onset, random.uniform(END / 2, END, n_subjects))
    years = np.arange(END) + random.uniform(-0.2, 0.2, (n_subjects, int(END))) * (
        np.arange(END) > 0
    )
    id_, year = np.nonzero(kept := years < until[:, None])[0], years[kept]
    y = level[id_] + slope[id_] * year + 0.4 * random.normal(size=len(year))
    subjects = pd.DataFrame({"drug": drug, "age": age, "until": until, "died": onset == until})
    visits = subjects.iloc[id_].assign(id=id_, year=year, y=y)
    columns: Any = {"duration": "until", "event": "died", "covariates": ["drug", "age"]}
    return torchfjm.Cohort.from_frame(visits, id="id", time="year", outcomes=["y"], **columns)


def truth(ages: np.ndarray) -> dict[str, float]:
    """By Gauss-Hermite quadrature, over these ages."""
    nodes, weights = hermegauss(16)
    points = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    weights, times = (
        np.outer(weights, weights).ravel() / weights.sum() ** 2,
        np.linspace(0, HORIZON, 101),
    )

    def arm(of_hazard: int, of_marker: int) -> tuple[float, float, float]:
        level, slope, a, b = course(points, ages[:, None], of_hazard, of_marker)
        alive = np.exp(-np.exp(a)[..., None] * np.expm1(b[:, None] * times) / b[:, None]).mean(0)
        survival, last = weights @ alive, weights * alive[:, -1]
        area = (survival[1:] + survival[:-1]).mean() / 2 * HORIZON
        return survival[-1], area, last @ (level + slope * HORIZON) / last.sum()

    control, treated, crossed = (np.array(arm(*x)) for x in ((0, 0), (1, 1), (1, 0)))
    return {
        "survival difference": treated[0] - control[0],
        "survival ratio": treated[0] / control[0],
        "restricted mean difference": treated[1] - control[1],
        "direct effect": crossed[0] - control[0],
        "indirect effect": treated[0] - crossed[0],
        "difference in the marker": -0.12 * HORIZON,
        "the same among survivors": treated[2] - control[2],
    }


def answers(fit: torchfjm.Fit, cohort: torchfjm.Cohort) -> pd.DataFrame:
    """In the order of `truth`."""
    parts = (
        fit.marginal_contrasts(cohort, [HORIZON], "drug"),
        fit.restricted_mean(cohort, HORIZON, "drug").iloc[2:],
        fit.mediation(cohort, [HORIZON], "drug").iloc[1:3],
        fit.marginal_mean_differences(cohort, [HORIZON], "drug").query("feature == 'value'"),
    )
    return pd.concat([part[["estimate", "std_error", "lower", "upper"]] for part in parts])


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    cohort = simulate(setting["subjects"], seed)
    fit, true = torchfjm.fit(cohort, **MODEL), truth(cohort.covariates[:, 1])
    table = answers(fit, cohort).assign(
        answer=list(true), truth=list(true.values()), converged=fit.converged
    )
    return dict(table.to_dict("list").items())  # type: ignore[arg-type]


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_command_line(__doc__, argv)
    rows = pd.concat(
        map(pd.DataFrame, study.replicates(replicate, {"subjects": study.settings["subjects"]}))
    )
    rows = rows.assign(
        bias=rows.estimate - rows.truth, coverage=rows.truth.between(rows.lower, rows.upper)
    )
    groups = rows.groupby("answer", sort=False)
    table = groups[["truth", "bias", "std_error", "coverage", "converged"]].mean()
    study.report("coverage", table.assign(spread=groups.bias.std()))


if __name__ == "__main__":
    main()
