"""Events that crowd together in time, and strata with hardly any."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import torchfjm
from tests.cohorts import courses, timings
from torchfjm.api.fitting import Fitting
from torchfjm.options import split_options
from torchfjm.report import render_report

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
TIMES = np.array([0.02, 0.5, 1, 1.9, 2, 3, 4, 4.3, 6, 9, 10])


@cache
def fitted(timing, baseline="auto"):
    return torchfjm.fit(timings.cohort(timing), **courses.LINES, baseline=baseline)


def survival(fit, cohort, times):
    table = fit.predict_survival(cohort, 0, times, intervals=False)
    return table.survival.to_numpy().reshape(cohort.n_subjects, -1)


@pytest.mark.parametrize(
    "timing", ["a few early", "many early", "midway", "one tie", "all at the end", "waves"]
)
def test_the_default_follows_kaplan_meier(timing):
    fit, cohort = fitted(timing), timings.cohort(timing)
    assert (fit.converged, fit.record.model.baseline) == (True, "piecewise")
    observed = 1 - torchfjm.metrics.incidence(cohort.duration, cohort.event, TIMES).estimate
    np.testing.assert_allclose(survival(fit, cohort, TIMES).mean(0), observed, atol=0.025)


@pytest.mark.parametrize("timing", ["plain", "months"])
def test_ordinary_times_keep_the_spline_and_raise_no_alarm(timing):
    assert (fitted(timing).record.model.baseline, fitted(timing).warnings) == ("spline", [])


@pytest.mark.parametrize("baseline", ["spline", "weibull"])
@pytest.mark.parametrize("timing", ["many early", "waves"])
def test_a_baseline_that_cannot_follow_says_so_and_its_survival_still_falls(timing, baseline):
    fit, some = fitted(timing, baseline), timings.cohort(timing).subset(np.arange(10))
    assert any("Use model.baseline: piecewise" in warning for warning in fit.warnings)
    # Each time is asked for alone, so that nothing can put the answers in order afterwards.
    each = np.hstack([survival(fit, some, [time]) for time in np.linspace(0.01, 10, 25)])
    assert np.diff(each).max() < 1e-7
    assert (np.diff(fit.baseline_hazard().cumulative) >= 0).all()


def test_the_piecewise_likelihood_is_that_of_a_life_table():
    cohort = timings.cohort("one tie")
    fit = torchfjm.fit(cohort, kind="linear", association="none", baseline="piecewise")
    alone = torchfjm.Cohort.from_frame(
        timings.frame("one tie"), id="id", time="time", outcomes=["y"]
    )
    edges, table = fit.model.head.baseline.edges.numpy(), fit.baseline_hazard().set_index("time")
    rates, starts = table.hazard[edges].to_numpy(), np.append(0, edges[:-1])
    x = cohort.covariates[:, 0]
    risk = np.exp(fit.coefficients.estimate["x"] * (x - x.mean()))
    # Those who die at the tie are at risk for half of its piece.
    width = 1 - starts[edges == 1].item()
    end = cohort.duration - width / 2 * (cohort.duration == 1)
    exposure = (end[:, None].clip(starts, edges) - starts) @ rates
    hazard = rates[np.searchsorted(edges, cohort.duration)] * risk
    expected = np.log(hazard[cohort.event]).sum() - risk @ exposure
    markers = torchfjm.fit(alone, kind="linear").log_likelihood
    assert fit.log_likelihood - markers == pytest.approx(expected, abs=1e-3)


def test_a_piecewise_fit_is_saved_reported_and_free_of_the_unit_of_time(tmp_path):
    fit, cohort = fitted("one tie"), timings.cohort("one tie")
    fit.save(tmp_path)
    loaded = torchfjm.load(tmp_path)
    np.testing.assert_array_equal(survival(loaded, cohort, [5]), survival(fit, cohort, [5]))
    assert "baseline piecewise" in render_report(loaded)
    assert not loaded.check(cohort).query("check == 'events over time'").flagged.item()

    days = timings.frame("one tie").eval("time = time * 365.25\nexit = exit * 365.25")
    again = torchfjm.Cohort.from_frame(days, **timings.COLUMNS, covariates=["x"])
    np.testing.assert_allclose(
        torchfjm.fit(again, **courses.LINES).coefficients, fit.coefficients, rtol=1e-4
    )


def test_ties_are_still_found_once_the_model_has_passed_through_float32():
    visits = timings.frame("waves").eval("time = 0.35 * time\nexit = 0.35 * exit")
    cohort = torchfjm.Cohort.from_frame(visits, **timings.COLUMNS)
    fit = torchfjm.fit(cohort, **courses.LINES)
    fit.model.float().double()
    assert fit.log_likelihoods(cohort).sum() == pytest.approx(fit.log_likelihood, abs=0.1)


def test_tied_gaps_give_the_observed_chance_of_a_recurrence():
    rng, rows = np.random.default_rng(0), []
    for subject in range(150):
        stops = np.cumsum(np.ceil(rng.exponential(4, 5) / 2) * 2)
        pairs = zip([0, *stops], stops, strict=False)
        rows += [(subject, a, min(b, 10), int(b <= 10)) for a, b in pairs if a < 10]
    table = pd.DataFrame(rows, columns=["id", "start", "stop", "status"])
    visits = timings.frame("all at the end", 150)
    cohort = torchfjm.Cohort.from_frame(
        visits, id="id", time="time", outcomes=["y"], recurrences=table
    )
    fit = torchfjm.fit(cohort, kind="linear", association="none", timescale="gap")
    found = fit.predict_recurrences(cohort.subset([0]), 0, [3, 9], intervals=False)
    events = table[table.status == 1]
    assert found.probability[0] == pytest.approx((events.stop <= 3).sum() / 150, abs=0.05)
    assert found.expected[1] == pytest.approx((events.stop <= 9).sum() / 150, rel=0.05)


def test_a_fit_with_other_breaks_is_a_warm_start():
    cohort = timings.cohort("many early").subset(np.arange(120))
    fits = [
        Fitting(cohort, *split_options(courses.LINES), {}, start=x).run()
        for x in (None, fitted("many early").model, fitted("plain").model)
    ]
    np.testing.assert_allclose([x.log_likelihood for x in fits], fits[0].log_likelihood, atol=1e-3)


def test_a_grid_is_named_under_any_baseline_and_intervals_remove_its_bias():
    visits = timings.frame("waves", 2000)
    options = {"shared_rank": 1, "specific_rank": 0, "n_basis": 2}

    def fit(baseline="auto", **keys):
        cohort = torchfjm.Cohort.from_frame(visits, **timings.COLUMNS, covariates=["x"], **keys)
        return torchfjm.fit(cohort, **options, baseline=baseline)

    tied = fit()
    for each in (tied, *(fitted("waves", x) for x in ("auto", "spline", "weibull"))):
        assert any("5 distinct times" in x and "interval_censored" in x for x in each.warnings)
    visits["clear"] = (visits.exit - 2).where(visits.event == 1)
    within = fit(event_after="clear")
    assert not any("distinct times" in warning for warning in within.warnings)
    (shrunk, _), (estimate, error) = (x.coefficients.loc["x"].iloc[:2] for x in (tied, within))
    assert estimate == pytest.approx(1, abs=2 * error)
    assert shrunk < 0.9 * estimate


@pytest.mark.parametrize("baseline", ["spline", "weibull", "piecewise"])
def test_a_stratum_of_one_patient_hardly_moves_the_fit(baseline):
    visits = torchfjm.datasets.load_pbc()
    visits["site"] = np.where(visits.id == 4, "tiny", np.where(visits.id % 2, "a", "b"))
    fit, without = (
        torchfjm.fit(
            courses.cohort(rows, **courses.DEATH, outcomes=["bili"], strata="site"),
            **courses.LINES,
            baseline=baseline,
        )
        for rows in (visits, visits[visits.id != 4])
    )
    assert fit.converged
    gaps = (fit.coefficients.estimate - without.coefficients.estimate) / fit.coefficients.std_error
    assert gaps.abs().max() < 0.2
