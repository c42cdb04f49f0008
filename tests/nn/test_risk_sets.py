"""Entry times, strata and case weights in `CoxHead`, against R's survival::coxph at γ = 0.7."""

import pytest
import torch

from torchfjm.comparators.cox import fit_cox
from torchfjm.nn import Batch, CoxHead


def column(*values):
    return torch.tensor(values, dtype=torch.float64)


X = column(0.3, -1, 2, 0.5, 1.2, -0.4, 0, 1, -2, 0.8, 0.1, -0.6)[:, None]
ENDS = column(2, 3, 3, 3, 5, 5, 6, 2, 4, 4, 4, 7), column(1, 1, 1, 0, 1, 1, 0, 1, 1, 1, 0, 1)
ALL = {
    "entry": column(0, 0, 1, 2, 0, 1, 3, 0, 2, 0, 1, 0),
    "strata": torch.tensor([0] * 7 + [1] * 5),
    "weights": column(1, 2.5, 0.5, 1, 3, 1, 2, 1, 0.7, 2, 1, 1.5),
}
COXPH = {
    ("breslow", "entry"): -16.3073882160,
    ("breslow", "strata"): -12.8935048558,
    ("breslow", "weights"): -30.5438774286,
    ("breslow", "all"): -24.2511811361,
    ("efron", "entry"): -15.4612582437,
    ("efron", "strata"): -11.8510551237,
    ("efron", "weights"): -29.2800654869,
    ("efron", "all"): -22.5058933924,
}


def head():
    made = CoxHead(1, n_strata=2)
    torch.nn.init.constant_(made.weight, 0.7)
    return made


@pytest.mark.parametrize(("ties", "key"), COXPH)
def test_the_loss_and_its_gradient_are_right(ties, key):
    def loss(features):
        return head().loss(features, *ENDS, ties, "sum", **ALL if key == "all" else {key: ALL[key]})

    assert -loss(X).item() == pytest.approx(COXPH[ties, key], abs=1e-9)
    assert torch.autograd.gradcheck(loss, X.clone().requires_grad_())


def test_the_baseline_is_that_of_basehaz():
    fitted = head()
    fitted.fit_baseline(X, *ENDS, **ALL)
    hazard = -fitted.survival(X.new_zeros(2, 1), [2, 4, 7], torch.tensor([0, 1])).log()
    expected = [
        0.08191600906,
        0.32398784452,
        0.73615142351,
        0.13204499463,
        0.60308137856,
        2.12504293417,
    ]
    assert hazard.flatten().tolist() == pytest.approx(expected)


def test_a_weight_of_0_leaves_a_subject_out_and_bad_values_are_refused():
    weights = column(*[1] * 11, 0)
    without = head().loss(X[:-1], *(x[:-1] for x in ENDS), "efron")
    torch.testing.assert_close(head().loss(X, *ENDS, "efron", weights=weights), without)
    for keys in ({"weights": -weights}, {"entry": ENDS[0]}, {"strata": weights / 2}):
        with pytest.raises(ValueError, match=r"A weight|An entry|A stratum"):
            head().loss(X, *ENDS, **keys)


def late_outlier():
    """One subject enters late with an extreme covariate, and dies a day later."""
    generator = torch.Generator().manual_seed(0)
    x, entry, wait = torch.rand(3, 200, generator=generator, dtype=torch.float64)
    x, entry = 4 * x, 5 * entry
    wait = -3 * (-x).exp() * wait.log()
    x[0], entry[0], wait[0] = 60, 4, 0.003
    duration, event = entry + wait.clamp(max=1), wait < 1
    at_risk = (entry < duration[event, None]) & (duration >= duration[event, None])

    def loss(weight):
        return (
            (weight * x).masked_fill(~at_risk, -torch.inf).logsumexp(1) - weight * x[event]
        ).sum()

    return x[:, None], duration, event, entry, loss


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_late_entrant_of_huge_risk_spoils_no_earlier_risk_set(dtype):
    x, duration, event, entry, by_hand = late_outlier()
    made, weight = CoxHead(1).to(dtype), column(1).requires_grad_()
    torch.nn.init.ones_(made.weight)
    found, expected = (
        made.loss(x.to(dtype), duration, event, reduction="sum", entry=entry),
        by_hand(weight),
    )
    (found + expected).backward()
    assert found.item() == pytest.approx(expected.item(), rel=1e-5)
    assert made.weight.grad.item() == pytest.approx(weight.grad.item(), abs=1e-2)


def test_nor_does_it_spoil_the_cox_model_of_the_comparators():
    x, duration, event, entry, by_hand = late_outlier()
    fit = fit_cox(x, Batch(*[x[:0, 0]] * 3, x, duration, event.long(), entry))
    assert fit.converged
    assert 0.7 < fit.weight.item() < 1.3
    assert fit.log_likelihood == pytest.approx(-by_hand(fit.weight).item())
    curvature = torch.autograd.functional.hessian(by_hand, fit.weight)
    torch.testing.assert_close(fit.information, curvature)
