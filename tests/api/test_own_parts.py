"""A user's own family and feature of a curve, held to the built-in ones that they copy."""

import numpy as np
import pytest
import torch

import torchfjm
from tests.cohorts import courses
from torchfjm import InputError, nn, parts

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
OPTIONS = {"kind": "linear", "baseline": "weibull"}


@pytest.fixture(autouse=True)
def _forget_the_parts():
    yield
    parts.OWN_FAMILIES.clear()
    parts.OWN_FEATURES.clear()


class Normal(nn.Family):
    name, is_continuous = "normal", True

    def log_density(self, y, predictor, own):
        return torch.distributions.Normal(predictor, own[..., :1].exp()).log_prob(y)

    def cdf(self, y, predictor, own):
        return torch.special.ndtr((y - predictor) / own[..., :1].exp())

    def mean(self, predictor, own):
        return predictor

    def stand_in(self, y, own):
        return y, (-2 * own[..., 0]).exp().expand_as(y)


class Change(nn.CurveFeature):
    """Over two years, which for a line is twice its slope."""

    name = "change"

    def __call__(self, basis, time, start):
        return basis(time) - basis(time - 2)


@pytest.mark.usefixtures("few_draws")
def test_they_are_fitted_saved_forecast_from_and_evaluated(tmp_path, monkeypatch):
    nn.register(Normal)
    nn.register(Change)
    cohort = courses.cohort(**courses.DEATH, outcomes=["bili"])
    own = OPTIONS | {"families": {"bili": "normal"}, "association": ["value", "change"]}
    torchfjm.fit(cohort, **own, output=tmp_path)
    fit, known = (
        torchfjm.load(tmp_path),
        torchfjm.fit(cohort, **OPTIONS, association=["value", "slope"]),
    )
    assert fit.log_likelihood == pytest.approx(known.log_likelihood, abs=0.3)
    slope = known.coefficients.loc["bili_slope"]
    assert (
        abs(2 * fit.coefficients.estimate["bili_change"] - slope.estimate) < 0.1 * slope.std_error
    )
    scores = torchfjm.evaluate(cohort, [2], [3], folds=2, resamples=0, **own).table
    assert scores.auc[0] > 0.8

    monkeypatch.setattr("torchfjm.results.uncertainty.PARAMETER_DRAWS", 200)
    some = cohort.subset(range(3))
    for method in ("predict_survival", "predict_outcomes"):
        found, expected = (
            getattr(x, method)(some, 1, [3]).select_dtypes(float) for x in (fit, known)
        )
        np.testing.assert_allclose(
            found, expected, atol=0.06
        )  # one fit samples its marker's limits

    parts.OWN_FAMILIES.clear()
    with pytest.raises(InputError, match=r"torchfjm\.nn\.register"):
        torchfjm.load(tmp_path)


def test_a_part_that_is_incomplete_or_takes_a_known_name_is_refused():
    with pytest.raises(TypeError, match="must also define cdf, log_density, mean, stand_in"):
        nn.register(type("Empty", (nn.Family,), {"name": "empty"}))
    with pytest.raises(ValueError, match="not 'slope'"):
        nn.register(type("Again", (Change,), {"name": "slope"}))
