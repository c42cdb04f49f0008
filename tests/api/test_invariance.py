"""Changes of bookkeeping that must leave every subject's fitted risk as it was."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests import cohorts
from torchfjm.nn import Batch

VISITS, COLUMNS = cohorts.ragged(200)
FACTORS = [-1.0, 1e-4, -37.5, 1e5]
TIME_UNITS = [30.4375, 1 / 12, 2.6e6, 1.0]
ORDERS = [(0, 2, 1), (1, 0, 2), (2, 1, 0), (1, 2, 0)]


def risks(smoothing, visits, **columns):
    """Each subject's cumulative hazard at its own duration, given its outcomes."""
    cohort = torchfjm.Cohort.from_frame(visits, **COLUMNS | columns)
    model, batch = torchfjm.fit(cohort, smoothing=smoothing).model, Batch.from_cohort(cohort)
    with torch.no_grad():
        features = torch.cat(
            [batch.covariates - model.covariates.center, model.mfmm(batch).mean], 1
        )
        hazard = model.head.baseline(batch.duration) * (features @ model.coefficients).exp()
    return pd.Series(hazard.numpy(), cohort.ids)


@cache
def original(smoothing):
    return risks(smoothing, VISITS)


@pytest.mark.parametrize("smoothing", ["auto", 0])
@pytest.mark.parametrize("case", range(4))
def test_ids_orders_units_and_origins_change_nothing(case, smoothing):
    """Each case makes every change at once. Over the four, each column gets each factor."""
    rng, visits = np.random.default_rng(case), VISITS.copy()
    for at, column in enumerate(["adas13", "ravlt_learning", "age"]):
        visits[column] = visits[column] * FACTORS[(case + at) % 4] + rng.uniform(-1000, 1000)
    visits[["month", "followup"]] *= TIME_UNITS[case]
    names = np.array([f"p{n}" for n in rng.permutation(201)])
    visits = visits.assign(id=names[visits.id]).sample(frac=1, random_state=case)
    found = risks(smoothing, visits, outcomes=[COLUMNS["outcomes"][at] for at in ORDERS[case]])
    found = found.rename({name: old for old, name in enumerate(names)}).sort_index()
    np.testing.assert_allclose(found, original(smoothing), rtol=1e-3)
