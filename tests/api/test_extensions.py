"""Competing risks, delayed entry, strata and the richer mixed models, through the public API."""

import copy
from functools import cache

import numpy as np
import pytest
import torch
from statsmodels.duration.hazard_regression import PHReg

import torchfjm
from experiments import recovery
from tests import brute_force, cohorts
from torchfjm.nn import Batch
from torchfjm.report import render_report

VISITS, COLUMNS = cohorts.frame("pbc3"), cohorts.reference("pbc3")["data"]
COMPETING = {"event": "ending", "causes": ["death", "transplant"]}
FEATURES = ["causes", "entry", "strata", "mean_covariates", "separate_scales", "own_covariance"]


@cache
def fitted(feature):
    simulation = torchfjm.simulate.extended(feature, 600)
    return simulation, recovery.fit_on_whole_study(
        simulation, smoothing=0, n_basis=6, **simulation.model_options
    )


@pytest.mark.parametrize(
    "data", [{"event": "ending", "causes": ["death"]}, {"entry": "zero"}, {"strata": "zero"}]
)
def test_a_trivial_design_gives_the_base_model(data):
    cohort = torchfjm.Cohort.from_frame(VISITS.assign(zero=0), **COLUMNS | data)
    fit, base = torchfjm.fit(cohort, **cohorts.reference("pbc3")["model"]), cohorts.fitted("pbc3")
    assert (fit.log_likelihood, fit.df) == pytest.approx((base.log_likelihood, base.df), abs=1e-5)
    np.testing.assert_allclose(fit.coefficients, base.coefficients, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "more_df"),
    [
        ({"specific": "scaled"}, 2),
        ({"specific": "own"}, 34),
        ({"mean_covariates": {"drug": "shift", "sex": "smooth"}}, 30),
    ],
)
def test_a_richer_mixed_model_contains_the_base_model(pbc, options, more_df):
    base, richer = cohorts.fitted("pbc3"), cohorts.reference("pbc3")["model"] | options
    parameters, model = (
        base.model.working_parameters(),
        torchfjm.training.build_model(pbc, **richer),
    )
    old, new = parameters.loadings, model.working_parameters().loadings
    loadings = old._replace(
        mean=torch.cat([old.mean, 0 * new.mean[..., 1:]], -1),
        specific=old.curves()[..., 3:] if len(new.specific) > 1 else old.specific,
        specific_scale=old.scale[: len(new.specific_scale)],
    )
    model.assign(parameters.replace(loadings=loadings))
    assert model(Batch.from_cohort(pbc)).sum().item() == pytest.approx(
        base.log_likelihood, abs=1e-6
    )
    fit = torchfjm.fit(pbc, **richer)
    assert fit.df == base.df + more_df
    assert fit.log_likelihood > base.log_likelihood


@pytest.mark.parametrize("feature", FEATURES)
def test_the_fit_is_a_stationary_point_near_the_truth(feature):
    simulation, fit = fitted(feature)
    assert fit.converged
    model = copy.deepcopy(fit.model)
    total = model(Batch.from_cohort(simulation.cohort())).sum()
    assert max(x.abs().max() for x in torch.autograd.grad(total, list(model.parameters()))) < 0.02
    truth, _, lower, upper = np.array(
        [*recovery.measure(fit, simulation.truth)["parameters"].values()]
    ).T
    assert ((lower < truth) & (truth < upper)).mean() > 0.8


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.usefixtures("few_draws")
def test_monte_carlo_saving_selection_and_evaluation_all_work(feature, tmp_path):
    simulation, exact = fitted(feature)
    cohort, options = (
        simulation.cohort(),
        {"smoothing": 0, "n_basis": 6, **simulation.model_options},
    )
    rules = {"burn_in_draws": 50, "draws": 200, "relative_change": 0, "absolute_change": 0}
    sampled = torchfjm.fit(cohort, **options, e_step="monte_carlo", monte_carlo=rules)
    assert sampled.converged
    assert 0 < exact.log_likelihood - sampled.log_likelihood < 1

    exact.save(tmp_path)
    loaded, few = torchfjm.load(tmp_path), cohort.subset([0, 1])
    assert loaded.summary() == exact.summary()
    if feature not in ("causes", "strata", "mean_covariates"):  # the report's own tests have these
        assert "Checks of the fit" in render_report(loaded, cohort.subset(np.arange(100)))
    assert loaded.predict_incidence(few, 3, [6]).equals(exact.predict_incidence(few, 3, [6]))

    choice = torchfjm.select(cohort.subset(np.arange(250)), [1, 2], [2], **options)
    assert choice.table.best.tolist() == [False, True]
    test = torchfjm.simulate.extended(feature, 400, seed=1).cohort()
    table = torchfjm.evaluate(cohort, [4], [4], test=test, model=loaded, resamples=0).table
    brier = table.groupby("model").brier.mean()
    assert brier["joint model"] < brier["Cox on covariates"]


@pytest.mark.parametrize("name", ["causes", "entry", "strata", "all"])
@pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
@pytest.mark.parametrize("method", ["joint", "two_step"])
def test_with_no_association_the_hazard_is_an_outside_cox_model(name, method):
    cohort, _ = cohorts.extended(name, 200)
    table = torchfjm.fit(cohort, association="none", method=method).coefficients
    # statsmodels counts a subject as at risk at its entry time.
    entry = None if cohort.entry is None else cohort.entry + 1e-6
    for cause in range(cohort.schema.n_causes):
        event = cohort.cause == cause + 1
        theirs = PHReg(cohort.duration, cohort.covariates, event, entry, cohort.stratum).fit()
        np.testing.assert_allclose(
            table.estimate[2 * cause :][:2], theirs.params, rtol=1e-4, atol=1e-6
        )
        np.testing.assert_allclose(table.std_error[2 * cause :][:2], theirs.bse, rtol=1e-4)


def test_on_pbc_the_incidences_and_survival_add_to_one():
    cohort = torchfjm.Cohort.from_frame(VISITS, **COLUMNS | COMPETING)
    fit = torchfjm.fit(cohort)
    assert {"death:age", "transplant:shared_1"} < set(fit.coefficients.index)
    survival = fit.predict_survival(cohort, 0, [3, 8], intervals=False)
    incidence = fit.predict_incidence(cohort, 0, [3, 8], intervals=False)
    total = incidence.groupby(["id", "time"]).incidence.sum()
    np.testing.assert_allclose(total, 1 - survival.survival, atol=1e-12)
    given = brute_force.scores_given_outcomes(fit.model.mfmm, cohort, 1, until=0)
    scores = np.random.default_rng(0).multivariate_normal(*given[1:], 400_000)
    alive = brute_force.survival(fit.model, cohort, 1, scores, 8).mean()
    assert total[2, 8] + alive == pytest.approx(1, abs=0.003)
    for number, cause in enumerate(COMPETING["causes"], 1):
        observed = torchfjm.metrics.incidence(
            cohort.duration, cohort.cause, [3, 8], number
        ).estimate
        average = incidence[incidence.cause == cause].groupby("time").incidence.mean()
        np.testing.assert_allclose(average, observed, atol=0.04)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"outcomes": ["log_bili", "albumin"]}, {"specific": "scaled"}, "three or more outcomes"),
        ({}, {"specific": "own", "specific_rank": 0}, "specific rank above 0"),
        ({}, {"mean_covariates": ["stage"]}, "'stage', which is not in data.covariates"),
        (
            {},
            {"mean_covariates": ["drug"], "method": "two_step"},
            "two_step does not work with model.mean_cov",
        ),
        (
            {},
            {"kind": "linear", "association": "specific"},
            "linear does not work with model.assoc",
        ),
        ({}, {"kind": "pfl", "specific": "own"}, "pfl does not work with model.specific: own"),
        ({}, {"explained_variance": 0.9}, "needs fit.method: two_step"),
    ],
)
def test_a_combination_that_cannot_work_is_refused_by_name(data, options, message):
    with pytest.raises(torchfjm.InputError, match=message):
        torchfjm.fit(torchfjm.Cohort.from_frame(VISITS, **COLUMNS | data), **options)
