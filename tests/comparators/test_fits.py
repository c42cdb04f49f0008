"""The two-step method, the linear joint model, MFPCA and PFL."""

from itertools import islice

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from statsmodels.duration.hazard_regression import PHReg

import torchfjm
from tests import brute_force, cohorts
from torchfjm.nn import Batch

TWO_STEP = [{"method": "two_step"}, {"kind": "mfpca"}, {"kind": "pfl"}]
LINEAR_MAXIMUM = -1084.730
"""From a separately written likelihood, maximised by L-BFGS from a cold start over all the
parameters and the baseline's jumps. Adaptive Gauss-Hermite with 25 or 35 nodes an axis gives it."""


def test_two_step_estimates_agree_with_the_authors_code():
    found = cohorts.fitted("dementia_sim", method="two_step").to_dict()
    assert list(found["scale"].values()) == pytest.approx(
        [1, -1.248, -0.2265, -0.2908, 0.5813], rel=0.05
    )
    assert list(found["noise_variance"].values()) == pytest.approx(
        [11.93, 26.97, 3.49, 2.169, 6.193], rel=0.05
    )
    assert found["shared_eigenvalues"] == pytest.approx([62.08, 5.598], rel=0.15)
    assert found["specific_eigenvalues"][0] == pytest.approx(24.48, rel=0.05)
    assert found["log_likelihood"] < cohorts.fitted("dementia_sim").log_likelihood


@pytest.mark.parametrize("options", TWO_STEP, ids=str)
def test_the_second_step_is_cox_on_the_predicted_scores(pbc, options, tmp_path):
    cohorts.fitted("pbc3", **options).save(tmp_path)
    fit = torchfjm.load(tmp_path)
    features = np.c_[pbc.covariates, fit.scores(pbc).mean]
    theirs = PHReg(pbc.duration, features, pbc.event).fit()
    np.testing.assert_allclose(fit.coefficients.estimate, theirs.params, rtol=1e-4)
    np.testing.assert_allclose(fit.coefficients.std_error, theirs.bse, rtol=1e-4)
    assert fit.to_dict()["cox_log_likelihood"] == pytest.approx(theirs.llf)

    features = np.c_[pbc.covariates - pbc.covariates.mean(0), fit.scores(pbc, 2).mean]
    hazard = fit.baseline_hazard().query("2 < time <= 5").hazard.sum()
    survival = fit.predict_survival(pbc, 2, [5], intervals=False).survival
    np.testing.assert_allclose(
        survival, np.exp(-hazard * np.exp(features @ theirs.params)), atol=1e-4
    )


def test_explained_variance_picks_the_least_rank_that_reaches_it(pbc):
    every = torchfjm.fit(pbc, kind="mfpca", explained_variance=0.9999).to_dict()[
        "shared_eigenvalues"
    ]
    chosen = torchfjm.fit(pbc, kind="mfpca", explained_variance=0.8).record.model.shared_rank
    assert sum(every[: chosen - 1]) < 0.8 * sum(every) <= sum(every[:chosen])


def test_the_two_step_estimates_can_start_em():
    fit = cohorts.fitted("pbc3", start="two_step")
    assert fit.log_likelihood == pytest.approx(cohorts.fitted("pbc3").log_likelihood, abs=1e-4)
    assert fit.history.log_likelihood[1] != cohorts.fitted("pbc3").history.log_likelihood[1]


def test_the_linear_model_matches_an_independent_fit():
    fit = cohorts.fitted("pbc3", kind="linear")
    found, table = fit.to_dict(), fit.coefficients
    assert (fit.converged, fit.df) == (True, 36)
    expected = np.array([0.0437, 0.2136, -0.0056, 0.9609, -2.1104, 2.1949])
    assert (abs(table.estimate - expected) < 0.02 * table.std_error).all()
    assert list(found["intercept"].values()) == pytest.approx([0.4878, 3.5506, 2.3565], abs=1e-3)
    assert list(found["slope"].values()) == pytest.approx([0.2025, -0.1149, 0.0245], abs=3e-4)


@torch.no_grad()
def line_posteriors(fit, cohort, n_nodes, until=np.inf):
    """By subject: log f(y), and the log risk's level and slope at Gauss-Hermite nodes."""
    mixed, gamma, found = fit.model.mfmm, fit.coefficients.estimate.to_numpy(), fit.to_dict()
    at_zero, at_one = mixed.basis(torch.tensor([0.0, 1.0]))
    root = torch.stack([at_zero, at_one - at_zero]) @ mixed.loadings().shared
    root = (root * mixed.outcomes.spread[:, None, None]).flatten(0, 1).numpy()
    fixed = np.column_stack([list(found[key].values()) for key in ("intercept", "slope")]).ravel()
    prior, forms = root @ root.T, np.kron(gamma[3:], np.eye(2))
    for subject in range(cohort.n_subjects):
        visits = (cohort.subject == subject) & (cohort.time <= until)
        design = np.kron(np.eye(3), np.vander(cohort.time[visits], 2, increasing=True))
        noise = np.diag(np.repeat(list(found["noise_variance"].values()), visits.sum()))
        residual, covariance = (
            cohort.values[visits].T.ravel() - design @ fixed,
            design @ prior @ design.T + noise,
        )
        gain = forms @ prior @ design.T @ np.linalg.inv(covariance)
        nodes, weights = brute_force.grid(
            gain @ residual, (forms - gain @ design) @ prior @ forms.T, n_nodes
        )
        level = nodes[:, :1] + (cohort.covariates[subject] - cohort.covariates.mean(0)) @ gamma[:3]
        yield multivariate_normal.logpdf(residual, cov=covariance), level, nodes[:, 1:], weights


def test_the_linear_likelihood_and_forecasts_match_gauss_hermite(pbc):
    fit = cohorts.fitted("pbc3", kind="linear")
    times, jumps = fit.baseline_hazard()[["time", "hazard"]].to_numpy().T

    def log_likelihood(n_nodes):
        total, parts = 0, line_posteriors(fit, pbc, n_nodes)
        for duration, event, (density, level, slope, weights) in zip(
            pbc.duration, pbc.event, parts, strict=True
        ):
            hazards = jumps * np.exp(level + slope * times)
            at_event = np.log(hazards[:, times == duration][:, 0]) if event else 0
            total += density + logsumexp(at_event - hazards @ (times <= duration), b=weights)
        return total

    assert fit.log_likelihood == pytest.approx(log_likelihood(40), abs=0.01)
    assert fit.log_likelihood == pytest.approx(LINEAR_MAXIMUM, abs=0.005)
    assert fit.model(Batch.from_cohort(pbc)).sum().item() == pytest.approx(
        fit.log_likelihood, abs=1e-3
    )

    forecast = fit.predict_survival(pbc.subset(np.arange(8)), 2, [6]).survival
    posteriors = islice(line_posteriors(fit, pbc, 40, 2), 8)
    for found, (_, level, slope, weights) in zip(forecast, posteriors, strict=True):
        hazards = jumps * np.exp(level + slope * times)
        early, late = (weights @ np.exp(-hazards @ (times <= end)) for end in (2, 6))
        assert found == pytest.approx(late / early, abs=1e-4)
