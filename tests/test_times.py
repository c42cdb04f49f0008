import numpy as np
import pytest
import torch

from tests import cohorts
from torchfjm.data.ties import distinct, tie
from torchfjm.nn import Batch, CoxHead
from torchfjm.times import same, tolerance

STEPS = np.random.default_rng(0).integers(-8, 9, 400) / 10
ORIGINS = np.random.default_rng(1).uniform(20, 90, 400).round(2)


@pytest.mark.parametrize("unit", [1e-9, 1, 365.25 * 86400])
def test_rounding_is_undone_in_any_unit_and_on_both_sides_of_zero(unit):
    noisy = ((ORIGINS + 0.3 + STEPS) - ORIGINS - 0.3) * unit
    (tied,), within = tie([noisy])
    assert len(np.unique(noisy)) > 17 == len(np.unique(tied))
    assert same(tied, STEPS * unit, within).all()
    assert (tied[STEPS == 0] == 0).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.exponential(5, 1_000_000),
        lambda rng: rng.uniform(2000, 2020, 100_000),
        lambda rng: 1.7e9 + np.arange(5000) / 1000,
        lambda rng: rng.uniform(0, 10, 200_000).astype("float32").astype(float),
        lambda rng: 1 + np.arange(5000) * 2.0**-23,
        lambda rng: np.append(rng.uniform(0, 10, 50), [1e30, np.inf, np.nan]),
    ],
    ids=["a million", "calendar", "epoch", "float32", "every float32", "a code for never"],
)
def test_distinct_times_keep_every_bit(make):
    times = make(np.random.default_rng(2))
    np.testing.assert_array_equal(tie([times])[0][0], times)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_arrays_and_tensors_get_the_same_tolerance(dtype):
    times = distinct(STEPS.astype(dtype).astype(float))
    assert tolerance(torch.from_numpy(times)).item() == tolerance(times)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_a_cox_head_ties_durations_that_rounding_split(ties):
    torch.manual_seed(0)
    head, features, event = CoxHead(2), torch.randn(400, 2).double(), torch.rand(400) < 0.6
    exact, noisy = torch.tensor(STEPS), torch.tensor((ORIGINS + STEPS) - ORIGINS)
    losses = [head.loss(features, x, event, ties).item() for x in (exact, noisy)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-12)
    head.fit_baseline(features, exact, event)
    expected = head.survival(features, [0, 0.3, 0.8])
    for duration in (noisy, exact.float()):
        head.fit_baseline(features, duration, event)
        restored = CoxHead(2)
        restored.load_state_dict(head.state_dict())
        torch.testing.assert_close(restored.survival(features, [0, 0.3, 0.7 + 0.1]), expected)


def test_an_event_within_rounding_of_a_jump_has_its_likelihood(ragged):
    model, batch = cohorts.rough_model(ragged), Batch.from_cohort(ragged)
    error = 1e-14 * (-1) ** torch.arange(batch.n_subjects)
    noisy = batch._replace(duration=batch.duration + error.double())
    torch.testing.assert_close(model(noisy), model(batch))
    jumps = len(model.timeline.times())
    model.adapt(noisy)
    assert len(model.timeline.times()) == jumps
    later = batch._replace(duration=batch.duration + 1e-7)
    assert model(later)[batch.event > 0].isinf().all()
