"""The reference cohorts, and the results expected of them.

`pbc3` is derived from the bundled PBC data. `dementia_sim.csv` is simulated: 803 subjects with
the variances, scales and hazard coefficients that the paper reports, and invented curves.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import yaml

import torchfjm

FOLDER = Path(__file__).parent
ROOT = FOLDER.parent.parent


def reference(name):
    return yaml.safe_load((FOLDER / f"{name}.yaml").read_text())


def frame(name):
    if name == "dementia_sim":
        return pd.read_csv(FOLDER / "dementia_sim.csv")
    visits = torchfjm.datasets.load_pbc()
    return visits.assign(log_bili=np.log(visits.bili), log_protime=np.log(visits.protime))


@cache
def cohort(name):
    return torchfjm.Cohort.from_frame(frame(name), **reference(name)["data"])


@cache
def fitted(name, **changes):
    """Shared between tests, so copy the model before changing it."""
    return torchfjm.fit(cohort(name), **(reference(name)["model"] | changes))


@cache
def fitted_with(**options):
    """PBC under the default options but for these. It too is shared between tests."""
    return torchfjm.fit(cohort("pbc3"), **options)


def ragged(n_subjects=40, n_outcomes=3, seed=0):
    """A simulated cohort with irregular visits, missing values, tied events and an early exit."""
    simulation = torchfjm.simulate.dementia(n_subjects, n_outcomes, seed=seed)
    visits, outcomes = simulation.visits.copy(), simulation.columns["outcomes"]
    rng = np.random.default_rng(seed)
    visits["month"] *= rng.uniform(0.85, 1, len(visits))
    visits["followup"] = np.ceil(visits.followup / 4) * 4
    visits[outcomes] = visits[outcomes].mask(rng.random((len(visits), n_outcomes)) < 0.2)
    visits.loc[visits.id == 1, outcomes[0]] = np.nan
    visits.loc[visits.id == 2, outcomes] = np.nan
    visits = visits[(visits.id != 3) | (visits.month == 0)]
    visits.loc[visits.id == 3, ["followup", "event"]] = [0.5, 0]
    return visits, simulation.columns | {"covariates": ["age", "female"]}


def rough_model(cohort, seed=0, **options):
    """A model at random parameters, far from any maximum."""
    model = torchfjm.training.build_model(cohort, **{"n_basis": 5} | options)
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in model.parameters():
            noise = torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype)
            parameter += 0.4 * noise
    return model


EXTENSIONS = {
    "causes": ({"event": "ending", "causes": ["a", "b"]}, {}),
    "entry": ({"entry": "entry"}, {}),
    "strata": ({"strata": "site"}, {}),
    "mean covariates": ({}, {"mean_covariates": {"age": "shift", "female": "smooth"}}),
    "separate scales": ({}, {"specific": "scaled"}),
    "own covariances": ({}, {"specific": "own"}),
}
EXTENSIONS["all"] = tuple(
    {key: value for part in parts for key, value in part.items()}
    for parts in zip(*EXTENSIONS.values(), strict=True)
)


def extended(name, n_subjects=40):
    """A ragged cohort with one of `EXTENSIONS`, and the model keys that go with it."""
    visits, columns = ragged(n_subjects)
    visits["ending"] = np.where(visits.event, np.where(visits.id % 3, "a", "b"), "none")
    visits["entry"] = (visits.id % 4 * 7.0).where(lambda entry: entry < visits.followup, 0)
    visits["site"] = np.where(visits.id % 5 < 2, "north", "south")
    data, model = EXTENSIONS[name]
    return torchfjm.Cohort.from_frame(visits, **columns | data), model


def other_warnings(fit):
    """Besides that of serial noise, which a model of PBC with few components deserves."""
    return [warning for warning in fit.warnings if "The noise is correlated" not in warning]
