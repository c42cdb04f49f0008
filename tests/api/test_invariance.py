"""Changes of bookkeeping that must leave every subject's fitted risk as it was."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchfjm
from tests import cohorts
from torchfjm.nn import Batch

VISITS, COLUMNS = cohorts.ragged(200)
examples = settings(max_examples=3, derandomize=True, deadline=None, database=None)
both = pytest.mark.parametrize("smoothing", ["auto", 0])
factors = st.sampled_from([-1.0, 1e-4, -37.5, 1e5])
shifts = st.floats(-1000, 1000)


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


def assert_unchanged(smoothing, found):
    np.testing.assert_allclose(found.sort_index(), original(smoothing), rtol=1e-3)


@both
@examples
@given(seed=st.integers(0, 999))
def test_shuffling_rows_and_renaming_ids(smoothing, seed):
    names = np.array([f"p{n}" for n in np.random.default_rng(seed).permutation(201)])
    visits = VISITS.assign(id=names[VISITS.id]).sample(frac=1, random_state=seed)
    found = risks(smoothing, visits)
    assert_unchanged(smoothing, found.rename({name: old for old, name in enumerate(names)}))


@both
@examples
@given(factor=st.sampled_from([30.4375, 1 / 12, 2.6e6]))
def test_another_unit_of_time(smoothing, factor):
    visits = VISITS.assign(month=VISITS.month * factor, followup=VISITS.followup * factor)
    assert_unchanged(smoothing, risks(smoothing, visits))


@both
@pytest.mark.parametrize("column", ["adas13", "ravlt_learning", "age"])
@examples
@given(factor=factors, shift=shifts)
def test_shifting_and_rescaling_a_column(smoothing, column, factor, shift):
    visits = VISITS.assign(**{column: VISITS[column] * factor + shift})
    assert_unchanged(smoothing, risks(smoothing, visits))


@both
@examples
@given(order=st.permutations(COLUMNS["outcomes"]).filter(lambda x: x != COLUMNS["outcomes"]))
def test_reordering_the_outcomes(smoothing, order):
    assert_unchanged(smoothing, risks(smoothing, VISITS, outcomes=order))
