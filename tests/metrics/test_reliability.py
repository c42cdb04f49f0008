import numpy as np

from torchfjm.metrics import calibration


def test_true_risks_are_calibrated_under_censoring_and_competition():
    rng = np.random.default_rng(0)
    rate = rng.lognormal(-1.5, 0.8, 40_000)
    times = rng.exponential(1 / np.stack(np.broadcast_arrays(0.2, rate, 0.1)))
    risk = rate / (rate + 0.1) * (1 - np.exp(-2 * (rate + 0.1)))
    table = calibration(times.min(0), times.argmin(0), risk, landmark=1, horizon=2)
    assert table.n.sum() == np.sum(times.min(0) > 1)
    assert np.ptp(table.n) <= 1
    assert (np.diff(table.predicted) > 0).all()
    np.testing.assert_allclose(table.observed, table.predicted, atol=0.02)
    assert ((table.lower < table.observed) & (table.observed < table.upper)).all()


def test_equal_risks_stay_in_one_group():
    table = calibration([1, 5, 5, 5, 1, 5], [1, 0, 0, 0, 1, 0], [0.2] * 4 + [0.6] * 2, 0, 2)
    assert table.n.tolist() == [4, 2]
    np.testing.assert_allclose([table.predicted, table.observed], [[0.2, 0.6], [0.25, 0.5]])


def test_nobody_at_risk_gives_no_groups():
    assert np.shape(calibration([1, 2], [1, 0], [0.1, 0.2], landmark=3, horizon=1)) == (5, 0)
