"""Files that releases wrote, with the numbers that each release got from them.

A release writes its folder once, with `python -m tests.saved.write`. Later code only reads it.
"""

import hashlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from torchfjm.nn import Batch

FOLDER = Path(__file__).parent
PBC = {
    "id": "id",
    "time": "year",
    "outcomes": ["bili", "albumin", "protime"],
    "transforms": {"bili": "log", "protime": "log"},
    "duration": "followup",
    "event": "death",
    "covariates": ["age", "sex", "drug"],
}
DESIGN = {
    "event": "ending",
    "causes": ["death", "transplant"],
    "entry": "entry",
    "strata": "drug",
    "covariates": ["age", "sex"],
}
MODELS = {
    "pbc_base": ({}, {}),
    "pbc_causes_entry_strata": (DESIGN, {"shared_rank": 1, "specific_rank": 1}),
    "pbc_own_mean_covariate": (
        {},
        {"specific": "own", "specific_rank": 1, "mean_covariates": {"drug": "smooth"}},
    ),
    "pbc_linear": ({}, {"kind": "linear"}),
    "pbc_two_step": ({}, {"method": "two_step"}),
    "pbc_mfpca": ({}, {"kind": "mfpca", "shared_rank": 3}),
}
"""The `data` keys that differ from `PBC`, and the options of the fit."""
STATE_DICTS = ["pbc_base", "pbc_causes_entry_strata", "pbc_own_mean_covariate", "pbc_linear"]


def visits():
    """The bundled cohort, with a made-up time of entry."""
    frame = torchfjm.datasets.load_pbc()
    return frame.assign(entry=(frame.id % 4 * 0.25).where(lambda x: x < frame.followup, 0))


def cohort(name):
    return torchfjm.Cohort.from_frame(visits(), **PBC | MODELS[name][0])


def numbers(fit):
    """Everything numeric that a fit gives, as frames by name."""
    history, times = visits().query("id in (2, 4, 7, 11)"), [0, 2.5, 7, 13]
    some = torchfjm.Cohort.from_schema(fit.schema, visits().query("id < 7"))
    scores = fit.scores(history, 3)
    with warnings.catch_warnings(action="ignore", category=torchfjm.DataWarning):
        tables = {
            "criteria": pd.DataFrame(
                {key: [getattr(fit, key)] for key in ("log_likelihood", "df", "aic", "bic")}
            ),
            "coefficients": fit.coefficients,
            "parameters": fit.parameters,
            "history": fit.history,
            "mean_bands": fit.mean_bands(times),
            "mean_effects": fit.mean_effects(times),
            "eigenfunctions": fit.eigenfunctions(times),
            "baseline_hazard": fit.baseline_hazard(),
            "scores": scores.mean,
            "score_covariance": pd.DataFrame(scores.covariance[0]),
            "decompose": fit.decompose(history, 3, times),
            "residuals": fit.residuals(some),
            "martingale_residuals": fit.martingale_residuals(some),
            "survival": fit.predict_survival(history, 3, [4, 6, 10]),
            "incidence": fit.predict_incidence(history, 1, horizons=[2, 8]),
            "outcomes": fit.predict_outcomes(history, 3, [3, 6]),
        }
    return tables


@torch.no_grad()
def module_numbers(model, subjects):
    """The same for a bare module."""
    batch = Batch.from_cohort(subjects.subset(np.arange(20)))
    tensors = {
        "log_likelihood": model(batch),
        "coefficients": model.coefficients,
        "scores": model.scores(batch).mean,
        "scores_given_visits": model.mfmm(batch).mean,
    }
    return {name: pd.DataFrame(values.numpy()) for name, values in tensors.items()}


same_logarithms = pytest.mark.skipif(
    not hashlib.md5(np.log(np.arange(1, 5000) / 100)).hexdigest().startswith("13305c4a"),
    reason="An earlier release's checkpoint knows its data by their last bit, which NumPy's log "
    "rounds otherwise on this processor or in this version.",
)
