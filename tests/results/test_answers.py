"""Profile intervals, total effects, the markers' tests and effects, and likelihood-ratio tests."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import chdtrc
from statsmodels.duration.hazard_regression import PHReg

import torchfjm
from tests import cohorts
from tests.cohorts import courses
from tests.cohorts.courses import DEATH, LINES
from torchfjm import InputError, plots, simulate
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.results.marker_effects import risk_by_level
from torchfjm.results.uncertainty import draw_parameters

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
SMALL = {"n_basis": 4, "smoothing": 0, "shared_rank": 1, "specific_rank": 1}


@cache
def lines(*covariates, **options):
    cohort = courses.cohort(**DEATH, covariates=covariates)
    return torchfjm.fit(cohort, **LINES | {"baseline": "weibull"} | options)


def test_with_no_association_the_profile_limits_are_those_of_the_partial_likelihood(tmp_path):
    visits = cohorts.frame("pbc3").query("id <= 60")
    cohort = courses.cohort(visits, **DEATH, covariates=["sex"])
    torchfjm.fit(cohort, **SMALL, association="none", intervals="profile").save(tmp_path)
    cox = PHReg(cohort.duration, cohort.covariates, cohort.cause)
    (best,) = cox.fit().params

    def fall(value):
        return 2 * (cox.loglike(np.array([best])) - cox.loglike(np.array([value])))

    limits = [brentq(lambda x: fall(x) - 3.8415, best, best + side) for side in (-4, 4)]
    row = torchfjm.load(tmp_path).coefficients.iloc[0]
    np.testing.assert_allclose(
        np.log([row.hazard_ratio_lower, row.hazard_ratio_upper]), limits, atol=5e-3
    )
    assert abs(sum(limits) / 2 - best) > 0.03  # so Wald's would not pass
    assert row.p_value == pytest.approx(chdtrc(1, fall(0)), rel=0.03)


def test_a_profiles_p_value_is_that_of_the_likelihood_ratio_between_two_fits():
    full = lines("age", "drug", intervals="profile")
    table = torchfjm.compare({"full": full, "no age": lines("drug")})
    assert table.tested_against["full"] == "no age"
    assert table.lr_df["full"] == 1
    assert np.log(full.coefficients.p_value["age"] / table.p_value["full"]) == pytest.approx(
        0, abs=0.1
    )
    assert "by profile likelihood" in full.summary()


def test_a_scores_profile_is_that_of_the_refitted_model():
    cohort = courses.cohort(**DEATH)
    full = torchfjm.fit(cohort, **SMALL, intervals="profile")
    without = torchfjm.fit(cohort, **SMALL, association="specific")
    root = np.sqrt(2 * (full.log_likelihood - without.log_likelihood))
    assert full.record.profile[2][2] == pytest.approx(root, rel=0.005)


def test_only_fits_that_are_nested_in_a_regular_way_are_tested():
    cohort = courses.cohort(transitions=courses.illness_death(), outcomes=["bili"])
    options = LINES | {"baseline": "weibull"}
    fits = {
        "own": torchfjm.fit(cohort, **options),
        "tied age": torchfjm.fit(cohort, **options, tie=["age"]),
        "no drug": torchfjm.fit(cohort, **options, covariates_by_event={"1->2": ["age"]}),
        "spline": torchfjm.fit(cohort, **LINES),
    }
    table = torchfjm.compare(fits)
    assert table.tested_against.notna().tolist() == [True, True, False, False]
    assert (table.tested_against["own"], table.lr_df["own"]) == ("no drug", 1)
    assert torchfjm.compare({x: fits[x] for x in ("own", "tied age")}).lr_df["own"] == 2
    ranks = {str(x): torchfjm.fit(cohort, **SMALL | {"shared_rank": x}) for x in (1, 2)}
    assert torchfjm.compare(ranks).p_value.isna().all()


def test_the_summary_says_when_an_effect_cannot_be_divided_and_the_totals_are_right():
    simulation = simulate.dementia(803)
    fit, truth = torchfjm.fit(simulation.cohort(), domain=(0, 96)), simulation.truth
    assert "cannot divide an effect between shared_1 or shared_2" in " ".join(fit.summary().split())
    times, variances = (
        np.array(fit.record.visit_quantiles),
        np.diag([*truth.score_variances.values()]),
    )
    shapes = truth.specific_eigenfunctions(times), truth.shared_eigenfunctions(times)
    to_totals = np.hstack([np.tile(np.linalg.lstsq(*shapes)[0], (5, 1)), np.eye(10)])
    gamma = [truth.coefficients[name] for name in truth.score_variances]
    expected = np.linalg.solve(to_totals @ variances @ to_totals.T, to_totals @ variances @ gamma)
    totals = fit.total_effects
    assert list(totals.index[:2]) == ["adas13_total_1", "adas13_total_2"]
    assert ((totals.estimate - expected).abs() < 3 * totals.std_error).all()
    assert (totals.std_error[::2] < 0.8 * fit.coefficients.std_error[6::2].to_numpy()).all()

    other = torchfjm.fit(simulate.case_2(300).cohort())
    assert "cannot divide" not in other.summary()
    assert other.total_effects.empty


@pytest.mark.parametrize("association", ["full", "value", ["value", "slope"]], ids=str)
def test_a_marker_that_adds_nothing_passes_its_test_and_has_a_flat_effect(association):
    truth = simulate.extended("lines", 1).truth
    truth = replace(truth, coefficients={"age": 0.0, "drug": 0.0, "y1_value": 0.7})
    ranks = {"n_basis": 4} if association == "full" else {"kind": "linear"}
    fit = torchfjm.fit(truth.draw(500).cohort(), association=association, **ranks)
    tests = fit.marker_tests()
    assert tests.p_value["y1"] < 1e-6
    assert tests.p_value["y2"] > 0.05
    rising, flat = (fit.marker_effect(name, 3, 2) for name in ("y1", "y2"))
    assert rising.upper.iloc[0] < rising.lower.iloc[-1] / 5
    assert flat.lower.max() < flat.upper.min()


def test_with_one_term_a_markers_test_and_effect_are_its_hazard_ratios():
    fit = lines("age", "drug", intervals="profile")
    estimate, error, *_ = fit.coefficients.loc["bili_value"]
    assert fit.marker_tests().statistic["bili"] == pytest.approx((estimate / error) ** 2)
    effect = fit.marker_effect("bili", 2, 1e-3)
    slopes = np.diff(np.log(-np.log1p(-effect.risk))) / np.diff(effect.value)
    np.testing.assert_allclose(slopes, estimate, rtol=1e-3)
    assert len(plots.marker_effect(fit, "albumin").lines[0].get_xdata()) == len(effect)
    with pytest.raises(InputError, match="Did you mean 'bili'"):
        fit.marker_effect("bill")


def test_a_markers_test_is_of_the_effect_that_its_plot_shows():
    fit = cohorts.fitted_with()
    tests = fit.marker_tests(landmark=2).loc["albumin"]
    assert tests.p_value < 1e-3
    assert tests.own_p_value > 0.1
    assert (tests.df, tests.own_df) == (1, 2)
    assert cohorts.fitted_with(association="shared").marker_tests().p_value.isna().all()
    # With the scores in the hazard, the slope of the log cumulative hazard is what is tested.
    draws = [balanced(fit.model), *draw_parameters(fit.model, fit._covariance)]
    values, risks = risk_by_level(fit.model, draws, 1, 2, 2.5)
    slopes = np.diff(np.log(-np.log1p(-risks[:, 10:12, 0]))) / np.diff(values[10:12])
    assert np.sqrt(tests.statistic) == pytest.approx(-slopes[0, 0] / slopes[1:].std(), rel=0.1)


def test_a_two_step_summary_says_that_weakly_identified_effects_can_be_too_large():
    simulation = simulate.case_1(seed=5000)
    fit = torchfjm.fit(simulation.cohort(), method="two_step", domain=(0, 1), n_basis=9)
    truth = np.abs([*simulation.truth.coefficients.values()]).sum()
    assert fit.coefficients.estimate.abs().sum() > 1.5 * truth
    text = " ".join(fit.summary().split())
    assert "many times too large, or have the wrong sign" in text
    assert "towards 0" not in text


def test_the_summary_labels_direct_effects_and_rows_at_average_covariates():
    cohort = courses.cohort(**courses.DEATH, outcomes=["bili"])
    fit = torchfjm.fit(cohort, **LINES, mean_covariates={"drug": "smooth"})
    assert "Outcomes, at average covariates" in fit.summary()
    assert "drug (direct)" in fit.summary()
    assert "drug" in fit.coefficients.index
    slopes = []
    for arm in (0, 1):
        new = pd.DataFrame({"id": [1], "year": 0, "age": 50, "drug": arm, "bili": None})
        slopes.append(fit.predict_outcomes(new, 0, [0, 1], intervals=False)["mean"].diff()[1])
    average = np.interp(cohort.covariates[:, 1].mean(), [0, 1], slopes)
    assert fit.parameters.estimate["slope", "bili"] == pytest.approx(average, abs=1e-4)

    scores = torchfjm.fit(cohort, **SMALL, mean_covariates=["drug"]).summary()
    assert "those of drug also take in the effect of moving the means" in " ".join(scores.split())
    assert "(direct)" not in scores


def test_select_finds_the_true_association_and_noise():
    simulation = simulate.extended("serial", 100)
    search = {"associations": ["slope", "value"], "families": {"y1": ["gaussian", "serial"]}}
    table, best = torchfjm.select(simulation.cohort(), kind="linear", **search)
    assert (best.record.model.association, best.record.model.serial) == ("value", ["y1"])
    assert table.families.tolist() == ["gaussian", *["y1: serial"] * 2]
    assert table.bic[table.best].item() == table.bic.min()


def test_select_by_brier_score_has_the_scores_of_evaluate_whose_differences_are_paired():
    cohort = courses.cohort(**DEATH, outcomes=["bili"])
    protocol = {"landmarks": [2], "horizons": [3], "folds": 2}
    search = {"associations": ["none", "value"], "criterion": "brier", "evaluate": protocol}
    table, best = torchfjm.select(cohort, kind="linear", **search)
    scores = torchfjm.evaluate(cohort, **protocol, **LINES, resamples=50).table.set_index("model")
    assert best.record.model.association == "value"
    assert table.brier[1] == pytest.approx(scores.brier["joint model"])

    cox = scores.loc["Cox on last values"]
    assert cox.brier_difference == pytest.approx(cox.brier - table.brier[1])
    assert cox.brier_difference_lower < cox.brier_difference < cox.brier_difference_upper
    width = cox.brier_difference_upper - cox.brier_difference_lower
    assert width < (cox.brier_upper - cox.brier_lower) / 2  # because they are paired
    assert np.isnan(scores.auc_difference["joint model"])

    binary = courses.cohort(**DEATH, outcomes=["hepato"], transforms={}).subset(np.arange(60))
    with pytest.raises(InputError, match=r"select\.criterion: brier"):
        torchfjm.select(binary, kind="linear", families={"hepato": ["gaussian", "bernoulli"]})
