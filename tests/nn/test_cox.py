import numpy as np
import pytest
import torch
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from statsmodels.duration.hazard_regression import PHReg
from torch import nn

from torchfjm.nn import CoxHead

each_rule = pytest.mark.parametrize("ties", ["breslow", "efron"])
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture
def data():
    """Simulated features, durations and events, with many ties."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(80, 3))
    duration = np.ceil(5 * rng.exponential(np.exp(-features[:, 0])))
    return tuple(map(torch.from_numpy, (features, duration, rng.random(80) < 0.7)))


def head_with(*weight):
    head = CoxHead(len(weight))
    with torch.no_grad():
        head.weight.copy_(head.weight.new_tensor(weight))
    return head


@each_rule
def test_loss_and_gradient_match_statsmodels(data, ties):
    features, duration, event = (x.numpy() for x in data)
    oracle, weight = PHReg(duration, features, event, ties=ties), np.array([0.8, -0.5, 0.2])
    head = head_with(*weight)
    loss = head.loss(*data, ties=ties, reduction="sum")
    loss.backward()
    assert loss.item() == pytest.approx(-oracle.loglike(weight), rel=1e-12)
    np.testing.assert_allclose(head.weight.grad, -oracle.score(weight), rtol=1e-10)
    assert head.loss(*data, ties=ties).item() == pytest.approx(loss.item() / event.sum())


@each_rule
def test_the_gradient_in_the_features_is_right(data, ties):
    head, features = head_with(0.8, -0.5, 0.2), data[0].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: head.loss(x, *data[1:], ties=ties), features)


def test_survival_matches_scikit_survival(data):
    features, duration, event = (x.numpy() for x in data)
    oracle = CoxPHSurvivalAnalysis().fit(features, Surv.from_arrays(event, duration))
    head = head_with(*oracle.coef_)
    head.fit_baseline(*data)
    times = [0.5, 1, 2.5, 7, duration.max()]
    expected = [[1, *curve(times[1:])] for curve in oracle.predict_survival_function(features)]
    np.testing.assert_allclose(head.survival(data[0], times).detach(), expected, atol=1e-12)


@each_rule
@each_dtype
def test_extreme_risks_give_the_limit_of_the_loss_and_its_gradient(ties, dtype):
    log_risk = torch.tensor([[1e4], [1e4], [-1e4], [0], [-1e4]], dtype=dtype, requires_grad=True)
    duration, event = torch.tensor([1, 1, 2, 3, 4]), torch.tensor([1, 1, 1, 0, 1])
    loss = head_with(1).loss(log_risk, duration, event, ties, "sum")
    loss.backward()
    tied = np.log(4 if ties == "breslow" else 2)
    assert loss.dtype == dtype
    assert loss.item() == pytest.approx(1e4 + tied, abs=2e-3)
    np.testing.assert_allclose(log_risk.grad[:, 0], [0, 0, -1, 1, 0], atol=1e-5)


@each_rule
def test_thousands_of_ties_at_an_extreme_risk_lose_nothing_in_float32(ties):
    head, ones = head_with(1), torch.ones(5000)
    expected = np.log(5000 if ties == "breslow" else np.arange(1, 5001)).mean()
    for log_risk in (1e4, -1e4):
        loss = head.loss(log_risk * ones[:, None], ones, ones, ties)
        assert loss.item() == pytest.approx(expected, rel=1e-6)


def test_a_float32_head_stays_finite_with_thousands_of_extreme_ties():
    head, ones = head_with(1).float(), torch.ones(5000)
    for log_risk in (1e4, 2e4, 3e4, -1e4):
        loss = head.loss(log_risk * ones[:, None], ones, ones, "efron")
        assert loss.item() == pytest.approx(np.log(np.arange(1, 5001)).mean(), abs=0.01)


@each_dtype
def test_survival_does_not_depend_on_an_extreme_shift_of_the_risks(data, dtype):
    def curves(shift):
        head, features = head_with(1), (data[0][:, :1].round() + shift).to(dtype)
        head.fit_baseline(features, *data[1:])
        return head.survival(features, [0, 2, 9])

    for shift in (1e4, -1e4):
        torch.testing.assert_close(curves(shift), curves(0))


@each_rule
@pytest.mark.parametrize("size", [0, 1, 80])
def test_no_event_gives_a_zero_loss_with_a_zero_gradient(data, ties, size):
    head = CoxHead(3)
    loss = head.loss(data[0][:size], data[1][:size], torch.zeros(size), ties)
    loss.backward()
    assert loss == 0
    assert head.weight.grad.tolist() == [0, 0, 0]


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64, torch.float32], ids=str)
def test_events_and_durations_may_be_of_any_dtype(data, dtype):
    head, duration = CoxHead(3), data[1].clamp(max=100)
    expected = head.loss(data[0], duration, data[2], "efron")
    assert head.loss(data[0], duration.to(dtype), data[2].to(dtype), "efron") == expected


def test_it_trains_after_a_float32_encoder(data):
    torch.manual_seed(0)
    encoder, head = nn.Sequential(nn.Linear(3, 8), nn.Tanh()), CoxHead(8)
    network, features, losses = nn.Sequential(encoder, head), data[0].float(), []
    optimizer = torch.optim.AdamW(network.parameters(), lr=0.05)
    for _ in range(30):
        optimizer.zero_grad()
        losses.append(head.loss(encoder(features), *data[1:]))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 0.1
    assert (network(features).shape, network(features).dtype) == ((80,), torch.float32)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_fresh_head_loads_a_fitted_baseline(data, mode):
    head, fresh = CoxHead(3), CoxHead(3)
    with mode():
        head.fit_baseline(*data)
    fresh.load_state_dict(head.state_dict())
    assert torch.equal(fresh.survival(data[0], [1, 4]), head.survival(data[0], [1, 4]))


def test_bad_input_is_refused(data):
    head, (features, duration, event) = CoxHead(3), data
    with pytest.raises(ValueError, match="shapes"):
        head.loss(features, duration[:, None], event)
    with pytest.raises(ValueError, match="neither 0 nor 1"):
        head.loss(features, duration, 2 * event)
    with pytest.raises(ValueError, match="NaN"):
        head.loss(features, duration * torch.nan, event)
    with pytest.raises(ValueError, match="breslow or efron"):
        head.loss(*data, ties="exact")
    with pytest.raises(ValueError, match="at least one event"):
        head.fit_baseline(features, duration, 0 * event)
    with pytest.raises(RuntimeError, match="fit_baseline"):
        head.survival(features, [1])
    head.fit_baseline(*data)
    with pytest.raises(ValueError, match="NaN"):
        head.survival(features, [1, torch.nan])
