"""Each family against SciPy, by brute force over the two scores of a line."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.cohorts import families
from torchfjm.nn import Batch, SplineBasis
from torchfjm.nn.families.serial import SerialGaussian
from torchfjm.nn.families.series import Series
from torchfjm.nn.families.special import log_incomplete_beta
from torchfjm.results.forecaster import Forecaster

GRID = np.linspace(-7, 7, 141)
SCORES = np.stack(np.meshgrid(GRID, GRID), -1).reshape(-1, 2)


def law(kind, curve, p):
    """SciPy's distribution of a measurement, before any censoring."""
    if "student" in kind:
        return stats.t(p["degrees_of_freedom"], curve, p["noise_variance"] ** 0.5)
    if kind == "negative_binomial":
        return stats.nbinom(1 / p["dispersion"], 1 / (1 + p["dispersion"] * np.exp(curve)))
    if kind == "bounded":
        return stats.norm(curve, p["noise_variance"] ** 0.5)
    return (
        stats.poisson(np.exp(curve)) if kind == "poisson" else stats.bernoulli(special.expit(curve))
    )


def log_density(kind, time, y, curve, p):
    if kind == "serial":
        covariance = p["serial_share"] * np.exp(-abs(time - time[:, None]) / p["serial_range"])
        np.fill_diagonal(covariance, 1)
        return stats.multivariate_normal.logpdf(y - curve, cov=covariance * p["noise_variance"])
    if kind == "ordinal":
        cuts, at = np.array([-np.inf, 0, *p["thresholds"], np.inf]), (y - 1).astype(int)
        return np.log(special.expit(cuts[at + 1] - curve) - special.expit(cuts[at] - curve)).sum(1)
    found = law(kind, curve, p)
    terms = found.logpdf(y) if hasattr(found, "pdf") else found.logpmf(y)
    if "bounded" in kind:
        terms = np.select([y == 0, y == 2], [found.logcdf(y), found.logsf(y)], terms)
    return terms.sum(1)


class BruteForce:
    def __init__(self, kind):
        self.kind, self.cohort = kind, families.small(kind, 30)
        self.model = model = families.rough(self.cohort, kind, kind="linear", association="value")
        groups = model.estimates(model.working_parameters())
        self.p = {name: group.values.numpy() for name, group in groups.items()}

    def curve(self, time):
        mixed, time = self.model.mfmm, torch.tensor(time)
        random = mixed.basis(time) @ mixed.loadings().shared[0] * mixed.outcomes.spread
        return mixed.mean_curves(time)[:, 0].numpy() + SCORES @ random.numpy().T

    def log_joint(self, subject, until, event):
        cohort, model, mixed = self.cohort, self.model, self.model.mfmm
        rows = (cohort.subject == subject) & (cohort.time <= until)
        time, y = cohort.time[rows], cohort.values[rows, 0]
        total = log_density(self.kind, time, y, self.curve(time), self.p)
        nodes, weights = np.polynomial.legendre.leggauss(40)
        t, weights = np.append(until * ((nodes + 1) / 2) ** 2, until), weights * (nodes + 1) / 2
        baseline = model.head.baseline
        log_hazard = baseline.design(torch.tensor(t)[None], None).log_hazard(baseline.working()[0])
        age, value = self.p["coefficients"]
        log_hazard = log_hazard.numpy() + value * (self.curve(t) - mixed.outcomes.center.item())
        log_hazard += age * (cohort.covariates[subject, 0] - model.covariates.center.item())
        total += event * log_hazard[:, -1] - until * np.exp(log_hazard[:, :-1]) @ weights
        return total + stats.norm.logpdf(SCORES).sum(1) + 2 * np.log(GRID[1] - GRID[0])


@pytest.mark.parametrize("kind", families.KINDS)
def test_the_likelihood_matches_brute_force(kind):
    brute, chosen = BruteForce(kind), [0, 1, 4, 9]
    cohort = brute.cohort
    joint = [brute.log_joint(i, cohort.duration[i], cohort.event[i]) for i in chosen]
    found = brute.model(Batch.from_cohort(cohort))[chosen]
    np.testing.assert_allclose(found, special.logsumexp(joint, 1), atol=0.01)


@pytest.mark.parametrize("kind", sorted(set(families.KINDS) - {"serial", "ordinal"}))
def test_a_markers_forecast_and_limits_match_brute_force(kind):
    brute = BruteForce(kind)
    weights, curve = special.softmax(brute.log_joint(4, 2.5, 0)), brute.curve(np.array([4.0]))[:, 0]
    rng = np.random.default_rng(0)
    new = law(kind, rng.choice(curve, 400_000, p=weights), brute.p).rvs(random_state=rng)
    new = new.clip(0, 2) if "bounded" in kind else new
    forecaster = Forecaster(brute.model, brute.cohort.schema)
    found = forecaster.predict_outcomes(brute.cohort.subset([4]), 2.5, [4]).iloc[0]
    assert found["mean"] == pytest.approx(new.mean(), abs=0.015 * new.std())
    limits = np.quantile(new, [0.025, 0.975])
    np.testing.assert_allclose([found.new_lower, found.new_upper], limits, atol=0.06 * new.std())


def test_the_chances_of_levels_match_brute_force():
    brute = BruteForce("ordinal")
    weights, curve = special.softmax(brute.log_joint(4, 2.5, 0)), brute.curve(np.array([4.0]))
    below = weights @ special.expit(np.array([0, *brute.p["thresholds"], np.inf]) - curve)
    forecaster, one = Forecaster(brute.model, brute.cohort.schema), brute.cohort.subset([4])
    found = forecaster.predict_levels(one, 2.5, [4], intervals=False)
    assert found.level.tolist() == ["1", "2", "3", "4"]
    np.testing.assert_allclose(found.probability.cumsum(), below, atol=0.003)
    mean = forecaster.predict_outcomes(one, 2.5, [4], intervals=False)["mean"].item()
    assert mean == pytest.approx(found.probability @ np.arange(1, 5))


@pytest.mark.parametrize("time", [0.7, 2.6])
def test_serial_noise_carries_the_residuals_as_gaussian_conditioning_does(time):
    brute = BruteForce("serial")
    cohort, p = brute.cohort.subset([4]).until(2.5), brute.p
    every = np.append(cohort.time, time)
    noise = p["serial_share"] * np.exp(-abs(every - every[:, None]) / p["serial_range"])
    np.fill_diagonal(noise, 1)
    gain, curves = np.linalg.solve(noise[:-1, :-1], noise[:-1, -1]), brute.curve(every)
    means = curves[:, -1] + (cohort.values[:, 0] - curves[:, :-1]) @ gain
    weights = special.softmax(brute.log_joint(4, 2.5, 0))
    left = p["noise_variance"].item() * (1 - gain @ noise[:-1, -1])
    spread = (weights @ (means - weights @ means) ** 2 + left) ** 0.5
    found = Forecaster(brute.model, cohort.schema).predict_outcomes(cohort, 2.5, [time]).iloc[0]
    assert found["mean"] == pytest.approx(weights @ means, abs=1e-4)
    assert found.new_upper - found["mean"] == pytest.approx(1.96 * spread, abs=1e-3)


def test_the_incomplete_beta_function_matches_scipy_far_into_its_tails():
    rng = np.random.default_rng(0)
    a, b, logit = (
        10 ** rng.uniform(-1, 3.5, 500),
        10 ** rng.uniform(-1, 3, 500),
        rng.normal(0, 4, 500),
    )
    expected = special.betainc(a, b, special.expit(logit))
    found = log_incomplete_beta(*map(torch.tensor, (a, b, logit))).exp()
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-280)


@pytest.mark.parametrize("two_ranges", [False, True])
def test_whitening_block_by_block_is_the_dense_cholesky(two_ranges):
    rng, counts = np.random.default_rng(0), [3, 45, 0, 29]
    subject = torch.tensor(np.repeat(range(4), counts))
    time, zeros = torch.tensor(rng.integers(0, 60, len(subject)) / 60), torch.zeros(4)
    batch = Batch(
        subject, time, torch.tensor(rng.normal(size=(77, 1))), zeros[:, None], zeros, zeros
    )
    series = Series.of(batch, SplineBasis(4), 0, subject >= 0, None)
    noise = SerialGaussian(two_ranges).requires_grad_(False)
    white, log_det = noise.whiten(series, series.values[..., None], noise.shape)
    p = {name: x.item() for name, x in noise.estimates(noise.shape, 1).items()}
    ranges = p["serial_range"] * p.get("serial_ratio", 1) ** np.array([-1.0, 1.0])
    for at in (0, 1, 3):
        t, y = (x[at, : counts[at]].numpy() for x in (series.time, series.values))
        dense = p["serial_share"] * np.exp(-abs(t - t[:, None])[..., None] / ranges).mean(2)
        np.fill_diagonal(dense, 1)
        assert log_det[at].item() == pytest.approx(np.linalg.slogdet(dense)[1])
        assert white[at].square().sum().item() == pytest.approx(y @ np.linalg.solve(dense, y))
    assert log_det[2] == 0
