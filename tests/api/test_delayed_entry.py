"""Fits and forecasts for subjects who enter late."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests.cohorts import timings
from torchfjm.nn import Batch

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
SMALL = {"shared_rank": 1, "specific_rank": 0, "n_basis": 4, "smoothing": 0}


@pytest.mark.parametrize("baseline", ["breslow", "weibull"])
def test_an_extreme_late_entrant_leaves_the_fit_above_the_nested_one_and_is_named(baseline):
    cohort = timings.late_entrant(8)
    joint, nested = (
        torchfjm.fit(cohort, **SMALL, baseline=baseline, association=x) for x in ("full", "none")
    )
    assert (joint.converged, nested.converged, nested.warnings) == (True, True, [])
    assert joint.log_likelihood > nested.log_likelihood - 1e-3
    assert any("event-free until their entry" in warning for warning in joint.warnings)


def test_a_likelihood_that_is_lost_in_rounding_is_never_a_gain():
    cohort = timings.late_entrant(45)
    fit = torchfjm.fit(cohort, **SMALL, association="none")
    assert not fit.converged
    assert "cannot be computed" in fit.warnings[0]

    model = torchfjm.training.build_model(cohort, **SMALL, association="value")
    with torch.no_grad():
        model.head.weight.fill_(6)
        model.head.baseline.coefficients.fill_(9)
        assert model(Batch.from_cohort(cohort)).sum() < 0


def test_the_default_landmark_is_never_before_the_entry():
    cohort = timings.late_entrant(0)
    fit = torchfjm.fit(cohort, **SMALL)
    subjects = pd.DataFrame({"id": [1, 2, 3], "entry": [70.0, 62, 72], "x": 0})
    visits = pd.DataFrame({"id": [2, 3], "time": [64.0, 71], "y": 0.5})
    history, landmarks = fit.read_history(visits, subjects), {1: 70, 2: 64, 3: 72}
    found, expected = (
        fit.predict_survival(history, x, [75], intervals=False) for x in (None, landmarks)
    )
    pd.testing.assert_frame_equal(found, expected)
    with pytest.warns(torchfjm.DataWarning, match="'entry' is not used"):
        fit.read_history(visits, subjects.assign(entry="soon"))
    with pytest.raises(torchfjm.InputError, match="Subject 1 has no visit and no 'entry'"):
        fit.predict_survival(fit.read_history(visits, subjects.drop(columns="entry")), times=[75])


def test_an_ordinal_marker_with_no_association_has_the_cox_models_coefficient():
    visits = timings.frame("plain", 100)
    visits = visits.assign(y=visits.y.round().clip(-1, 1), entry=visits.exit / 2 * (visits.id % 2))
    cohort = torchfjm.Cohort.from_frame(visits, **timings.COLUMNS, entry="entry", covariates=["x"])
    options = {"kind": "linear", "association": "none", "baseline": "breslow"}
    ordinal, plain = (torchfjm.fit(cohort, **options, families=x) for x in ({"y": "ordinal"}, {}))
    np.testing.assert_allclose(
        ordinal.coefficients.estimate, plain.coefficients.estimate, atol=0.01
    )


def test_intervals_under_a_very_variable_risk_are_integrated_as_a_fine_grid_does():
    """An ageing cohort can have a log risk with a standard deviation of 8."""
    visits = timings.frame("waves", 60).assign(entry=lambda x: x.id % 2 * 0.5)
    visits["clear"] = (visits.exit - 2).clip(lower=visits.entry).where(visits.event == 1)
    cohort = torchfjm.Cohort.from_frame(
        visits, **timings.COLUMNS, entry="entry", event_after="clear"
    )
    model = torchfjm.training.build_model(cohort, **SMALL, baseline="weibull").requires_grad_(False)
    batch, grid = Batch.from_cohort(cohort), np.linspace(-9, 9, 20_001)
    model.head.baseline.coefficients[0, 0] = -3
    model.mfmm.family.log_noise.fill_(2)
    markers = model(
        batch._replace(
            event=0 * batch.event, entry=None, event_after=None, duration=0 * batch.duration
        )
    )
    model.head.weight.fill_(8)

    mean, covariance = (x.numpy().ravel() for x in model.mfmm(batch))
    unit, weights = model.mfmm.shared_eigenvalues.item() ** 0.5, np.exp(-(grid**2) / 2)

    def alive(time, scores):
        return np.exp(-time[:, None] / 10 * np.exp(8 * scores - 3)) @ weights / weights.sum()

    scores = (mean[:, None] + np.sqrt(covariance)[:, None] * grid) / unit
    seen = alive(cohort.event_after, scores) - cohort.event * alive(cohort.duration, scores)
    expected = markers.numpy() + np.log(seen / alive(cohort.entry, grid))
    likelihood = model.likelihood()
    found = likelihood(model.prepare(batch), likelihood.rule(3)).log_likelihood
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_late_stratum_of_one_who_dies_at_once_leaves_the_association_alone(tmp_path):
    visits = timings.frame("plain").assign(site="main")
    alone = {"id": [999], "time": 6, "y": 0.5, "entry": 6, "exit": 6.01, "event": 1, "site": "tiny"}
    fit, without = (
        torchfjm.fit(
            torchfjm.Cohort.from_frame(rows, **timings.COLUMNS, entry="entry", **keys),
            kind="linear",
            association="value",
        )
        for rows, keys in (
            (pd.concat([visits, pd.DataFrame(alone)]), {"strata": "site"}),
            (visits, {}),
        )
    )
    assert (fit.converged, fit.warnings) == (True, [])
    np.testing.assert_allclose(fit.coefficients.estimate, without.coefficients.estimate, atol=0.01)
    fit.save(tmp_path)
    assert torchfjm.load(tmp_path).model.first_entries.tolist() == [0, 6]
