import numpy as np
import pytest

from torchfjm.metrics import bootstrap_interval


def test_the_interval_of_a_mean_is_the_normal_one():
    x = np.random.default_rng(1).normal(size=400)
    interval = bootstrap_interval(lambda chosen: x[chosen].mean(), len(x), resamples=2000)
    assert interval == pytest.approx(x.mean() + np.array([-1.96, 1.96]) * x.std() / 20, abs=0.01)


def test_the_seed_fixes_the_interval():
    first, again, other = (bootstrap_interval(np.mean, 50, seed=seed) for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize(("n_undefined", "expected"), [(20, 1.0), (21, np.nan)])
def test_up_to_a_tenth_of_the_resamples_may_be_undefined(n_undefined, expected):
    draws = iter([np.nan] * n_undefined + [1.0] * 200)
    np.testing.assert_array_equal(bootstrap_interval(lambda _: next(draws), 5), [expected] * 2)
