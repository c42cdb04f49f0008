"""The families for shares, positive values and counts with extra zeros."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchfjm
from tests.formulas.cohorts import VISITS, cohort, lines
from torchfjm import nn, parts

pytestmark = pytest.mark.usefixtures("few_draws")
CURVE, ZEROS = 0.4, math.sin(0.5) ** 2
MEAN, SHARE, POSITIVE = math.exp(CURVE), special.expit(CURVE), special.expit(0.2 + 1.5 * CURVE)
SIZE = 1 / (0.6**2 + 1e-4)
LAWS = {
    "gamma": ([1.0], stats.gamma(math.e, scale=MEAN / math.e), 0),
    "beta": ([1.0], stats.beta(math.e * SHARE, math.e * (1 - SHARE)), 0),
    "hurdle_lognormal": ([-0.5, 0.2, 1.5], stats.lognorm(math.exp(-0.5), scale=MEAN), 1 - POSITIVE),
    "binomial": ([], stats.binom(7, SHARE), 0),
    "zero_inflated_poisson": ([0.5], stats.poisson(MEAN), ZEROS),
    "zero_inflated_negative_binomial": (
        [0.6, 0.5],
        stats.nbinom(SIZE, SIZE / (SIZE + MEAN)),
        ZEROS,
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_it_is_scipys_law(name):
    shape, law, zeros = LAWS[name]
    family = parts.FAMILIES[name](*[7] * (name == "binomial"))
    own, curve = torch.tensor([[[0.0, *shape]]]).double(), torch.full((1, 1, 1), CURVE).double()
    y = np.append(law.ppf([0.1, 0.5, 0.99]), [0.0] * bool(zeros))
    density = (1 - zeros) * getattr(law, "pdf" if family.is_continuous else "pmf")(y) + zeros * (
        y == 0
    )
    for method, expected in (
        ("log_density", np.log(density)),
        ("cdf", zeros + (1 - zeros) * law.cdf(y)),
    ):
        np.testing.assert_allclose(
            getattr(family, method)(torch.tensor(y), curve, own).flatten(), expected, atol=1e-4
        )
    assert family.mean(curve, own).item() == pytest.approx((1 - zeros) * law.mean(), rel=1e-4)
    found = family.quantile(torch.tensor(0.9), curve, torch.ones(1).double(), own)
    assert found.item() == pytest.approx(law.ppf((0.9 - zeros) / (1 - zeros)), rel=1e-4)
    draws = family.sample(curve.expand(1, 1, 1000), own)
    assert draws.mean().item() == pytest.approx((1 - zeros) * law.mean(), rel=0.1)


def test_gamma_matches_glmmadaptive_and_a_users_own_wins_its_name(tmp_path, monkeypatch):
    fit = lines(cohort("bili"), "year + (1 | id)", families={"bili": "gamma"})
    assert fit.log_likelihood == pytest.approx(-3110.947, abs=0.05)
    np.testing.assert_allclose(
        fit.fixed_effects.iloc[:, :2], [[0.6865, 0.06558], [0.09602, 0.004384]], rtol=0.005
    )
    fit.save(tmp_path / "built in")

    class Mine(nn.Family):
        name = "gamma"

        def distribution(self, predictor):
            return torch.distributions.Exponential((-predictor).exp())

    with monkeypatch.context() as patch:
        patch.setitem(parts.OWN_FAMILIES, "gamma", None)
        nn.register(Mine)
        few = cohort("bili", visits=VISITS[VISITS.id <= 30])
        lines(few, "year + (1 | id)", families={"bili": "gamma"}).save(tmp_path / "own")
        assert isinstance(torchfjm.load(tmp_path / "own").model.mfmm.family.each[0], Mine)
        assert torchfjm.load(tmp_path / "built in").parameters.equals(fit.parameters)
    with pytest.raises(torchfjm.InputError, match="uses the part 'gamma'"):
        torchfjm.load(tmp_path / "own")


def test_a_two_part_marker_recovers_how_its_zeros_follow_the_curve():
    rng = np.random.default_rng(0)
    curve = rng.normal(size=313)[VISITS.id] + 0.1 * VISITS.year
    seen = rng.random(len(curve)) < special.expit(0.5 + 1.5 * curve)
    subjects = cohort("y", visits=VISITS.assign(y=seen * rng.lognormal(curve, 0.4)))
    fit = lines(subjects, "year + (1 | id)", families={"y": "hurdle_lognormal"})
    found = fit.parameters.filter(like="hurdle", axis=0)
    assert (abs(found.estimate - [0.4, 0.5, 1.5]) < 3 * found.std_error).all()
    assert not fit.check(subjects).flagged.any()
