import numpy as np
import pytest
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

from torchfjm import InputError
from torchfjm.metrics import incidence


def follow_up(n=200, seed=0):
    rng = np.random.default_rng(seed)
    return np.ceil(rng.exponential(8, n)), rng.integers(0, 3, n)


@pytest.mark.parametrize("delayed", [False, True])
def test_any_event_equals_kaplan_meier_with_its_limits(delayed):
    duration, event = follow_up()
    entry = np.floor(duration * np.linspace(0, 0.9, len(duration))) if delayed else None
    times, survival, limits = kaplan_meier_estimator(
        event > 0, duration, entry, conf_type="log-log"
    )
    ours = incidence(duration, event, times, cause=None, entry=entry)
    inside = (survival > 0) & (survival < 1)
    np.testing.assert_allclose(ours.estimate, 1 - survival, atol=1e-12)
    np.testing.assert_allclose(ours.lower[inside], 1 - limits[1, inside])
    np.testing.assert_allclose(ours.upper[inside], 1 - limits[0, inside])


@pytest.mark.parametrize("cause", [1, 2])
def test_competing_causes_equal_scikit_survival(cause):
    duration, event = follow_up()
    times, expected = cumulative_incidence_competing_risks(event, duration)
    np.testing.assert_allclose(incidence(duration, event, times, cause).estimate, expected[cause])


def test_the_limits_cover_under_competing_causes():
    rng = np.random.default_rng(0)
    truth, covered = (1 - np.exp(-2)) / 2, []
    for _ in range(1000):
        times = rng.exponential(size=(3, 200))
        result = incidence(times.min(0), times.argmin(0), 1.0)
        covered.append(result.lower < truth < result.upper)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


def test_the_curve_is_unknown_past_the_follow_up_unless_nobody_is_left():
    times = [0, 2, 3]
    np.testing.assert_array_equal(incidence([1, 2], [1, 0], times).estimate, [0, 0.5, np.nan])
    np.testing.assert_array_equal(incidence([1, 2], [1, 2], times).estimate, [0, 0.5, 0.5])


def test_an_estimate_of_zero_or_one_has_no_limits():
    result = incidence(np.arange(1, 50), np.ones(49), [0, 49])
    assert result.estimate.tolist() == [0, 1]
    assert np.isnan([result.lower, result.upper]).all()


def test_an_entry_after_the_duration_is_refused():
    with pytest.raises(InputError, match="one clock"):
        incidence([1, 2], [1, 0], [1], entry=[70, 80])
