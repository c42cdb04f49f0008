"""Simulated cohorts with the awkward designs of real studies, and a model to fit to each.

Nothing here comes from the package's own simulator, and most of the models are wrong for the data.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

END = 10.0
CHOICES: dict[str, list[Any]] = {
    "subjects": [60, 120, 120, 240],
    "timing": ["plain", "early burst", "late burst", "waves", "months", "rare events"],
    "follow_up": ["single", "single", "causes", "intervals", "states", "recurrences", "gaps"],
    "entry": [None, None, "late", "age"],
    "strata": [None, None, "two", "tiny"],
    "marker": [
        *("gaussian", "gaussian", "gaussian", "student", "bernoulli", "rare bernoulli"),
        *("ordinal", "poisson", "negative_binomial", "bounded", "serial"),
    ],
    "kind": ["linear", "mfmm"],
    "association": ["full", "full", "value", ["value", "slope"]],
    "baseline": ["auto", "auto", "auto", "breslow", "spline", "piecewise", "weibull"],
    "extra": [None, None, "time_varying", "time_effects", "mean_covariates"],
    "part": [None, None, None, "illness", "curvilinear", "noise", "classes", "clock"],
}
NEEDS = {
    "illness": {"follow_up": "illness"},
    "clock": {"follow_up": "states"},
    "curvilinear": {"marker": "curvilinear"},
}
"""The choices that go with a `part`."""
PARTS: dict[str, Any] = {
    "noise": {"noise": {"z": "arm + (1 | id)"}},
    "classes": {"classes": 2, "class_covariates": ["x"], "starts": 2},
    "clock": {"timescale": "gap"},
}


class Case(NamedTuple):
    design: dict[str, Any]
    visits: pd.DataFrame
    columns: dict[str, Any]
    options: dict[str, Any]
    subjects: pd.DataFrame
    """With each one's `entry`, and the exact `exit` and `cause` of any terminal event."""


def draw_case(seed: int, **fixed: Any) -> Case:
    """A random design, but for the keys of `CHOICES` that are `fixed`."""
    rng = np.random.default_rng(seed)
    design = {key: values[rng.integers(len(values))] for key, values in CHOICES.items()} | fixed
    if design["follow_up"] == "intervals" and design["baseline"] == "breslow":
        design["baseline"] = "auto"
    design |= NEEDS.get(design["part"], {})
    if design["part"] in ("illness", "classes") and design["baseline"] == "breslow":
        design["baseline"] = "auto"
    if design["part"] in ("noise", "classes") and design["extra"] == "mean_covariates":
        design["extra"] = None
    subjects = _subjects(rng, design)
    visits = _visits(rng, subjects, design["marker"])
    columns: dict[str, Any] = {"id": "id", "time": "time", "outcomes": ["y", "z"]}
    columns |= {"covariates": ["x", "arm"]} | _follow_up(rng, subjects, visits, design)
    options = {key: design[key] for key in ("kind", "association", "baseline")}
    options |= {"shared_rank": 1, "specific_rank": 1} if design["kind"] == "mfmm" else {}
    options |= PARTS.get(design["part"], {})
    if design["strata"]:
        columns["strata"] = "site"
    if design["marker"] == "bounded":
        columns["bounds"] = {"y": [-1, 1.5]}
    elif design["marker"] == "serial":
        options["serial"] = ["y"]
    else:
        options["families"] = {"y": design["marker"].removeprefix("rare ")}
    if design["follow_up"] == "gaps":
        options |= {"timescale": "gap", "frailty": True}
    if design["extra"] == "time_varying":
        columns |= {"covariates": ["x", "arm", "treated"], "time_varying": ["treated"]}
    elif design["extra"]:
        options[design["extra"]] = ["arm"]
    return Case(design, visits.merge(subjects, on="id"), columns, options, subjects)


def _subjects(rng: np.random.Generator, design: dict[str, Any]) -> pd.DataFrame:
    """Those who are event-free at their entry."""
    n, timing = 3 * design["subjects"], design["timing"]
    level, x, arm = rng.normal(size=n), rng.normal(size=n), rng.integers(2, size=n)
    risk = np.exp(0.5 * level + 0.3 * x - 0.4 * arm)
    onset = rng.exponential((80 if timing == "rare events" else 10) / risk)
    if timing.endswith("burst"):
        burst = (timing == "late burst") * 6 + rng.exponential(0.01, n)
        onset = np.where(rng.random(n) < 0.2, np.minimum(onset, burst), onset)
    entry = rng.uniform(0, 4, n) * (rng.random(n) < 0.6) * bool(design["entry"])
    censoring = np.minimum(entry + rng.uniform(2, 25, n), END)
    if step := {"waves": 2.0, "months": 1 / 12}.get(timing):
        onset, censoring = (np.ceil(times / step - 1e-9) * step for times in (onset, censoring))
        entry = np.floor(entry / step) * step
    origin = 65.0 * (design["entry"] == "age")
    cause = (onset <= censoring) * (1 + (rng.random(n) < 0.3) * (design["follow_up"] == "causes"))
    times = {"entry": origin + entry, "exit": origin + np.minimum(onset, censoring)}
    table = pd.DataFrame({"level": level, "x": x, "arm": arm, "cause": cause, **times})
    table = table[onset > entry].head(design["subjects"]).reset_index(drop=True)
    site = np.where(rng.random(len(table)) < 0.5, "north", "south")
    if design["strata"] == "tiny":
        site[table.cause.to_numpy().nonzero()[0][0]] = "tiny"
    return table.assign(
        id=table.index, site=site, origin=origin, risk=risk[onset > entry][: len(table)]
    )


def _visits(rng: np.random.Generator, subjects: pd.DataFrame, marker: str) -> pd.DataFrame:
    """About yearly, from the entry."""
    counts = np.ceil((subjects.exit - subjects.entry).to_numpy()).astype(int)
    who, number = np.repeat(subjects.index, counts), np.concatenate([*map(np.arange, counts)])
    own, n = subjects.iloc[who], counts.sum()
    time = own.entry.to_numpy() + number - rng.uniform(0, 0.2, n) * (number > 0)
    years, level = time - own.origin.to_numpy(), own.level.to_numpy()
    slope, other, drift = rng.normal(size=(3, len(subjects)))[:, who]
    curve = level + (0.1 + 0.1 * slope) * years
    values = {
        "bernoulli": 1.0 * (curve + rng.logistic(size=n) > 0.5),
        "rare bernoulli": 1.0 * (3 * curve + rng.logistic(size=n) > 6),
        "ordinal": np.digitize(1.5 * curve + rng.logistic(size=n), [-1, 1, 3]),
        "poisson": rng.poisson(np.exp(0.6 * curve)),
        "negative_binomial": rng.poisson(np.exp(0.6 * curve) * rng.gamma(3, 1 / 3, n)),
        "curvilinear": np.round(30.4 / (1 + np.exp(-1.5 + curve + rng.normal(0, 0.5, n)))),
        "student": curve + 0.4 * rng.standard_t(3, n),
        "bounded": (curve + rng.normal(0, 0.5, n)).clip(-1, 1.5),
    }
    return pd.DataFrame(
        {
            "id": who,
            "time": time,
            "y": values.get(marker, curve + rng.normal(0, 0.5, n)),
            "z": other - 0.5 * level + (0.1 * drift - 0.01 * years) * years + rng.normal(0, 0.4, n),
            "treated": 1 * (number > who % 7),
        }
    )


def _follow_up(
    rng: np.random.Generator, subjects: pd.DataFrame, visits: pd.DataFrame, design: dict[str, Any]
) -> dict[str, Any]:
    """The `data` keys of the events. It adds their columns to `subjects`."""
    kind = design["follow_up"]
    keys: dict[str, Any] = {"duration": "exit", "event": "cause"}
    keys |= {"entry": "entry"} if design["entry"] else {}
    if kind == "causes":
        return keys | {"causes": [1, 2]}
    if kind == "intervals":
        clear = visits.groupby("id").time.max().where(subjects.cause > 0)
        subjects["clear"], subjects["found"] = clear, (clear + 1.2).fillna(subjects.exit)
        return keys | {"duration": "found", "event_after": "clear"}
    if kind == "illness":
        onset = subjects.entry + rng.exponential(8 / subjects.risk)
        visits["ill"] = 1 * (visits.time > onset[visits.id].to_numpy())
        return keys | {"diagnosis": "ill"}
    if kind == "single":
        return keys
    rows: list[tuple[Any, ...]] = []
    for at, start, end, died, risk in subjects[["id", "entry", "exit", "cause", "risk"]].to_numpy():
        stop = start + rng.exponential(4 / risk)
        if kind == "states":
            ill = stop < end
            rows += [(at, 1, 2, start, min(stop, end), ill)]
            rows += [(at, 1, 3, start, min(stop, end), died and not ill)]
            rows += [(at, 2, 3, stop, end, died)] * int(ill)
            continue
        while start < end:
            rows.append((at, start, min(stop, end), stop < end))
            start, stop = stop, stop + rng.exponential(4 / risk)
    names = ["from", "to", "Tstart", "Tstop"] if kind == "states" else ["start", "stop"]
    table = pd.DataFrame(rows, columns=["id", *names, "status"]).astype({"id": int, "status": int})
    return {"transitions": table} if kind == "states" else keys | {"recurrences": table}
