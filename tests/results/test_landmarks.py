"""Who and what falls on each side of a landmark, and of the end of a window."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import torchfjm
from tests import cohorts
from torchfjm.data.history import read_history
from torchfjm.plots import survival_forecast

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.errors.UnknownHazardWarning")
KEYS = {"id": "id", "time": "t", "duration": "end", "event": "death", "outcomes": ["albumin"]}


@cache
def tenths(start=False):
    """PBC on a grid of 0.1, in a study that closes at 0.9. With `start`, on a float32 clock."""
    visits = cohorts.frame("pbc3").query("year <= 9")
    visits = visits.assign(
        t=np.floor(visits.year) / 10,
        end=np.ceil(visits.followup).clip(upper=9) / 10,
        death=visits.death * (visits.followup <= 9),
    ).drop_duplicates(["id", "t"])
    if start:
        visits["start"] = visits.age.round(1)
        visits[["t", "end"]] = visits[["t", "end"]].add(visits.start, axis=0)
        visits = visits.astype(dict.fromkeys(["t", "end", "start"], "float32"))
    keys = KEYS | {"covariates": ["age"], "strata": "sex", "origin": "start" if start else None}
    cohort = torchfjm.Cohort.from_frame(visits, **keys)
    model = cohorts.rough_model(cohort, shared_rank=1, specific_rank=0)
    return visits, cohort, torchfjm.Forecaster(model, cohort.schema)


def evaluated(landmarks, horizons, start=False, resamples=0):
    _, cohort, model = tenths(start)
    known, new = (cohort.subset(cohort.ids % 2 == half) for half in (0, 1))
    with pytest.warns(torchfjm.FitWarning):
        return torchfjm.evaluate(
            known, landmarks, horizons, test=new, model=model, resamples=resamples
        )


@pytest.mark.parametrize("start", [False, True])
def test_a_horizon_reaches_the_events_at_its_end_and_a_landmark_its_visit(start):
    visits, _, model = tenths()
    expected = model.predict_survival(visits[visits.id == 2], 0.7, [0.8], intervals=False).survival
    assert expected.item() < 0.99
    visits, _, model = tenths(start)
    for landmark in (0.7, 0.8 - 0.1, np.nextafter(0.7, 0)):
        found = model.predict_survival(
            visits[visits.id == 2], landmark, horizons=[0.1], intervals=False
        )
        # Two fits stop within their tolerance of each other. A missed event would cost 0.1.
        np.testing.assert_allclose(found.survival, expected, rtol=1e-5)


def test_a_model_remembers_that_its_times_were_float32():
    visits = tenths()[0]
    forecasts = []
    for dtype in ("float64", "float32"):
        frame = visits.astype({"t": dtype, "end": dtype})
        cohort = torchfjm.Cohort.from_frame(frame, **KEYS, recorded_unit="years", time_unit="days")
        schema = type(cohort.schema).model_validate_json(cohort.schema.model_dump_json())
        model = torchfjm.Forecaster(cohorts.rough_model(cohort, specific_rank=0), schema)
        times = 365.25 * np.arange(1, 9) / 10
        forecasts.append(model.predict_survival(visits[:1], 0, times, intervals=False).survival)
    np.testing.assert_allclose(*forecasts, rtol=1e-5)


@pytest.mark.parametrize("start", [False, True])
def test_a_window_is_scored_up_to_the_close_of_the_study(start):
    result = evaluated([0.7], [0.1, 0.2, 0.3], start, resamples=5)
    people = tenths()[0].query("id % 2 == 1 and end > 0.7").groupby("id").first()
    table = result.table.query("model == 'Cox on last values'").set_index("horizon")
    assert table.n_at_risk.tolist() == [len(people)] * 3
    assert table.n_cases.tolist() == [people.death[people.end <= x].sum() for x in (0.8, 0.9, 1)]
    assert table.auc.notna().tolist() == [True, True, False]
    assert table.loc[0.2].notna().all()
    assert (result.risks.query("horizon == 0.1 and model != 'joint model'").risk > 0).any()
    assert any("0.7 to 1 has no AUC" in x and "ends at 0.9," in x for x in result.warnings)
    assert not any("0.7 to 0.9 has no" in x for x in result.warnings)


def test_each_missing_score_comes_with_its_reason():
    notes = " ".join(evaluated([0.7], [0.05]).warnings)
    assert "0.7 to 0.75 has no AUC or Brier score: nobody at risk has the event" in notes


def given_last(name):
    visits = tenths()[0].query("id == 2")
    return visits.assign(**{name: visits[name].where(visits.t == visits.t.max())})


@pytest.mark.parametrize("name", ["age", "sex"])
def test_a_covariate_or_stratum_from_after_the_landmark_is_refused(name):
    visits, _, model = tenths()
    late, message = given_last(name), f"'{name}' is given for subject 2 only on rows after"
    for forecast in (model.predict_survival, model.predict_outcomes, model.decompose):
        with pytest.raises(torchfjm.InputError, match=message):
            forecast(late, 0.3, [0.5])
    with pytest.raises(torchfjm.InputError, match=message):
        read_history(model.schema, late).until(0.3)
    with pytest.raises(torchfjm.InputError, match=message):
        survival_forecast(model, late, landmark=0.3)
    pd.testing.assert_frame_equal(
        *(model.predict_survival(x, times=[0.9]) for x in (late, visits.query("id == 2")))
    )


def test_what_describes_the_subject_is_known_at_any_landmark():
    visits, _, model = tenths()
    expected = model.predict_survival(visits.query("id == 2"), 0.3, [0.5], intervals=False)
    late = given_last("age")
    about = late.tail(1)[["id", "age"]]
    for history in (read_history(model.schema, late, about), pd.concat([late, about])):
        found = model.predict_survival(history, 0.3, [0.5], intervals=False)
        pd.testing.assert_frame_equal(found, expected)
    undated = pd.concat([late, about.assign(albumin=3.0)])
    with pytest.warns(torchfjm.DataWarning), pytest.raises(torchfjm.InputError, match="no time"):
        model.predict_survival(undated, 0.3, [0.5])


@pytest.mark.filterwarnings("error::torchfjm.DataWarning")
def test_a_cohorts_covariates_are_from_baseline_and_a_late_one_is_pointed_out():
    visits, _, model = tenths()
    begins_late = torchfjm.Cohort.from_schema(
        model.schema, visits.query("id < 4 and t > 0.15").assign(death=1)
    )
    model.predict_survival(begins_late, 0.1, [0.5], intervals=False)
    late = torchfjm.Cohort.from_schema(model.schema, given_last("age").assign(death=1))
    with pytest.warns(torchfjm.DataWarning, match="'age' is given .* known at baseline"):
        model.predict_survival(late, 0.3, [0.5], intervals=False)
