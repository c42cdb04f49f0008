"""Marginal curves and simulated cohorts, against each other and against other routes to them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfjm
from experiments import trials
from tests import cohorts
from tests.saved import kinds
from torchfjm import FitWarning, InputError, metrics

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAVED = Path(kinds.__file__).with_name("version_2")


@pytest.fixture(scope="module")
def trial():
    cohort = trials.simulate(300, 0)
    return torchfjm.fit(cohort, **trials.MODEL, baseline="weibull"), cohort


@pytest.fixture
def saved(request):
    with kinds.own_parts():
        yield torchfjm.load(SAVED / request.param), kinds.cohort(request.param)


def copies(cohort, count):
    many = cohort.subset(np.tile(np.arange(cohort.n_subjects), count))
    return replace(many, ids=np.arange(many.n_subjects))


@pytest.mark.parametrize(
    "saved",
    [
        "paper",
        "features",
        "log_risk",
        "entry_strata",
        "values_breslow",
        "states",
        "recurrences",
        "gaps",
        "waves",
    ],
    indirect=True,
)
def test_marginal_chances_are_the_mean_forecast_of_unmeasured_subjects(saved):
    fit, cohort = saved
    some, start = cohort.subset(np.arange(12)), 1.0 * bool(fit.schema.entry)
    found = fit.marginal_incidence(some, [3, 7], start=start)
    blank = replace(some.until(start), subject=some.subject[:0], **some._visits(slice(0)))
    forecast = fit._forecast_all(blank, start, np.array([3, 7]) - start, None).mean(0)
    np.testing.assert_allclose(found.iloc[:, 2], forecast.ravel()[: len(found)], atol=4e-3)
    assert ((found.lower <= found.iloc[:, 2]) & (found.iloc[:, 2] <= found.upper)).all()


@pytest.mark.parametrize(
    "saved",
    [
        "paper",
        "no_event",
        "entry_strata",
        "changing",
        "student_binary",
        "serial",
        "intervals",
        "states",
        "gaps",
    ],
    indirect=True,
)
def test_a_simulated_cohort_is_most_likely_under_the_model_that_made_it(saved):
    """Its score is 0 on average, in the hazards, the noise and the random effects."""
    fit, cohort = saved
    new = fit.simulate(copies(cohort, 2), seed=1)
    new.check()
    assert new.n_visits == pytest.approx(2 * cohort.n_visits, rel=0.2)
    model, there = fit.model, fit.model.working_parameters()
    subjects = model.prepare(torchfjm.nn.Batch.from_cohort(new))
    with torch.no_grad():
        before = model.likelihood(there)(subjects).log_likelihood
        for names in (["baseline", "log_jumps"], ["weight"], ["log_noise", "shape"], ["shared"]):
            moved = there.replace(**{name: there[name] * 1.001 for name in names})
            gains = model.likelihood(moved)(subjects).log_likelihood - before
            assert gains.sum().abs() <= 3.5 * gains.norm(), names


def test_simulated_survival_and_survivors_means_are_the_marginal_ones(trial):
    fit, cohort = trial
    new = fit.simulate(copies(cohort, 60), seed=2)
    assert new.digest() == fit.simulate(copies(cohort, 60), seed=2).digest()
    survival, means = (x(cohort, [5], "drug") for x in (fit.marginal_survival, fit.marginal_means))
    assert survival.columns.tolist() == ["drug", "time", "survival", "lower", "upper"]
    for arm in (0, 1):
        own = new.subset(new.covariates[:, 0] == arm)
        risk = metrics.incidence(own.duration, own.event, 5).estimate
        assert 1 - risk == pytest.approx(survival.survival[arm], abs=0.02)
        expected = means.query("among == 'survivors'")["mean"].iloc[arm]
        assert own.values[np.abs(own.time - 5) < 0.3].mean() == pytest.approx(expected, abs=0.05)
    censored = [metrics.incidence(x.duration, ~x.event, [5, 7]).estimate for x in (new, cohort)]
    np.testing.assert_allclose(*censored, atol=0.03)


def test_a_trials_answers_are_near_the_truth_and_add_up(trial):
    fit, cohort = trial
    found, true = trials.answers(fit, cohort), trials.truth(cohort.covariates[:, 1])
    assert (np.abs(found.estimate - list(true.values())) < 2.5 * found.std_error).all()
    assert found.estimate.iloc[0] == pytest.approx(found.estimate.iloc[3:5].sum())
    exact = fit.delta_method(lambda b: b["y~drug"] + 5 * b["y~year:drug"]).iloc[0]
    np.testing.assert_allclose(found.iloc[5], exact[found.columns], rtol=1e-3)
    slope = fit.marginal_mean_differences(cohort, [5], "drug").query("feature == 'slope'")
    assert slope.estimate.iloc[0] == pytest.approx(fit.fixed_effects.estimate["y", "year:drug"])
    table = fit.restricted_mean(cohort, 5, "drug", level=0.8)
    assert table.index.tolist() == [0, 1, "1 - 0"]
    assert "80\\% interval" in torchfjm.to_latex(table)


def test_the_direct_effect_is_that_of_a_model_whose_marker_ignores_the_treatment(trial):
    fit, cohort = trial
    direct = fit.mediation(cohort, [5], "drug").estimate[1]
    control = fit.marginal_survival(cohort, [5], "drug", values=[0]).survival[0]
    # Only the hazard reads age, so a change of age that matches the drug's coefficient mimics it.
    b = fit.coefficients.estimate
    older = replace(cohort, covariates=cohort.covariates + np.array([0, b["drug"] / b["age"]]))
    mimicked = fit.marginal_survival(older, [5], "drug", values=[0]).survival[0]
    assert direct == pytest.approx(mimicked - control, abs=1e-9)


def test_pbcs_curves_follow_kaplan_meier_for_six_years_and_later_are_warned_of(pbc):
    fit = cohorts.fitted_with()
    with pytest.warns(
        FitWarning, match=r"At 10 the model's survival .* 0\.37, and Kaplan-Meier's is 0\.48"
    ):
        table = fit.marginal_survival(pbc, [2, 4, 6, 10], "drug")
    for arm, rows in table[table.time < 10].groupby("drug"):
        own = pbc.subset(pbc.covariates[:, 2] == arm)
        risk = metrics.incidence(own.duration, own.event, rows.time).estimate
        np.testing.assert_allclose(1 - rows.survival, risk, atol=0.05)
    check = fit.simulated_check(pbc, 20).query("time == 0")
    assert check.observed.between(check.lower, check.upper).all()


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda fit, x: fit.marginal_survival(x, [5], "durg"), "Did you mean 'drug'"),
        (lambda fit, x: fit.marginal_survival(x, [-1]), "before the start"),
        (lambda fit, x: fit.marginal_survival(x, [5], level=95), "such as 0.95"),
        (lambda fit, x: fit.marginal_survival(x, [5], "sex", values=["x"]), "no level 'x'"),
        (lambda fit, x: fit.marginal_contrasts(x, [5], "drug", values=[1]), "two values"),
        (lambda fit, x: fit.restricted_mean(x, 5, cause="dead"), "cause cannot"),
        (lambda fit, x: fit.mediation(x, [5], "drug"), "cannot act through the markers"),
        (lambda fit, x: fit.simulate(x, seed=-1), "whole number"),
        (lambda fit, x: fit.simulate(torchfjm.datasets.load_pbc()), "needs a Cohort"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(pbc, ask, reason):
    with pytest.raises(InputError, match=reason):
        ask(cohorts.fitted_with(), pbc)


@pytest.mark.parametrize("saved", ["paper", "entry_strata", "two_step"], indirect=True)
def test_recalibration_finds_a_changed_hazard_and_is_saved(saved, tmp_path):
    fit, cohort = saved
    many = copies(cohort, 6)
    riskier = fit.simulate(many.with_log_risk(dict.fromkeys(many.ids.tolist(), 0.7)), seed=3)
    found = fit.recalibrate(new := replace(riskier, log_risk=None))
    factors = found.to_dict()["recalibration"]
    if fit.record.fit.method == "joint":
        assert list(factors["hazard_ratios"].values())[:1] == pytest.approx([np.exp(0.7)], rel=0.2)
        assert factors["slope"] == pytest.approx(1, abs=0.12)
    residuals = found.martingale_residuals(new).groupby("cause").residual.mean()
    assert residuals.abs().max() < 0.01
    np.testing.assert_allclose(
        found.coefficients.estimate, factors["slope"] * fit.coefficients.estimate
    )
    found.save(tmp_path)
    loaded, one = torchfjm.load(tmp_path), cohort.subset([1])
    assert "recalibrated to" in loaded.summary()
    assert loaded.predict_survival(one, 2, [5]).equals(found.predict_survival(one, 2, [5]))
