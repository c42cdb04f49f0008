import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from torchfjm.nn.integrators import MonteCarlo, Quadrature, integrate

CASES = np.array(list(itertools.product([-math.inf, -12, -3, 0, 2, 5], [0.0, 1.0])))


def posterior(variance, integrator, cases=CASES):
    log_hazard, event = torch.tensor(cases).T
    zero = torch.zeros_like(event)
    return integrate(zero, zero + variance, event, log_hazard, integrator)


@pytest.mark.parametrize("variance", [0, 1e-4, 0.3, 7.6, 100])
def test_quadrature_matches_a_very_fine_grid_however_skewed_the_integrand(variance):
    x, spread = np.linspace(-40, 40, 80_001)[:, None], math.sqrt(variance)
    terms = -(x**2) / 2 + CASES[:, 1] * spread * x - np.exp(CASES[:, 0] + spread * x)
    total = logsumexp(terms, 0)
    mean = (np.exp(terms - total) * x).sum(0)
    found = posterior(variance, Quadrature())
    expected = total + math.log(1e-3 / math.sqrt(2 * math.pi))
    np.testing.assert_allclose(found.log_integral, expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(spread * found.moments()[0], spread * mean, rtol=0, atol=1e-7)
    tilted = logsumexp(terms + spread * x, 0) - total
    np.testing.assert_allclose(found.weighted_by_risk()[0], tilted, rtol=0, atol=1e-7)


def test_monte_carlo_error_falls_as_the_root_of_the_draws():
    cases = np.tile([0.0, 1.0], (400, 1))
    exact = posterior(1.0, Quadrature(), cases).log_integral
    few, many = (
        (posterior(1.0, MonteCarlo(draws, 0, exact.device), cases).log_integral - exact).norm()
        for draws in (100, 10_000)
    )
    assert 8 < few / many < 12.5
