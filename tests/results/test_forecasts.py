import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests import brute_force, cohorts
from torchfjm.nn import Batch

VISITS = cohorts.frame("pbc3")
HISTORY = VISITS[VISITS.id.between(2, 9)].drop(columns=["followup", "death"])


@pytest.fixture
def fit():
    return cohorts.fitted("pbc3")


@pytest.mark.parametrize("name", ["strata", "mean covariates", "all"])
def test_forecasts_match_integration_over_all_the_scores(name):
    cohort, options = cohorts.extended(name)
    model = cohorts.rough_model(cohort, shared_rank=1, specific_rank=1, **options)
    forecaster, new = torchfjm.Forecaster(model, cohort.schema), cohort.subset(np.arange(6))
    survival = forecaster.predict_survival(new, 20, [44], intervals=False)
    incidence = forecaster.predict_incidence(new, 20, [44], intervals=False)
    outcomes = forecaster.predict_outcomes(new, 20, [44])
    for subject, id_ in enumerate(new.ids):
        given = brute_force.scores_given_outcomes(model.mfmm, cohort, subject, until=20)
        scores, weights = brute_force.grid(*given[1:], 14)

        def alive(time, subject=subject, scores=scores):
            return brute_force.survival(model, cohort, subject, scores, time)

        total = weights @ alive(20)
        assert survival.survival[subject] == pytest.approx(weights @ alive(44) / total, abs=1e-5)

        causes, first = list(brute_force.hazards(model, cohort, subject, scores)), 0
        for time in np.arange(24, 45, 4):
            rates = [jumps[times == time].sum() * risk for times, jumps, risk in causes]
            first += (alive(time - 1) - alive(time)) * rates[0] / (sum(rates) + 1e-300)
        found = incidence[incidence.id == id_].incidence.iloc[0]
        assert found == pytest.approx(weights @ first / total, abs=1e-5)

        means, design, _ = brute_force.linear_form(model.mfmm, [44.0], cohort.covariates[subject])
        values, rows = means + scores @ design.T, outcomes[outcomes.id == id_]
        np.testing.assert_allclose(
            rows["mean"], np.average(values, 0, weights * alive(20)), atol=1e-3
        )
        variance = np.cov(values.T, aweights=weights * alive(20), bias=True).diagonal()
        np.testing.assert_allclose((rows.upper - rows["mean"]) / 1.959964, variance**0.5, rtol=1e-3)
        noisy = variance + model.mfmm.noise_variance.detach().numpy()
        np.testing.assert_allclose(
            (rows["mean"] - rows.new_lower) / 1.959964, noisy**0.5, rtol=1e-3
        )


def test_a_survival_interval_holds_the_central_95_percent_of_the_scores_posterior(fit, pbc):
    forecast = torchfjm.Forecaster(fit.model, fit.schema).predict_survival(
        pbc.subset([1, 2, 5]), 1, [6]
    )
    for subject, row in zip([1, 2, 5], forecast.itertuples(), strict=True):
        given = brute_force.scores_given_outcomes(fit.model.mfmm, pbc, subject, until=1)
        scores = np.random.default_rng(0).multivariate_normal(*given[1:], 200_000)
        weights, later = (brute_force.survival(fit.model, pbc, subject, scores, t) for t in (1, 6))
        assert np.average(later / weights < row.lower, weights=weights) == pytest.approx(
            0.025, abs=0.006
        )
        assert np.average(later / weights > row.upper, weights=weights) == pytest.approx(
            0.025, abs=0.006
        )


def test_the_parameters_uncertainty_matches_cox_when_there_is_no_association(pbc):
    fit = cohorts.fitted("pbc3", association="none")
    forecast = fit.predict_survival(pbc.subset([3]), 0, [8]).iloc[0]
    # Tsiatis's variance of a Breslow cumulative hazard.
    covariates = pbc.covariates - pbc.covariates[3]
    risk, times = np.exp(covariates @ fit.coefficients.estimate), pbc.duration[pbc.event]
    weights = (pbc.duration >= times[:, None]) * risk
    totals, early = weights.sum(1), times <= 8
    means = weights @ covariates / totals[:, None]
    information = covariates.T * (weights / totals[:, None]).sum(0) @ covariates - means.T @ means
    slope = early / totals @ means
    variance = early @ totals**-2 + slope @ np.linalg.solve(information, slope)
    assert -np.log(forecast.survival) == pytest.approx(early @ (1 / totals), rel=1e-5)
    limits = np.log(np.log([forecast.upper, forecast.lower]) / np.log(forecast.survival))
    margin = 1.96 * variance**0.5 / (early @ (1 / totals))
    assert limits == pytest.approx([-margin, margin], abs=0.25 * margin)


def test_with_no_covariates_the_interval_is_nelson_aalens():
    columns = cohorts.reference("pbc3")["data"] | {"covariates": []}
    cohort = torchfjm.Cohort.from_frame(VISITS[VISITS.id <= 150], **columns)
    forecast = torchfjm.fit(cohort, association="none").predict_survival(
        cohort.subset([0]), 0, [10]
    )
    at_risk = (
        cohort.duration >= cohort.duration[cohort.event & (cohort.duration <= 10), None]
    ).sum(1)
    hazard, error = (1 / at_risk).sum(), np.linalg.norm(1 / at_risk)
    expected = np.exp(-hazard * np.exp(np.array([1.96, -1.96]) * error / hazard))
    np.testing.assert_allclose(forecast[["lower", "upper"]].iloc[0], expected, atol=0.025)


@pytest.mark.filterwarnings("ignore:Some rows")
def test_a_subject_who_already_has_the_diagnosis_is_flagged():
    columns = cohorts.reference("pbc3")["data"] | {"duration": None, "event": None}
    cohort = torchfjm.Cohort.from_frame(VISITS, **columns, diagnosis="stage", event_value=4)
    fit = torchfjm.fit(cohort, specific_rank=0)
    with pytest.warns(torchfjm.DataWarning, match="Subject 1 already has the diagnosis"):
        flagged = fit.predict_survival(VISITS[VISITS.id == 1], horizons=[1], intervals=False)
    blind = fit.predict_survival(
        VISITS[VISITS.id == 1].drop(columns="stage"), horizons=[1], intervals=False
    )
    assert flagged.equals(blind)


@pytest.mark.parametrize("method", ["predict_survival", "predict_outcomes"])
def test_later_rows_the_order_of_rows_other_subjects_and_saving_change_nothing(
    fit, method, tmp_path
):
    expected = getattr(fit, method)(HISTORY, 3, [4, 6])
    tampered = HISTORY.assign(albumin=HISTORY.albumin.where(HISTORY.year <= 3, 99))
    fit.save(tmp_path)
    found = getattr(torchfjm.load(tmp_path), method)(
        tampered.sample(frac=1, random_state=0), 3, [4, 6]
    )
    pd.testing.assert_frame_equal(found, expected)
    alone = getattr(fit, method)(HISTORY[HISTORY.id == 4], 3, [4, 6])
    among_others = expected[expected.id == 4].reset_index(drop=True)
    pd.testing.assert_frame_equal(
        alone.loc[:, :"lower"].iloc[:, :-1], among_others.loc[:, :"lower"].iloc[:, :-1], atol=1e-6
    )
    # The limits are quantiles over a grid, whose size the neediest subject sets.
    pd.testing.assert_frame_equal(alone, among_others, atol=1e-6)


def test_the_default_landmark_is_each_subjects_last_visit(fit):
    history = HISTORY[HISTORY.year < 6]
    last = history.groupby("id").year.max()
    found = fit.predict_survival(history, horizons=[0, 2], intervals=False)
    np.testing.assert_allclose(found.time, (last.to_numpy()[:, None] + [0, 2]).ravel())
    assert (found.survival[::2] == 1).all()
    pd.testing.assert_frame_equal(
        found, fit.predict_survival(history, last, horizons=[0, 2], intervals=False)
    )


def test_no_visit_before_the_landmark_gives_the_forecast_from_covariates_alone(fit):
    late = HISTORY[(HISTORY.id == 2) & (HISTORY.year > 2)]
    blank = late.head(1).assign(year=0.0, log_bili=np.nan, albumin=np.nan, log_protime=np.nan)
    late = pd.concat([blank, late])
    found = fit.predict_survival(late, 0, [5], intervals=False)
    pd.testing.assert_frame_equal(found, fit.predict_survival(blank, 0, [5], intervals=False))
    np.testing.assert_allclose(
        fit.predict_outcomes(late, 0, [5])["mean"], fit.mean_curves(5).iloc[0]
    )


def test_times_beyond_the_data_follow_the_rule_and_warn(fit):
    last = fit.baseline_hazard().time.max()
    with pytest.warns(torchfjm.DataWarning, match="past the last training event"):
        survival = fit.predict_survival(HISTORY.head(1), times=[last, 30], intervals=False).survival
    assert survival[0] == survival[1]
    with pytest.warns(torchfjm.DataWarning, match="keeps its end value"):
        means = fit.predict_outcomes(HISTORY.head(1), times=[20, 30], intervals=False)["mean"]
    assert means[0] == means[1]


@pytest.mark.parametrize(
    ("history", "arguments", "message"),
    [
        (HISTORY.assign(sex="x"), {"times": [4]}, "'x'"),
        (HISTORY.drop(columns="age"), {"times": [4]}, "'age'"),
        (HISTORY, {}, "Give times"),
        (HISTORY, {"horizons": [-2]}, "forwards"),
        (HISTORY, {"horizons": np.array([7], "timedelta64[D]")}, "finite numbers"),
        (HISTORY, {"times": [np.nan]}, "finite numbers"),
        (HISTORY, {"times": [4], "landmark": [1, 2]}, "one time"),
        (HISTORY, {"times": [4], "log_risk": {2: 0.1}}, "no value for subject 3"),
        (HISTORY, {"times": [4], "log_risk": np.zeros(8)}, "keyed by id"),
    ],
)
def test_a_bad_request_is_refused(fit, history, arguments, message):
    with pytest.raises(torchfjm.InputError, match=message):
        fit.predict_survival(history, **arguments)


def test_scores_parts_and_residuals_agree_with_the_module_and_each_other(fit, pbc):
    with torch.no_grad():
        expected = fit.model.scores(Batch.from_cohort(pbc))
    scores = fit.scores(pbc)
    np.testing.assert_allclose(scores.mean, expected.mean, atol=1e-7)
    np.testing.assert_allclose(scores.covariance, expected.covariance, atol=1e-7)

    one = pbc.subset([1])
    parts = fit.decompose(one, times=one.time).query("outcome == 'albumin'")
    with torch.no_grad():
        phi = fit.model.mfmm.shared_eigenfunctions(torch.tensor(one.time)).numpy()
    shared = fit.to_dict()["scale"]["albumin"] * phi @ scores.mean.loc[2, ["shared_1", "shared_2"]]
    np.testing.assert_allclose(parts.shared, shared, atol=1e-6)
    np.testing.assert_allclose(parts["mean"], fit.mean_curves(one.time).albumin)
    residuals = fit.residuals(pbc)
    np.testing.assert_allclose(
        residuals.query("id == 2 and outcome == 'albumin'").fitted, parts.total
    )
    assert residuals.groupby("outcome").standardised.mean().abs().max() < 1e-4

    martingale = fit.martingale_residuals(pbc)
    np.testing.assert_allclose(
        martingale.residual @ np.c_[np.ones(312), pbc.covariates], 0, atol=0.01
    )
    assert martingale.expected.sum() == pytest.approx(140)


def test_bands_match_the_spread_of_refits_to_simulated_cohorts():
    times, means, functions = [0.1, 0.6], [], []
    for seed in range(16):
        fit = torchfjm.fit(
            torchfjm.simulate.case_2(300, seed=seed).cohort(), smoothing=0, n_basis=7, domain=(0, 1)
        )
        means.append(fit.mean_bands(times))
        functions.append(fit.eigenfunctions(times).assign(estimate=lambda x: x.estimate.abs()))
    for tables in (means, functions):
        spread = np.std([table.estimate for table in tables], 0, ddof=1)
        claimed = np.mean([(table.upper - table.lower) / 3.92 for table in tables], 0)
        assert np.median(claimed / spread) == pytest.approx(1, abs=0.25)


def test_a_cohort_on_another_clock_is_refused(fit):
    units = {"recorded_unit": "years", "time_unit": "months"}
    keys = cohorts.reference("pbc3")["data"] | units
    with pytest.raises(torchfjm.InputError, match="other times"):
        fit.predict_survival(torchfjm.Cohort.from_frame(cohorts.frame("pbc3"), **keys), 3, [6])
