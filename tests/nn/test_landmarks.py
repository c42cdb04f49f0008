"""A model's differentiable forecasts, and the likelihood of what follows a landmark."""

import numpy as np
import pytest
import torch

import torchfjm
from tests import cohorts
from torchfjm import training
from torchfjm.nn import Batch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = {"n_basis": 4, "shared_rank": 1, "specific_rank": 1}
KINDS = {
    "paper": SMALL,
    "lines": {"kind": "linear", "association": "value", "mean_covariates": {"age": "smooth"}},
    "formulas": {
        "kind": "linear",
        "formulas": {"albumin": "year * age + (1 | id)"},
        "hazard": "slope(albumin) + age:value(albumin)",
    },
    "sampled": SMALL | {"families": {"albumin": "student"}},
}


def shaken(cohort, options):
    torch.manual_seed(0)
    model = training.build_model(cohort, **options)
    with torch.no_grad():
        for x in (*(head.weight for head in model.heads), model.mfmm.mean_coefficients):
            x.add_(0.2 * torch.randn_like(x))
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_survival_is_the_forecast_and_its_gradient_is_its_slope(pbc, kind):
    model, some = shaken(pbc, KINDS[kind]), pbc.subset(np.arange(6))
    batch, log_risk = Batch.from_cohort(some), torch.linspace(-1, 1, 6, dtype=torch.float64)
    given = dict(zip(some.ids, log_risk.tolist(), strict=True))
    forecaster = torchfjm.Forecaster(model, pbc.schema)
    table = forecaster.predict_survival(some, 2, [1, 4, 6], intervals=False, log_risk=given)
    found = model.survival(batch, 2.0, [1.0, 4.0, 6.0], log_risk)
    np.testing.assert_allclose(found.detach().flatten(), table.survival, atol=1e-9)

    def total(step):
        moved = batch._replace(values=batch.values + step * batch.time[:, None].cos())
        moved = moved._replace(covariates=batch.covariates + 5 * step)
        return model.survival(moved, 2.0, [4.0, 6.0], log_risk + step).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slope, by_weight = torch.autograd.grad(total(step), [step, model.head.weight])
    size = tolerance = 0.02 if kind == "sampled" else 1e-4  # other data get other points
    assert slope == pytest.approx(((total(size) - total(-size)) / size / 2).item(), rel=tolerance)
    with torch.no_grad():
        before = total(0.0)
        model.head.weight.add_(1e-6)
        assert by_weight.sum() == pytest.approx(
            ((total(0.0) - before) / 1e-6).item(), rel=tolerance
        )


def test_nothing_after_the_landmark_is_read(pbc):
    model, batch = shaken(pbc, SMALL), Batch.from_cohort(pbc)
    later = batch._replace(values=batch.values + 9 * (batch.time > 2)[:, None])
    assert model.survival(later, 2, [5]).equal(model.survival(batch, 2, [5]))
    assert model.landmark_log_likelihood(later, 2).equal(model.landmark_log_likelihood(batch, 2))
    assert batch.until(2).values.equal(Batch.from_cohort(pbc.until(2)).values)
    assert len(batch.to(torch.float32).until(pbc.time[1]).time) == pbc.until(pbc.time[1]).n_visits


def test_the_landmark_likelihood_is_the_forecast_of_what_happened(pbc):
    model, batch = shaken(pbc, KINDS["lines"]), Batch.from_cohort(pbc)
    ends = batch.duration[:, None] + torch.tensor([0, -1e-5, 1e-5])
    with torch.no_grad():
        found = model.landmark_log_likelihood(batch, 2.0)
        survival, before, after = model.survival(batch, 2.0, ends).T
    expected = torch.where(batch.event > 0, (before - after) / 2e-5, survival).log()
    torch.testing.assert_close(found, expected.where(batch.duration > 2, 0), atol=5e-3, rtol=0)
    assert not model.landmark_log_likelihood(batch, 99.0).any()


def test_the_joint_likelihood_warns_of_measurements_from_a_network(pbc, recwarn):
    model, batch = cohorts.fitted("pbc3").model, Batch.from_cohort(pbc)
    given = batch._replace(values=batch.values.clone().requires_grad_())
    learned = given._replace(values=2 * given.values)
    model(given), model.landmark_log_likelihood(learned, 2), model.survival(learned, 2, [4])
    assert not recwarn.list
    with pytest.warns(torchfjm.FitWarning, match="landmark_log_likelihood"):
        model(learned)
