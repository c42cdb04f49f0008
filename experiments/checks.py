"""How often `fit.check` flags a right model, and how often each check finds a planted fault."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import torchfjm
from experiments.study import Study
from torchfjm import simulate
from torchfjm.simulate import Simulation
from torchfjm.simulate.courses import Course

LINES = {"kind": "linear", "association": "value"}
Case = Callable[[int, int], tuple[Simulation, dict[str, Any]]]
"""From a size and a seed to a cohort, and the options to fit it with."""


def right(feature: str) -> Case:
    def case(n: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
        if feature in simulate.__all__:
            return getattr(simulate, feature)(n, seed=seed), {}
        simulation = simulate.extended(feature, n, seed=seed)
        return simulation, simulation.model_options

    return case


def ignored(feature: str, **options: Any) -> Case:
    """A cohort with a feature, fitted without it."""

    def case(n: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
        simulation = simulate.extended(feature, n, seed=seed)
        return replace(simulation, columns=simulation.columns | {"bounds": {}}), LINES | options

    return case


def noisy(noise: Callable[[np.random.Generator, pd.DataFrame], Any]) -> Case:
    """Lines, with more noise added to y1."""

    def case(n: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
        simulation = simulate.extended("lines", n, seed=seed)
        visits = simulation.visits
        visits = visits.assign(y1=visits.y1 + noise(np.random.default_rng([seed, 1]), visits))
        return replace(simulation, visits=visits), simulation.model_options

    return case


def waning_drug(n: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
    """Its hazard ratio goes from 0.14 at the start to 1.5 after ten years."""
    truth: Any = simulate.extended("time_effects", 1).truth
    truth = replace(truth, time_effects={"drug": lambda time: time / 4.2 - 0.8}, final_hazard=0.8)
    return truth.draw(n, seed), LINES


def curved_age(n: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
    """The log hazard rises by 0.6 for each squared standard deviation of age, which is left out."""

    def covariates(rng: np.random.Generator, stratum: np.ndarray) -> dict[str, np.ndarray]:
        age = rng.normal(size=len(stratum))
        return {"age": age, "square": age**2}

    coefficients = {"age": 0.8, "square": 0.6, "y1_value": 0.2}
    truth = simulate.extended("lines", 1).truth
    simulation = replace(truth, covariates=covariates, coefficients=coefficients).draw(n, seed)
    return replace(simulation, columns=simulation.columns | {"covariates": ["age"]}), LINES


def hump(n: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
    """The hazard is five times as high about year 3, and a Weibull is fitted."""
    lines = vars(simulate.extended("lines", 1).truth) | {
        "covariates": lambda rng, stratum: {"one": np.ones(len(stratum))},
        "coefficients": {"one": 0.0, "y1_value": 0.3},
    }
    effect = {"one": lambda time: 1.6 * np.exp(-((time - 3) ** 2))}
    simulation = Course(**lines, time_effects=effect).draw(n, seed)
    plain = replace(simulation, columns=simulation.columns | {"covariates": []})
    return plain, LINES | {"baseline": "weibull"}


def sick_leave(n: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
    """Subjects are censored at a visit at which y1 is over 2, as if for a transplant."""
    simulation = simulate.extended("lines", n, seed=seed)
    truth = replace(simulation.truth, coefficients={"age": 0.0, "drug": 0.0, "y1_value": 1.2})
    visits = truth.draw(n, seed).visits
    left = (
        visits.year.where((visits.y1 > 2) & (visits.year > 0)).groupby(visits.id).transform("min")
    )
    visits = visits.assign(followup=left.fillna(visits.followup), event=visits.event * left.isna())
    return replace(simulation, visits=visits), LINES


RIGHT = {x: right(x) for x in ("dementia", "case_2", "lines", "poisson", "illness_death", "gaps")}
PLANTED: dict[str, Case] = {
    "serial correlation": ignored("serial"),
    "heavy tails": ignored("student"),
    "skew": noisy(lambda rng, visits: rng.exponential(0.6, len(visits))),
    "variance follows the mean": noisy(lambda rng, x: rng.normal(0, 0.3 * np.exp(x.y1 / 3))),
    "overdispersion": ignored("negative_binomial", families={"y1": "poisson"}),
    "pile-up at a bound": ignored("bounds"),
    "few distinct values": ignored("ordinal"),
    "proportional hazards": waning_drug,
    "events by risk": curved_age,
    "events over time": hump,
    "incidence": sick_leave,
}
OF_EVENTS = ("proportional hazards", "events by risk", "events over time")
"""These get twice the subjects, since each has at most one event and many measurements."""


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation, options = (RIGHT | PLANTED)[setting["case"]](setting["subjects"], seed)
    cohort = simulation.cohort()
    fit = torchfjm.fit(cohort, **options)
    table = fit.check(cohort)
    warned = any("The noise is correlated" in x or "only two values" in x for x in fit.warnings)
    return {"found": sorted(set(table.check[table.flagged])), "warned": warned}


def main(argv: Sequence[str] | None = None) -> None:
    study, rows = Study.from_command_line(__doc__, argv), {}
    for case in study.settings.get("cases") or RIGHT | PLANTED:
        size = study.settings["subjects"] * (2 if case in OF_EVENTS else 1)
        results = study.replicates(replicate, {"case": case, "subjects": size})
        found = [case in x["found"] if case in PLANTED else bool(x["found"]) for x in results]
        kind = "planted fault" if case in PLANTED else "right model"
        rows[kind, case] = {
            "flagged": np.mean(found),
            "warned": np.mean([x["warned"] for x in results]),
        }
    study.report(
        "rates", pd.DataFrame.from_dict(rows, orient="index").rename_axis(["kind", "case"])
    )


if __name__ == "__main__":
    main()
