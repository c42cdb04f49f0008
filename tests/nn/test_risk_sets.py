"""Entry times, strata and case weights in `CoxHead`, against R's survival::coxph at γ = 0.7."""

import pytest
import torch

from torchfjm.nn import CoxHead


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
