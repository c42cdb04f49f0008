import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import torchfjm
from tests import cohorts
from torchfjm.api import targets
from torchfjm.comparators.landmark import landmark_risks


def test_default_settings_meet_the_forecasting_target_on_pbc(pbc):
    result = torchfjm.evaluate(pbc, [1, 3, 5], [3], split="id", resamples=50)
    means = result.table.groupby("model")[["auc", "brier"]].mean()
    assert means.auc["joint model"] >= 0.870
    assert means.brier["joint model"] <= 0.090
    assert means.auc.idxmax() == means.brier.idxmin() == "joint model"
    assert result.table.eval("auc_lower < auc < auc_upper").all()
    assert not result.risks.duplicated(["model", "landmark", "id"]).any()
    assert "Cox on covariates" in result.summary()


def test_a_folds_forecasts_come_from_a_fit_without_it(pbc):
    small = {"n_basis": 4, "smoothing": 0, "shared_rank": 1, "specific_rank": 0}
    risks = torchfjm.evaluate(pbc, [2], [3], folds=2, split="id", resamples=0, **small).risks
    odd = pbc.ids % 2 == 1
    fit = torchfjm.fit(pbc.subset(~odd), **small)
    expected = fit.predict_survival(pbc.subset(odd & (pbc.duration > 2)), 2, [5], intervals=False)
    found = risks.query("model == 'joint model' and id % 2 == 1")
    np.testing.assert_allclose(found.risk, 1 - expected.survival, atol=1e-9)
    frame = cohorts.frame("pbc3").query("id % 2 == 1")
    outside = torchfjm.evaluate(pbc.subset(~odd), [2], [3], test=frame, resamples=0, **small)
    np.testing.assert_allclose(outside.risks.query("model == 'joint model'").risk, found.risk)


def test_the_last_value_baseline_is_a_cox_model_at_the_landmark(pbc):
    last = cohorts.frame("pbc3").query("year <= 2 and followup > 2").groupby("id").last()
    features = last[["age", "drug", "log_bili", "albumin", "log_protime"]].assign(m=last.sex == "m")
    features = features.to_numpy(float)
    risk = np.exp(features @ PHReg(last.followup, features, last.death).fit().params)
    times = last.followup[(last.death == 1) & (last.followup <= 5)].to_numpy()
    hazard = (1 / ((last.followup.to_numpy() >= times[:, None]) @ risk)).sum()
    found = landmark_risks(pbc, pbc.subset(pbc.duration > 2), 2, np.array([3.0]), last_values=True)
    np.testing.assert_allclose(found.ravel(), 1 - np.exp(-hazard * risk), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"landmarks": [50]}, "No subject is at risk"),
        ({"folds": 1}, "folds"),
        ({"horizons": [-1]}, "horizons"),
    ],
)
def test_a_protocol_that_cannot_work_is_refused(pbc, arguments, message):
    with pytest.raises(torchfjm.InputError, match=message):
        torchfjm.evaluate(pbc, **arguments)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_doubtful_test_file_is_flagged_in_the_result():
    visits = cohorts.frame("pbc3")
    columns = cohorts.reference("pbc3")["data"] | {
        "event": "ending",
        "event_value": ["death", "transplant"],
    }
    cohort = torchfjm.Cohort.from_frame(visits, **columns)
    fit = torchfjm.fit(cohort, specific_rank=0)
    for test, message in (
        (visits, "not held out"),
        (visits.replace("transplant", "LTx"), "equal to transplant"),
        (visits.assign(followup=visits.followup * 12), "same unit"),
    ):
        assert (
            message in torchfjm.evaluate(cohort, 2, 30, test=test, model=fit, resamples=0).summary()
        )


def test_time_not_at_risk_of_a_recurrence_is_not_scored_as_free_of_one():
    simulation = torchfjm.simulate.extended("recurrences", 1500)
    whole = simulation.tables["recurrences"]
    ends = pd.Series(np.array([1.5, 2.5, np.inf])[whole.id % 3], whole.index)
    cut = whole.assign(stop=whole.stop.clip(upper=ends), status=whole.status * (whole.stop <= ends))
    complete, partial = (
        torchfjm.Cohort.from_frame(simulation.visits, **simulation.columns, recurrences=table)
        for table in (whole, cut[cut.start < ends])
    )
    options = {"kind": "linear", "association": "none", "baseline": "weibull"}
    fit = torchfjm.fit(complete.subset(np.arange(150)), **options)
    rows, observed = [], []
    for test in (complete, partial):
        result = torchfjm.evaluate(complete, [2], [2], test=test, model=fit, resamples=0)
        own = "cause == 'recurrence' and model == 'joint model'"
        rows.append(result.table.query(own).iloc[0])
        groups = result.calibration.query(own)
        observed.append(np.average(groups.observed, weights=groups.n))
    assert rows[1].n_at_risk == np.count_nonzero(partial.at_risk(2) & (partial.ids % 3 > 0))
    assert observed[1] == pytest.approx(observed[0], abs=0.04)
    assert rows[1].brier == pytest.approx(rows[0].brier, abs=0.02)
    assert rows[1].count_error == pytest.approx(rows[0].count_error, rel=0.3)


def test_a_pause_after_the_last_recurrence_does_not_censor_the_count():
    rows = [(1, 0, 3, 1), (2, 0, 3, 0), (3, 0, 1, 1), (3, 2.5, 4, 0), (4, 0, 4, 0)]
    table = pd.DataFrame(rows, columns=["id", "start", "stop", "status"])
    visits = pd.DataFrame({"id": [1, 2, 3, 4], "time": 0, "y": [1, 2, 4, 3], "end": 4, "died": 1})
    roles = {"id": "id", "time": "time", "outcomes": ["y"], "duration": "end", "event": "died"}
    cohort = torchfjm.Cohort.from_frame(
        pd.concat([visits, visits.eval("time = 1\ny = y * y")]), **roles, recurrences=table
    )
    seen = targets.observed(None, cohort, 2, np.array([3.0]), None)
    assert seen["followed_until"].ravel().tolist() == [4, 3, 2, 4]
    assert seen["duration"][:, 1, 0].tolist() == [3, 3, 2, 4]
    assert seen["event"][:, 1, 0].tolist() == [2, 0, 0, 1]
