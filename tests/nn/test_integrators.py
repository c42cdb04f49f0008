import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from torchfjm.nn.integrate.adaptive import Integrand
from torchfjm.nn.integrate.risk import integrate
from torchfjm.nn.integrate.sampling import tilt
from torchfjm.nn.integrate.trapezoid import MonteCarlo, Quadrature
from torchfjm.nn.small_matrices import cholesky

CASES = np.array(list(itertools.product([-math.inf, -12, -3, 0, 2, 5], [0.0, 1.0])))


def posterior(variance, integrator, cases=CASES):
    log_hazard, event = torch.tensor(cases).T[:, None]
    zero = torch.zeros_like(event)
    return integrate(zero, cholesky(zero[None] + variance), event, log_hazard, integrator)


@pytest.mark.parametrize("variance", [0, 1e-4, 0.3, 7.6, 100])
def test_quadrature_matches_a_very_fine_grid_however_skewed_the_integrand(variance):
    x, spread = np.linspace(-40, 40, 80_001)[:, None], math.sqrt(variance)
    terms = -(x**2) / 2 + CASES[:, 1] * spread * x - np.exp(CASES[:, 0] + spread * x)
    total = logsumexp(terms, 0)
    mean = (np.exp(terms - total) * x).sum(0)
    found = posterior(variance, Quadrature())
    expected = total + math.log(1e-3 / math.sqrt(2 * math.pi))
    np.testing.assert_allclose(found.log_integral, expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(spread * found.moments()[0][0], spread * mean, rtol=0, atol=1e-7)
    hazard = np.exp(CASES[:, 0] + logsumexp(terms + spread * x, 0) - total)
    np.testing.assert_allclose(found.weighted_by_hazard(0)[0], hazard, rtol=1e-7)


@pytest.mark.parametrize("correlation", [-0.9, 0, 0.5, 1])
@pytest.mark.parametrize("variances", [(0, 0), (0.2, 3), (8, 5)])
def test_quadrature_for_two_causes_matches_a_fine_grid(variances, correlation):
    spreads = np.sqrt(variances)
    factor = spreads[:, None] * [[1, 0], [correlation, math.sqrt(1 - correlation**2)]]
    log_hazard = np.array([[-math.inf, -4, 0, 3, -1], [-1, -6, 2, -3, -math.inf]])
    event = np.array([[0, 0, 1, 0, 1], [1, 0, 0, 1, 0.0]])
    x = np.stack(np.meshgrid(*[np.linspace(-10, 10, 401)] * 2)).reshape(2, -1)
    risks = (factor @ x)[..., None]
    terms = (
        event[:, None] * risks - np.exp(log_hazard[:, None] + risks) - x[..., None] ** 2 / 2
    ).sum(0)
    covariance = torch.tensor(factor @ factor.T)[..., None].expand(2, 2, 5)
    event, log_hazard = torch.tensor(event), torch.tensor(log_hazard)
    found = integrate(0 * event, cholesky(covariance), event, log_hazard, Quadrature())
    expected = logsumexp(terms, 0) + math.log(0.05**2 / (2 * math.pi))
    np.testing.assert_allclose(found.log_integral, expected, rtol=0, atol=1e-6)


def test_monte_carlo_error_falls_as_the_root_of_the_draws():
    cases = np.tile([0.0, 1.0], (400, 1))
    exact = posterior(1.0, Quadrature(), cases).log_integral
    few, many = (
        (posterior(1.0, MonteCarlo(draws, 0, exact.device), cases).log_integral - exact).norm()
        for draws in (100, 10_000)
    )
    assert 8 < few / many < 12.5


def test_the_mode_is_found_from_a_hazard_so_high_that_rounding_loses_the_prior():
    slopes = torch.tensor([[[2.0, 2.0]]], dtype=torch.float64)
    hazard = Integrand(torch.full_like(slopes[..., 0], 42), slopes, 0 * slopes[:, 0])
    mode, root = tilt(0 * slopes[:, 0], torch.eye(2, dtype=torch.float64)[None], hazard)
    rate = (42 + mode @ slopes[0, 0]).exp()
    torch.testing.assert_close(mode, -rate * slopes[0], atol=1e-3, rtol=0)
    precision = torch.eye(2) + rate * slopes.mT @ slopes
    torch.testing.assert_close(root @ root.mT, precision.inverse(), atol=1e-3, rtol=0)
