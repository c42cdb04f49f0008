"""The markers' formulas. The expected values are from lme4 1.1-31, by maximum likelihood.

Its standard errors take the variances as known, so those of the full information are a little
larger.
"""

import copy

import numpy as np
import pytest
import torch

import torchfjm
from tests.formulas.cohorts import DEATH, VISITS, cohort, lines
from tests.interrupt import InterruptAt

pytestmark = pytest.mark.usefixtures("few_draws")
CHANGING = {"covariates": ["dose"], "time_varying": ["dose"], "visit_covariates": ["practice"]}
LME4 = {
    "year * drug + age + (1 | id)": (
        {"covariates": ["drug", "age"]},
        (-1885.526, 7),
        {
            "Intercept": (0.5728, 0.3081),
            "drug": (-0.1397, 0.1292),
            "year:drug": (0.01153, 0.008658),
        },
    ),
    "ns(year, df=3) + arm + bs(age, df=4) + (1 + year || id)": (
        {"covariates": ["arm", "age"]},
        (-1530.517, 13),
        {
            "ns(year, df=3)_2": (2.068, 0.1672),
            "arm_c": (0.0433, 0.1436),
            "bs(age, df=4)_4": (0.8692, 0.7849),
        },
    ),
    "year + practice + dose + year:dose + I(year > 2) + (1 | id)": (
        CHANGING,
        (-1875.241, 8),
        {
            "practice": (-0.0282, 0.03565),
            "dose": (-0.0525, 0.03346),
            "I(year > 2)": (0.169, 0.03723),
        },
    ),
    "0 + arm + arm:year + offset(0.01 * age) + (ns(year, 2) | id)": (
        {"covariates": ["arm", "age"]},
        (-1427.07, 13),
        {"arm_a": (-0.05382, 0.1004), "arm_c": (0.04593, 0.1005)},
    ),
    "year + cluster + (1 + year | id) + (1 | site)": (
        {"outcomes": "by_site", "covariates": ["cluster", "site"]},
        (-1547.006, 8),
        {"Intercept": (0.4711, 0.1784), "cluster": (0.06632, 0.2515)},
    ),
    "year + (1 | id) + (1 | code)": (
        {"outcomes": "by_site", "covariates": ["code"]},
        (-1903.991, 5),
        {"Intercept": (0.5775, 0.1211)},
    ),
    "year + (1 | id) + (1 | clinic)": (
        {"outcomes": "by_clinic", "covariates": ["clinic"]},
        (-1922.813, 5),
        {"Intercept": (0.5842, 0.09323), "year": (0.09518, 0.004331)},
    ),
}


@pytest.mark.parametrize("formula", LME4)
def test_it_matches_lme4(formula):
    keys, (log_likelihood, df), expected = LME4[formula]
    fit = lines(cohort(**keys), formula)
    assert fit.converged
    assert (fit.log_likelihood, fit.df) == pytest.approx((log_likelihood, df), abs=0.005)
    found = fit.fixed_effects.droplevel("outcome")
    for term, (estimate, error) in expected.items():
        assert found.estimate[term] == pytest.approx(estimate, abs=0.01 * error)
        assert found.std_error[term] == pytest.approx(error, rel=0.03)
    if "clinic" in formula:  # with three subjects a centre, the two variances trade off
        variances = fit.parameters.estimate[["random_variance", "centre_variance"]]
        assert variances.tolist() == pytest.approx([1.1344, 0.5196], rel=0.01)


def test_a_spline_keeps_its_training_knots_and_goes_on_as_in_r(tmp_path):
    lines(cohort(), "ns(year, df=3) + (1 | id)").save(tmp_path)
    basis = torchfjm.load(tmp_path).model.mfmm.basis
    found = basis.scale.undo(basis(torch.tensor([-1.0, 20.0]))[:, 1:])
    expected = [[0.209776, -0.481572, 0.271796], [-0.952354, 0.439175, 1.513179]]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_forecast_carries_a_changing_covariate_and_drops_a_visits():
    fit = lines(cohort(**CHANGING), "year + practice + dose + (1 | id)")
    history, effects = VISITS.query("id == 2 and year < 3"), fit.fixed_effects.estimate["log_bili"]
    last = history.iloc[[-1]]
    fitted = fit.residuals(torchfjm.Cohort.from_schema(fit.schema, history)).fitted.iloc[-1]
    forecast = fit.predict_outcomes(history, 3, [4], intervals=False)["mean"][0]
    assert forecast == pytest.approx(
        fitted - effects.practice + effects.year * (4 - last.year.item())
    )
    future = last[["id"]].assign(year=3.5, dose=1 - last.dose)
    moved = fit.predict_outcomes(history, 3, [4], intervals=False, future=future)["mean"][0]
    assert moved - forecast == pytest.approx(effects.dose * (1 - 2 * last.dose.item()))


def test_with_the_mfmm_a_formula_is_the_shift_of_mean_covariates():
    subjects = cohort(["log_bili", "albumin"], ["sex"], VISITS[VISITS.id <= 100], **DEATH)
    small = {"n_basis": 4, "shared_rank": 1, "specific_rank": 1, "smoothing": 0}
    formulas = dict.fromkeys(subjects.schema.outcomes, "year + sex")
    keys, written = (
        torchfjm.fit(subjects, **small, **x)
        for x in ({"mean_covariates": ["sex"]}, {"formulas": formulas})
    )
    assert written.log_likelihood == pytest.approx(keys.log_likelihood, abs=0.01)
    assert written.df == keys.df
    np.testing.assert_allclose(written.fixed_effects, keys.fixed_effects, atol=0.003)
    assert written.summary().index("Fixed effects") < written.summary().index("Hazard")


def test_a_new_centre_averages_over_the_centres_and_a_stopped_fit_resumes(tmp_path):
    subjects = cohort("by_site", ["site"], VISITS[VISITS.id <= 120], **DEATH)
    options = {"hazard": "value(by_site) + (1 | site)", "baseline": "weibull", "report": False}
    formula, trainer = "year + (1 | id) + (1 | site)", {"callbacks": [InterruptAt(8)]}
    with pytest.raises(KeyboardInterrupt):
        lines(subjects, formula, **options, output=tmp_path, trainer=trainer)
    lines(subjects, formula, **options, output=tmp_path, resume=True)
    fit = torchfjm.load(tmp_path)
    np.testing.assert_allclose(
        fit.centre_effects, lines(subjects, formula, **options).centre_effects, atol=1e-4
    )

    history = VISITS.query("id == 20 and year < 1").assign(followup=1.0, death=0)
    known = torchfjm.Cohort.from_schema(fit.schema, history)
    each, (points, weights) = (
        torchfjm.Forecaster(copy.deepcopy(fit.model), fit.schema),
        np.polynomial.hermite_e.hermegauss(5),
    )
    centres, rows = each.model.mfmm.centres, []
    for a, b in np.ndindex(5, 5):
        centres.effects.data[:] = centres.spread * torch.tensor(points[[a, b]])
        weight = weights[a] * weights[b] * np.exp(each.log_likelihoods(known).item())
        rows.append((each.predict_survival(known, 1, [4], intervals=False).survival[0], weight))
    new = fit.predict_survival(history.assign(site="elsewhere"), 1, [4])
    chances, weights = np.transpose(rows)
    assert new.survival[0] == pytest.approx(np.average(chances, weights=weights), abs=1e-4)
    assert np.ptp(chances) > 0.1
