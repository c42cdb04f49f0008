"""Hazards on the curves, smooth baselines, and covariates that change, from the user's side."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import torchfjm
from tests import cohorts
from torchfjm.nn import Batch

VISITS, COLUMNS = cohorts.frame("pbc3"), cohorts.reference("pbc3")["data"]
LINES = {"kind": "linear", "association": "value"}
SPLINES = {"n_basis": 5, "smoothing": 0, "domain": (0, 14.30527), "association": "value"}


def cohort_of(visits=VISITS, **columns):
    return torchfjm.Cohort.from_frame(visits, **COLUMNS | columns)


def gaps(fit, estimates, errors):
    return abs(fit.coefficients.estimate.to_numpy() - estimates) / errors


@pytest.mark.parametrize(
    ("association", "log_likelihood", "shape", "estimates", "errors"),
    [
        (
            "value",
            -1892.09,
            1.119,
            [0.06478, -0.1484, -0.03028, 1.358],
            [0.009219, 0.249, 0.1837, 0.1012],
        ),
        (
            ["value", "slope"],
            -1889.8,
            1.204,
            [0.06454, -0.1353, -0.03753, 1.23, 1.916],
            [0.009562, 0.2537, 0.1892, 0.1242, 0.9561],
        ),
    ],
)
def test_lines_with_a_weibull_baseline_match_the_r_package_jm(
    association, log_likelihood, shape, estimates, errors
):
    cohort = cohort_of(outcomes=["log_bili"])
    fit = torchfjm.fit(cohort, kind="linear", association=association, baseline="weibull")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.05)
    assert gaps(fit, estimates, errors).max() < 0.15
    np.testing.assert_allclose(fit.coefficients.std_error, errors, rtol=0.03)
    assert fit.parameters.estimate["weibull_shape"].item() == pytest.approx(shape, abs=0.015)
    table = fit.baseline_hazard()
    np.testing.assert_allclose(table.hazard * table.time / table.cumulative, shape, atol=0.015)


def test_lines_with_a_spline_baseline_match_jmbayes2s_posterior():
    fit = cohorts.fitted("pbc3", **LINES)
    assert list(fit.coefficients.index[3:]) == [f"{x}_value" for x in COLUMNS["outcomes"]]
    means = [0.0459, 0.232, -0.019, 1.037, -2.203, 2.244]
    assert gaps(fit, means, [0.0128, 0.29, 0.192, 0.132, 0.43, 1.49]).max() < 0.5
    assert fit.to_dict()["model"]["baseline"] == "spline"
    assert 38 < fit.df < 42  # 36, the level and slope of the baseline, and some of its curvature
    assert fit.to_dict()["integration_error"] < 0.01
    assert "integration error" in " ".join(fit.summary().split())


def test_the_mfmm_with_values_matches_an_independent_fit():
    fit = cohorts.fitted("pbc3", **SPLINES, baseline="weibull")
    assert (fit.converged, fit.df) == (True, 46)
    assert fit.log_likelihood == pytest.approx(-547.4, abs=0.2)
    errors = [0.01032, 0.2649, 0.1975, 0.1368, 0.3772, 1.29]
    assert gaps(fit, [0.04821, 0.1948, -0.00138, 1.138, -1.853, 2.792], errors).max() < 0.05
    np.testing.assert_allclose(fit.coefficients.std_error, errors, rtol=0.01)


def test_naming_the_value_association_of_lines_changes_only_the_names(pbc):
    plain = cohorts.fitted("pbc3", kind="linear")
    named = torchfjm.fit(pbc, **LINES, baseline="breslow")
    assert list(plain.coefficients.index[3:]) == COLUMNS["outcomes"]
    assert named.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(named.coefficients, plain.coefficients, rtol=2e-3, atol=1e-4)


def test_with_no_association_changing_covariates_give_coxs_estimates_on_start_and_stop_rows():
    visits = VISITS[VISITS.id < 150].assign(
        dose=lambda x: x.groupby("id").cumcount() * (x.id % 3), edema=lambda x: x.edema.astype(str)
    )
    visits = visits[visits.year < visits.followup]
    names = ["age", "dose", "edema"]
    cohort = cohort_of(
        visits,
        outcomes=["albumin"],
        covariates=names,
        categorical=["edema"],
        time_varying=names[1:],
    )
    fit = torchfjm.fit(cohort, kind="linear", association="none", baseline="breslow")
    stop = visits.groupby("id").year.shift(-1).fillna(visits.followup)
    terms = pd.get_dummies(visits[names], drop_first=True, dtype=float)
    # PHReg counts a row as at risk at its own entry, so that must come just after a tied event.
    theirs = PHReg(stop, terms, visits.death * (stop == visits.followup), visits.year + 1e-9).fit()
    np.testing.assert_allclose(fit.coefficients.estimate, theirs.params, rtol=1e-4)
    np.testing.assert_allclose(fit.coefficients.std_error, theirs.bse, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The hazard ratio of log_bili_slope")
def test_units_and_the_order_of_rows_and_outcomes_change_nothing():
    options = {
        "association": ["value", "slope", "average"],
        "kind": "linear",
        "baseline": "weibull",
    }
    outcomes = ["log_bili", "albumin"]
    base = torchfjm.fit(cohort_of(outcomes=outcomes), **options)
    other = VISITS.sample(frac=1, random_state=0).eval(
        "year = year * 12\nfollowup = followup * 12\nalbumin = 7 - 10 * albumin\nid = 999 - id"
    )
    fit = torchfjm.fit(cohort_of(other, outcomes=outcomes[::-1]), **options)
    terms = base.coefficients.index
    units = np.where(terms.str.startswith("albumin"), -10, 1) / np.where(
        terms.str.endswith("slope"), 12, 1
    )
    assert (
        gaps(base, fit.coefficients.estimate[terms] * units, base.coefficients.std_error).max()
        < 1e-3
    )
    change = 140 * np.log(12) + len(VISITS) * np.log(10)
    assert fit.log_likelihood + change == pytest.approx(base.log_likelihood, abs=1e-4)


def test_a_smooth_baseline_gives_smooth_forecasts_and_held_out_subjects_a_likelihood(pbc):
    known, new = pbc.subset(pbc.ids % 3 > 0), pbc.subset(pbc.ids % 3 == 0)
    fit = torchfjm.fit(known, baseline="spline", n_basis=5, shared_rank=1, specific_rank=1)
    assert fit.converged
    assert fit.model(Batch.from_cohort(new)).isfinite().all()
    steps = fit.predict_survival(new.subset([0]), 1, np.linspace(2, 2.1, 8), intervals=False)
    assert (np.diff(steps.survival) < 0).all()
    np.testing.assert_allclose(np.diff(steps.survival), np.diff(steps.survival).mean(), rtol=0.1)
    with pytest.warns(torchfjm.DataWarning, match="past the training follow-up.*last value"):
        late = fit.predict_survival(new.subset([1]), 1, [15, 16], intervals=False)
    assert late.survival[1] < late.survival[0]
    assert fit.martingale_residuals(known).residual.sum() == pytest.approx(0, abs=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("few_draws")
def test_every_extension_works_together_through_saving_and_the_report(tmp_path):
    visits = VISITS.assign(
        entry=(VISITS.id % 4 * 0.25).where(lambda x: x < VISITS.followup, 0),
        treated=1 * (VISITS.year > VISITS.id % 7),
    )
    design = {
        "event": "ending",
        "causes": ["death", "transplant"],
        "entry": "entry",
        "strata": "drug",
    }
    covariates = {"covariates": ["age", "treated"], "time_varying": ["treated"]}
    cohort = cohort_of(visits, outcomes=["log_bili", "albumin"], **design, **covariates)
    association = {"log_bili": ["value", "average"], "albumin": "value"}
    fit = torchfjm.fit(
        cohort, kind="linear", association=association, mean_covariates=["age"], output=tmp_path
    )
    assert fit.converged
    assert fit.coefficients.std_error.between(0, 5, inclusive="neither").all()
    assert fit.coefficients.hazard_ratio_lower["death:log_bili_value"] > 1
    assert set(fit.to_dict()["smoothing_weights"]["baseline"]) == {"death", "transplant"}
    loaded, history = torchfjm.load(tmp_path), visits.query("id in (2, 7)")
    assert loaded.to_dict() == fit.to_dict()
    incidence = loaded.predict_incidence(history, 2, [6])
    assert incidence.equals(fit.predict_incidence(history, 2, [6]))
    survival = fit.predict_survival(history, 2, [6], intervals=False).set_index("id").survival
    np.testing.assert_allclose(survival + incidence.groupby("id").incidence.sum(), 1)
    assert "average so far" in (tmp_path / "report.html").read_text()


@pytest.mark.usefixtures("few_draws")
def test_select_and_evaluate_take_a_value_association(pbc):
    table, best = torchfjm.select(pbc, [1, 2], [0, 1], **SPLINES, baseline="weibull")
    assert table.note[table.specific_rank == 0].str.contains("cannot be told apart").all()
    alone = torchfjm.fit(pbc, **SPLINES, baseline="weibull", specific_rank=1)
    assert best.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-3)
    scores = torchfjm.evaluate(pbc, [3], [3], folds=2, resamples=0, **LINES).table.set_index(
        "model"
    )
    assert scores.brier["joint model"] < scores.brier["Cox on covariates"] - 0.02


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_follow_up_that_outlasts_the_visits_is_a_warning():
    early = cohort_of(VISITS[VISITS.year < 3], outcomes=["log_bili"])
    with pytest.warns(torchfjm.FitWarning, match="outside the visits.*keeps its end value"):
        torchfjm.fit(early, association="value", specific_rank=0, max_iterations=1)
    assert cohorts.fitted("pbc3", **LINES).warnings == []


@pytest.mark.parametrize("seed", [0, 2])
def test_a_slope_that_does_not_vary_is_an_answer_and_no_failure(seed):
    rng = np.random.default_rng(seed)
    level = rng.normal(size=313)[VISITS.id]
    visits = VISITS.assign(y=2 + 0.3 * VISITS.year + level + rng.normal(0, 0.5, len(VISITS)))
    fit = torchfjm.fit(cohort_of(visits, outcomes=["y"]), kind="linear")
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.parameters.estimate["slope_variance"].item() < 1e-3
    assert fit.parameters.estimate["intercept_variance"].item() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"association": "vlaue"}, "Did you mean 'value'"),
        ({}, {"association": ["value", "full"]}, "cannot have 'full' there"),
        ({}, {"association": {"bili": "value"}}, "'bili', which is not in data.outcomes"),
        ({}, {"association": "value", "specific_rank": 0}, "cannot be told apart"),
        ({}, {"association": "slope", "n_basis": 1}, "no slope"),
        (
            {},
            {"association": "value", "method": "two_step"},
            "two_step does not work with model.as",
        ),
        ({}, {"baseline": "spline", "e_step": "monte_carlo"}, "monte_carlo does not work with"),
        ({"time_varying": ["drug"]}, {"kind": "pfl"}, "pfl does not work with data.time_varying"),
        ({"time_varying": ["drug"]}, {"mean_covariates": ["drug"]}, "changes in time"),
        ({"entry": "early"}, {"baseline": "weibull"}, "no hazard before time 0"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(columns, options, message):
    with pytest.raises(torchfjm.InputError, match=message):
        torchfjm.fit(cohort_of(VISITS.assign(early=-1), **columns), **options)


def test_likelihoods_with_jumps_and_with_densities_are_not_compared():
    fits = {"jumps": cohorts.fitted("pbc3"), "smooth": cohorts.fitted("pbc3", **LINES)}
    with pytest.raises(torchfjm.InputError, match="cannot be compared"):
        torchfjm.compare(fits)


@pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
def test_a_coefficient_that_runs_off_ends_the_fit_with_its_cause():
    visits = VISITS[VISITS.id < 120].assign(x=lambda x: -x.followup)
    cohort = cohort_of(visits, outcomes=["log_bili"], covariates=["x"])
    fit = torchfjm.fit(cohort, **LINES, max_iterations=60)
    assert not fit.converged
    assert "'x' separates the events" in " ".join(fit.warnings)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_many_small_strata_under_a_smooth_baseline_are_a_warning():
    cohort = cohort_of(VISITS.assign(site=VISITS.id % 20), outcomes=["log_bili"], strata="site")
    with pytest.warns(torchfjm.FitWarning, match="140 events for 20 smooth baselines"):
        torchfjm.fit(cohort, **LINES, baseline="weibull", max_iterations=1)
