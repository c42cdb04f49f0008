"""The quick limits of the paper's model, against draws that are taken one by one."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import ndtr

from tests import cohorts
from torchfjm.nn.integrate.tilted import Z_95, Tilted, mixture_quantile
from torchfjm.nn.likelihoods import exact
from torchfjm.nn.likelihoods.draws import Draws


@pytest.mark.parametrize("deviation", [0.01, 0.7, 2.3, 6.0])
@pytest.mark.parametrize("mean", [-30.0, -5.0, -1.0, 3.0])
def test_the_table_gives_the_moments_and_quantiles_of_a_fine_grid(mean, deviation):
    s = mean + deviation * torch.linspace(-14, 8, 40_001, dtype=torch.float64)
    weights = (-((s - mean) / deviation).square() / 2 - s.exp()).softmax(0)
    centre = weights @ s
    variance = weights @ (s - centre).square()
    tilted = Tilted(*(s.new_full((1, 1), x) for x in (mean, deviation**2, 1.0)))
    shift, change = tilted.moments()
    assert abs(mean + deviation**2 * shift - centre) < 0.005 * variance.sqrt()
    assert (deviation**2 + deviation**4 * change).item() == pytest.approx(variance.item(), rel=0.01)
    for z, (middle, scale) in zip((-Z_95, Z_95), tilted.tails(), strict=True):
        assert weights[s < middle.item() + z * scale.item()].sum() == pytest.approx(
            ndtr(z), abs=1e-3
        )


@pytest.mark.parametrize("width", [1e-4, 0.3, 1.0, 5.0])
def test_a_mixtures_quantile_solves_its_equation(width):
    rng = np.random.default_rng(0)
    means, deviations = rng.gamma(4, 0.5, 201), width * rng.uniform(0.7, 1.4, 201)
    for z in (-Z_95, Z_95):
        expected = brentq(lambda x, z=z: ndtr((x - means) / deviations).mean() - ndtr(z), -50, 50)
        found = mixture_quantile(*(torch.tensor(x)[:, None] for x in (means, deviations)), z)
        assert found.item() == pytest.approx(expected, abs=3e-3 * (1 + width))


@pytest.mark.parametrize("method", ["predict_survival", "predict_outcomes"])
def test_the_limits_are_those_of_the_draws_whoever_else_is_there(pbc, monkeypatch, method):
    def limits(subjects):
        table = getattr(cohorts.fitted("pbc3"), method)(pbc.subset(subjects), 3, [4, 7])
        return table[["lower", "upper"]].to_numpy()

    together = limits(np.arange(12))
    np.testing.assert_allclose(limits([0]), together[: len(together) // 12], atol=1e-7)
    monkeypatch.setattr(Draws, "together", None)
    monkeypatch.setattr(exact, "SCORE_DRAWS", 200)
    np.testing.assert_allclose(together, limits(np.arange(12)), atol=0.012)
