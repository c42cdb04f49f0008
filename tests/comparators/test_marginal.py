import tracemalloc

import numpy as np
import pytest
import torch

from tests import cohorts
from torchfjm import InputError
from torchfjm.comparators import smoother, subject_sums
from torchfjm.comparators.covariance import auto_covariance, cross_covariance
from torchfjm.comparators.decomposition import decompose
from torchfjm.comparators.marginal import NOISE_FLOOR, estimate_marginal
from torchfjm.nn import SplineBasis

SCALE, NOISE = np.array([1, -0.8, 0.5]), np.array([0.2, 0.1, 0.3])
BASIS = SplineBasis(6)


def curves(time):
    """The mean, and one shared and one specific component, each times its spread."""
    return np.sin(5 * time), 0.5 + 0.4 * time, 0.6 * np.cos(np.pi * time)


def simulated(visits, times=None, seed=0):
    """Three outcomes at random times, with a fifth of the values missing and no dropout."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(len(visits)), visits)
    time = rng.random(len(subject)) if times is None else np.resize(times, len(subject))
    mean, shared, specific = curves(time[:, None])
    scores = rng.normal(size=(len(visits), 4))[subject]
    values = mean + SCALE * (shared * scores[:, :1] + specific * scores[:, 1:])
    values += rng.normal(size=values.shape) * NOISE**0.5
    return subject, time, np.where(rng.random(values.shape) < 0.2, np.nan, values)


def standardised(cohort):
    spread = np.nanstd(cohort.values, axis=0)
    return (cohort.values - np.nanmean(cohort.values, axis=0)) / spread, spread


def test_the_estimates_agree_with_the_authors_code():
    """Expected values from `twostep2` in github.com/wenyiwang2000/Multi-Cohort-FJM."""
    cohort = cohorts.cohort("dementia_sim")
    values, spread = standardised(cohort)
    marginal = estimate_marginal(cohort.subject, cohort.time, values, SplineBasis(9, (0, 96.0)))
    scale, *parts = decompose(marginal)
    shared, specific = np.linalg.eigvalsh(parts)[:, ::-1] * spread[0] ** 2
    noise = marginal.noise_variance * spread**2
    assert scale * spread / spread[0] == pytest.approx([1, -1.248, -0.2265, -0.2908, 0.5813], 0.05)
    assert noise == pytest.approx([11.93, 26.97, 3.49, 2.169, 6.193], 0.05)
    assert shared[:2] == pytest.approx([62.08, 5.598], 0.15)
    assert specific[0] == pytest.approx(24.48, 0.05)
    # Here the two differ: theirs is 0.934, and the cohort was drawn with 2.05.
    assert specific[1] == pytest.approx(2.05, 0.25)


def test_the_truth_is_recovered_without_informative_dropout():
    marginal = estimate_marginal(*simulated([3, 8] * 3000), BASIS)
    parts, grid = decompose(marginal), np.linspace(0, 1, 11)
    design, (mean, shared, specific) = BASIS(torch.tensor(grid)).numpy(), curves(grid)
    assert np.sqrt(np.mean((marginal.mean @ design.T - mean) ** 2)) < 0.04
    np.testing.assert_allclose(marginal.noise_variance, NOISE, atol=0.02)
    np.testing.assert_allclose(parts.scale, SCALE, atol=0.04)
    for ours, curve in ((parts.shared, shared), (parts.specific, specific)):
        assert np.sqrt(np.mean((design @ ours @ design.T - np.outer(curve, curve)) ** 2)) < 0.04


def fit_explicit_pairs(first, second, roughness):
    """Form every product of two visits, and take the criterion from each subject's hat matrix."""
    s, t = np.nonzero(first.subject[:, None] == second.subject)
    root = np.sqrt(first.weight[s] * second.weight[t])
    x = np.array([np.kron(first.design[a], second.design[b]) for a, b in zip(s, t, strict=True)])
    identity = np.eye(first.design.shape[1])
    slope, curvature = (np.kron(r, identity) + np.kron(identity, r) for r in roughness)
    if first is second:
        x = np.column_stack([x, s == t])
        slope, curvature = np.pad(slope, (0, 1)), np.pad(curvature, (0, 1))
    x, y = root[:, None] * x, root * first.values[s] * second.values[t]
    same_subject = first.subject[s, None] == first.subject[s]

    def fit(smoothing):
        penalty = smoothing * curvature + smoother.FLATTENING * slope
        penalty += smoother.RIDGE * np.eye(len(penalty))
        solver = np.linalg.solve(x.T @ x + (x**2).sum(0).mean() * penalty, x.T)
        error = y - x @ solver @ y
        return error @ error + 2 * error @ (x @ solver * same_subject) @ error, solver @ y

    criteria, fits = zip(*map(fit, smoother.SMOOTHING), strict=True)
    assert 0 < np.argmin(criteria) < len(fits) - 1, "the choice of λ must be put to the test"
    return fits[np.argmin(criteria)]


def test_the_surfaces_equal_least_squares_on_explicit_pairs(monkeypatch):
    monkeypatch.setattr(subject_sums, "VISITS_IN_CHUNK", 7)
    subject, time, values = simulated([1, 2, 4, 9] * 12)
    design = BASIS(torch.tensor(time)).numpy()
    roughness = smoother.Roughness(BASIS.roughness(1).numpy(), BASIS.roughness(2).numpy())
    first, second = (
        subject_sums.Series(subject, design, np.nan_to_num(y), ~np.isnan(y) / (1 + subject % 3))
        for y in values.T[:2]
    )
    cross, auto = cross_covariance(first, second, roughness), auto_covariance(first, roughness)
    expected = fit_explicit_pairs(first, second, roughness)
    np.testing.assert_allclose(cross.ravel(), expected, atol=1e-8)
    expected = fit_explicit_pairs(first, first, roughness)
    np.testing.assert_allclose(np.append(*auto), expected, atol=1e-8)


@pytest.mark.parametrize("times", [None, [0, 1.0]])
def test_order_and_signs_do_not_matter(times):
    subject, time, values = simulated([2] * 200, times)
    signs = np.array([1, -1, 1])
    first = estimate_marginal(subject, time, values, BASIS)
    second = estimate_marginal(subject, time[::-1], (values * signs)[::-1, ::-1], BASIS)
    covariance = first.covariance * np.outer(signs, signs)[..., None, None]
    np.testing.assert_allclose(second.mean[::-1], first.mean * signs[:, None], atol=1e-6)
    np.testing.assert_allclose(second.covariance[::-1, ::-1], covariance, atol=1e-6)
    np.testing.assert_allclose(second.noise_variance[::-1], first.noise_variance, atol=1e-6)


def test_a_pair_that_no_subject_has_is_unobserved():
    subject, time, values = simulated([5] * 2000)
    values[subject % 2 == 0, 0] = values[subject % 2 == 1, 1] = np.nan
    marginal = estimate_marginal(subject, time, values, BASIS)
    assert np.argwhere(~marginal.observed).tolist() == [[0, 1], [1, 0]]
    assert decompose(marginal).scale == pytest.approx(SCALE, abs=0.1)


def test_an_outcome_that_nobody_has_is_refused():
    subject, time, values = simulated([5] * 10)
    with pytest.raises(InputError, match="no measured value"):
        estimate_marginal(subject, time, values * [1, 1, np.nan], BASIS)


@pytest.mark.parametrize("n_basis", [2, 3, 9])
@pytest.mark.parametrize("times", [[0.0], [0, 1.0], [0, 0.2, 1]])
def test_few_distinct_times_still_give_the_variance_at_those_times(times, n_basis):
    subject, time, values = simulated([len(times)] * 1000, times)
    values -= curves(time[:, None])[0]  # a mean that even a line can follow
    basis = SplineBasis(n_basis)
    marginal, start = (
        estimate_marginal(subject, time, values, basis),
        basis(torch.zeros(())).numpy(),
    )
    variance = start @ marginal.covariance[0, 0] @ start + marginal.noise_variance[0]
    assert variance == pytest.approx(np.nanvar(values[time == 0, 0]), rel=0.15)
    assert all(np.isfinite(part).all() for part in decompose(marginal))


def test_the_noise_variance_stays_positive():
    subject, time, _ = simulated([4] * 50)
    levels = np.random.default_rng(0).normal(size=(25, 1))
    marginal = estimate_marginal(subject, time, np.vstack([levels, -levels])[subject] / 100, BASIS)
    assert marginal.noise_variance.tolist() == [NOISE_FLOOR]


def test_a_subject_with_thousands_of_visits_takes_over_neither_memory_nor_the_estimate():
    subject, time, values = simulated([5] * 1000 + [3000])
    tracemalloc.start()
    everyone = estimate_marginal(subject, time, values, BASIS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    others = estimate_marginal(subject[:5000], time[:5000], values[:5000], BASIS)
    assert peak < 3000**2 * 8 / 4
    np.testing.assert_allclose(everyone.covariance, others.covariance, atol=0.03)


def test_the_signs_on_pbc_are_the_clinical_ones(pbc):
    basis = SplineBasis(9, (0, pbc.time.max()))
    marginal = estimate_marginal(pbc.subject, pbc.time, standardised(pbc)[0], basis)
    assert np.sign(decompose(marginal).scale).tolist() == [1, -1, 1]
