"""JM, lcmm, GLMMadaptive and SmoothHazard, each on a model of PBC that it is known for."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchfjm
from experiments.benchmark.cohorts import Figures
from experiments.benchmark.peers import beside
from torchfjm.storage import write_text

DEATH = {"duration": "followup", "event": "death"}
WEIBULL = {"baseline": "weibull", "association": "none"}
MODELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "by_arm": (
        DEATH | {"outcomes": ["log_bili"], "covariates": ["drug"]},
        {
            "formulas": {"log_bili": "year + year:drug + (1 + year | id)"},
            "hazard": "drug * value(log_bili)",
            "baseline": "weibull",
        },
    ),
    "link": ({"outcomes": ["protime"]}, {"families": {"protime": "curvilinear"}}),
    "classes": (DEATH | {"outcomes": ["albumin"], "covariates": ["age"]}, WEIBULL | {"classes": 2}),
    "gamma": (
        {"outcomes": ["bili"]},
        {"formulas": {"bili": "year + (1 | id)"}, "families": {"bili": "gamma"}},
    ),
    "illness": (
        DEATH
        | {"outcomes": ["log_bili"], "covariates": ["age"]}
        | {"illness": {"after": "clear", "by": "found"}},
        WEIBULL,
    ),
}
"""The keys of the data and of the model. SmoothHazard has no marker, so its likelihood differs."""


def with_ascites(visits: pd.DataFrame) -> pd.DataFrame:
    """Those who start without it, with the visit that found it and the last one before that."""
    visits = visits[visits.id.isin(visits.id[(visits.year == 0) & (visits.ascites == 0)])]
    found = visits.year.where(visits.ascites == 1).groupby(visits.id).transform("min")
    clear = visits.year.where((visits.ascites == 0) & ~(visits.year >= found))
    return visits.assign(found=found, clear=clear.groupby(visits.id).transform("max"))


def measure(folder: Path, quick: bool) -> Figures:
    visits = torchfjm.datasets.load_pbc().assign(log_bili=lambda x: np.log(x.bili))
    for name, (data, model) in {} if quick else MODELS.items():
        frame, file = with_ascites(visits) if name == "illness" else visits, folder / "pbc.csv"
        write_text(file, frame.to_csv(index=False))
        cohort = torchfjm.Cohort.from_frame(frame, id="id", time="year", **data)
        fit = partial(torchfjm.fit, kind="linear", **model)
        for label, value in beside(name, ("models.R", file, name), fit, cohort):
            if name != "illness" or "log likelihood" not in label:
                yield label, value
