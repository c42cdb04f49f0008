"""The bias and the coverage of each part for ageing cohorts, on simulated cohorts of its own."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchfjm
from experiments.study import Study

END = 10.0
COLUMNS: dict[str, Any] = {"id": "id", "time": "t", "outcomes": ["y"], "covariates": ["x"]}
FOLLOW_UP: dict[str, Any] = COLUMNS | {"duration": "end", "event": "died"}
LINES: dict[str, Any] = {"kind": "linear", "baseline": "weibull"}


class Case(NamedTuple):
    cohort: torchfjm.Cohort
    options: dict[str, Any]
    truth: dict[str, float]
    """By the names of `Fit.estimates`."""


def illness(n_subjects: int, seed: int, as_diagnosed: bool = False) -> Case:
    """With `as_diagnosed`, an onset is dated by its diagnosis, and all others count as well."""
    visits = torchfjm.simulate.ageing(n_subjects, seed)
    found = visits.age.where(visits.dementia == 1).groupby(visits.id).transform("min")
    seen: Any = (
        {"illness": {"after": "clear", "by": "found"}}
        if as_diagnosed
        else {"diagnosis": "dementia"}
    )
    cohort = torchfjm.Cohort.from_frame(
        visits.assign(found=found, clear=found.fillna(visits.last_age)),
        id="id",
        time="age",
        outcomes=["cognition"],
        covariates=["male", "educated"],
        entry="entry_age",
        duration="last_age",
        event="died",
        **seen,
    )
    hazard = {"well->ill": "male + value(cognition)", "well->dead": "male", "ill->dead": "male"}
    options = LINES | {"formulas": {"cognition": "age + educated + (age | id)"}, "hazard": hazard}
    truth = {"well->ill:male": 0, "well->ill:value(cognition)": -0.5, "well->dead:male": 0.4}
    return Case(cohort, options, truth | {"ill->dead:male": 0.8, "cognition~age": -0.12})


def _subjects(random: np.random.Generator, count: int) -> pd.DataFrame:
    level, slope = [[1.0, 0], [0.03, 0.12]] @ random.normal(size=(2, count))
    return pd.DataFrame({"x": random.integers(2, size=count), "level": level, "slope": slope})


def _follow(
    random: np.random.Generator, subjects: pd.DataFrame, log_rate: Any, rise: Any = 1e-9
) -> pd.DataFrame:
    """Visits about a year apart, until a death whose log hazard is `log_rate` + `rise` t."""
    with np.errstate(invalid="ignore"):
        death = np.log1p(rise * random.exponential(size=len(subjects)) * np.exp(-log_rate)) / rise
    censoring = random.uniform(END / 2, END, len(subjects))
    subjects = subjects.assign(
        id=subjects.index, end=np.fmin(death, censoring), died=death < censoring
    )
    visits = subjects.merge(pd.DataFrame({"t": np.arange(END)}), "cross")
    visits["t"] += random.uniform(-0.2, 0.2, len(visits)) * (visits.t > 0)
    visits = visits[visits.t < visits.end]
    return visits.assign(
        curve=visits.level + visits.slope * visits.t, noise=random.normal(size=len(visits))
    )


def link(n_subjects: int, seed: int) -> Case:
    random = np.random.default_rng(seed)
    who = _subjects(random, n_subjects)
    who = who.assign(level=1.5 * who.level + who.x, slope=1.5 * who.slope - 0.3)
    visits = _follow(random, who, -3 + 0.5 * who.x - 0.4 * who.level, -0.4 * who.slope)
    visits["y"] = 30 - 10 * np.exp(-(visits.curve + visits.noise) / 8)
    options = LINES | {"formulas": {"y": "t + x + (t | id)"}, "families": {"y": "curvilinear"}}
    truth = {"x": 0.5, "y_value": -0.4, "y~t": -0.3, "y~x": 1}
    return Case(
        torchfjm.Cohort.from_frame(visits, **FOLLOW_UP), options | {"association": "value"}, truth
    )


def variability(n_subjects: int, seed: int) -> Case:
    random = np.random.default_rng(seed)
    who = _subjects(random, n_subjects)
    who["log_sd"] = -0.8 + 0.3 * who.x + 0.2 * who.level + 0.4 * random.normal(size=n_subjects)
    visits = _follow(random, who, -2 + 0.5 * who.level + 0.8 * who.log_sd, 0.5 * who.slope)
    visits["y"] = visits.curve + np.exp(visits.log_sd) * visits.noise
    options = LINES | {"noise": {"y": "x + (1 | id)"}, "hazard": "value(y) + noise(y)"}
    truth = {"value(y)": 0.5, "noise(y)": 0.8, "noise_effects[y:Intercept]": -0.8}
    truth |= {"noise_effects[y:x]": 0.3, "random_variance[noise(y)]": 0.2}
    return Case(torchfjm.Cohort.from_frame(visits, **FOLLOW_UP), options, truth)


def classes(n_subjects: int, seed: int) -> Case:
    random = np.random.default_rng(seed)
    who = _subjects(random, n_subjects)
    declines = random.logistic(size=n_subjects) < who.x - 1
    who = who.assign(level=who.level - declines, slope=who.slope - 0.5 * declines)
    visits = _follow(random, who, -3.2 + 0.3 * who.x + 1.2 * declines)
    visits["y"] = visits.curve + 0.5 * visits.noise
    options = LINES | {"association": "none", "classes": 2, "class_covariates": ["x"]}
    truth = {"x": 0.3, "y~class_1:t": 0, "y~class_2:t": -0.5, "y~class_2:Intercept": -1}
    truth |= {"class_log_odds[class_2:x]": 1, "class_log_hazard[class_2]": 1.2}
    return Case(torchfjm.Cohort.from_frame(visits, **FOLLOW_UP), options, truth)


def clock(n_subjects: int, seed: int) -> Case:
    """The hazard of death after the illness is Weibull's, of shape 2, in the time since then."""
    random = np.random.default_rng(seed)
    who = _subjects(random, n_subjects)
    visits = _follow(random, who, np.full(n_subjects, -30))
    ill, dead = random.exponential(np.exp([1.8 - 0.5 * who.x, 3 + 0 * who.x]))
    later = ill + 3 * (random.exponential(size=n_subjects) * np.exp(-0.4 * who.x)) ** 0.5
    end = visits.groupby("id").end.first().to_numpy()
    first = np.minimum(np.minimum(ill, dead), end)
    stays = (
        ("well", "ill", 0, first, ill),
        ("well", "dead", 0, first, dead),
        ("ill", "dead", ill, np.minimum(later, end), later),
    )
    table = pd.concat(
        pd.DataFrame(
            {
                "id": who.index,
                "from": a,
                "to": b,
                "Tstart": start,
                "Tstop": stop,
                "status": 1 * (stop == time),
            }
        )
        for a, b, start, stop, time in stays
    )
    table = table[(table["from"] == "well") | (first == ill)[table.id]]
    visits = visits[visits.t < table.groupby("id").Tstop.max()[visits.id].to_numpy()]
    cohort = torchfjm.Cohort.from_frame(
        visits.assign(y=visits.curve + 0.5 * visits.noise), transitions=table, **COLUMNS
    )
    truth = {
        "well->ill:x": 0.5,
        "ill->dead:x": 0.4,
        "ill->dead:y_value": 0,
        "weibull_shape[ill->dead]": 2,
    }
    return Case(cohort, LINES | {"association": "value", "timescale": "gap"}, truth)


CASES: dict[str, Callable[[int, int], Case]] = {
    x.__name__: x for x in (illness, link, variability, classes, clock)
}
CASES["illness as diagnosed"] = lambda n_subjects, seed: illness(n_subjects, seed, True)


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    cohort, options, truth = CASES[setting["feature"]](setting["subjects"], seed)
    fit = torchfjm.fit(cohort, **options, trainer={"enable_progress_bar": False})
    table = fit.estimates().loc[list(truth), ["estimate", "std_error", "lower", "upper"]]
    table = table.assign(term=list(truth), truth=list(truth.values()), converged=fit.converged)
    return dict(table.to_dict("list").items())  # type: ignore[arg-type]


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_command_line(__doc__, argv)
    rows = pd.concat(
        pd.DataFrame(found).assign(feature=name)
        for name in study.settings["features"]
        for found in study.replicates(
            replicate, {"feature": name, "subjects": study.settings["subjects"]}
        )
    )
    rows = rows.assign(
        bias=rows.estimate - rows.truth, coverage=rows.truth.between(rows.lower, rows.upper)
    )
    groups = rows.groupby(["feature", "term"], sort=False)
    table = groups[["truth", "bias", "std_error", "coverage", "converged"]].mean()
    study.report("terms", table.assign(spread=groups.bias.std().fillna(0)))
    study.report("features", rows.groupby("feature", sort=False)[["coverage", "converged"]].mean())


if __name__ == "__main__":
    main()
