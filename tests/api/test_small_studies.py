import numpy as np
import pytest
import torch

import torchfjm
from experiments.small_studies import small_study
from tests import cohorts
from torchfjm.estimation.noise_prior import NoisePrior

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
COLLAPSES = 1
"""The seed of a study whose unpenalised fit has no maximum."""


def test_the_defaults_keep_the_noise_from_0_and_say_how():
    fit = torchfjm.fit(small_study(COLLAPSES))
    assert fit.converged
    assert 0.01 < fit.parameters.estimate["noise_variance"]["bili"] < 0.2
    assert fit.coefficients.std_error["age"] == pytest.approx(0.03, abs=0.02)
    assert "weak prior" in " ".join(fit.summary().split())
    assert 2 < fit.to_dict()["noise_prior"]["bili"] < 4


def test_the_papers_estimator_has_no_prior_and_its_failure_gets_the_true_cause():
    fit = torchfjm.fit(small_study(COLLAPSES), smoothing=0, max_iterations=400)
    assert fit.to_dict()["noise_prior"] == {}
    text = " ".join(fit.warnings)
    assert "too few measurements to tell noise from their curves. Use model.smoothing: auto" in text
    assert "separates" not in text
    assert "cannot carry" not in text


def test_an_ordinary_cohort_has_no_prior():
    fit = cohorts.fitted("pbc3", smoothing="auto")
    assert fit.to_dict()["noise_prior"] == {}
    assert "prior" not in fit.summary()


def test_the_prior_is_the_scaled_inverse_chi_squared_density_of_the_log_variance():
    prior = NoisePrior(*torch.tensor([[3.0], [0.2]], dtype=torch.float64))
    variance = torch.tensor([0.05, 0.2, 0.9], dtype=torch.float64)
    density = torch.distributions.InverseGamma(1.5, 0.3).log_prob(variance) + variance.log()
    costs = [prior(x.log()[None]) for x in variance]
    np.testing.assert_allclose(costs, density[1] - density, atol=1e-6)
