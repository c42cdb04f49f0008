"""Sampled fits where the sampling is at its hardest."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit, log_softmax, logsumexp
from statsmodels.tools.numdiff import approx_hess

import torchfjm

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")


def test_a_rare_binary_marker_with_many_equal_subjects_matches_a_grid():
    rng, time, n = np.random.default_rng(0), np.arange(6.0), 1200
    lines = rng.normal(-5, 4, (n, 1)) + rng.normal(0.2, 0.4, (n, 1)) * time
    y = 1 * (rng.random((n, 6)) < expit(lines))
    visits = pd.DataFrame({"id": np.arange(n).repeat(6), "time": np.tile(time, n), "y": y.ravel()})
    cohort = torchfjm.Cohort.from_frame(visits, id="id", time="time", outcomes=["y"])
    fit = torchfjm.fit(cohort, kind="linear", families={"y": "bernoulli"})

    patterns, counts = np.unique(y, axis=0, return_counts=True)
    u, v = (x.ravel() for x in np.meshgrid(np.linspace(-6, 6, 81), np.linspace(-5, 5, 25)))

    def loss(values):
        intercept, slope, first, second, angle = values
        slopes = slope + abs(second) ** 0.5 * (np.sin(angle) * u + np.cos(angle) * v)
        logits = intercept + abs(first) ** 0.5 * u + time[:, None] * slopes
        terms = patterns @ logits + log_expit(-logits).sum(0) + log_softmax(-(u**2 + v**2) / 2)
        return -counts @ logsumexp(terms, 1)

    estimates, errors = fit.parameters.estimate, fit.parameters.std_error
    best = minimize(loss, [*estimates, 0.0])
    exact = np.sqrt(np.linalg.inv(approx_hess(best.x, loss)).diagonal())[:4]
    assert (abs(estimates - best.x[:4]) < 0.1 * exact).all()
    np.testing.assert_allclose(errors, exact, rtol=0.03)
    assert abs(fit.log_likelihood + best.fun) < 3 * fit.record.sampling_error < 0.1
    assert fit.log_likelihoods(cohort).sum() == pytest.approx(-best.fun, abs=0.3)


@pytest.mark.parametrize("seed", [2, 3])
def test_serial_noise_that_is_independent_converges_beside_a_count(seed):
    simulation = torchfjm.simulate.extended("poisson", 120, seed=seed)
    fit = torchfjm.fit(simulation.cohort(), **simulation.model_options, serial=["y2"])
    assert fit.converged
    assert "'y2' shows no serial correlation" in fit.warnings[0]
