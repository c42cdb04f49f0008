"""The quick limits of forecasts, against the exact posterior under each draw in turn."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import ndtr

import torchfjm
from tests import cohorts
from torchfjm.nn.forecasts.curves import marker_moments
from torchfjm.nn.forecasts.draws import Draws
from torchfjm.nn.integrate.tilted import Z_95, Tilted, mixture_quantile
from torchfjm.nn.likelihood.layout import window
from torchfjm.nn.likelihood.objective import Objective
from torchfjm.results.uncertainty import draw_parameters


@pytest.mark.parametrize("deviation", [0.01, 0.7, 2.3, 6.0])
@pytest.mark.parametrize("mean", [-30.0, -5.0, -1.0, 3.0])
def test_the_table_gives_the_moments_and_quantiles_of_a_fine_grid(mean, deviation):
    s = mean + deviation * torch.linspace(-14, 8, 40_001, dtype=torch.float64)
    weights = (-((s - mean) / deviation).square() / 2 - s.exp()).softmax(0)
    centre = weights @ s
    variance = weights @ (s - centre).square()
    tilted = Tilted(*(s.new_full((1, 1), x) for x in (mean, deviation**2, 1.0)))
    shift, change = tilted.moments()
    assert abs(mean + deviation**2 * shift - centre) < 0.005 * variance.sqrt()
    assert (deviation**2 + deviation**4 * change).item() == pytest.approx(variance.item(), rel=0.01)
    for z, (middle, scale) in zip((-Z_95, Z_95), tilted.tails(), strict=True):
        assert weights[s < middle.item() + z * scale.item()].sum() == pytest.approx(
            ndtr(z), abs=1e-3
        )


@pytest.mark.parametrize("width", [1e-4, 0.3, 1.0, 5.0])
def test_a_mixtures_quantile_solves_its_equation(width):
    rng = np.random.default_rng(0)
    means, deviations = rng.gamma(4, 0.5, 201), width * rng.uniform(0.7, 1.4, 201)
    for z in (-Z_95, Z_95):
        expected = brentq(lambda x, z=z: ndtr((x - means) / deviations).mean() - ndtr(z), -50, 50)
        found = mixture_quantile(*(torch.tensor(x)[:, None] for x in (means, deviations)), z)
        assert found.item() == pytest.approx(expected, abs=3e-3 * (1 + width))


LINES = {"kind": "linear", "baseline": "weibull"}
MODELS = {
    "the paper's": ({}, {"n_basis": 5}),
    "two causes": (
        {"event": "ending", "causes": ["death", "transplant"]},
        {"n_basis": 5, "smoothing": 1},
    ),
    "a smooth baseline": ({}, {"n_basis": 5, "baseline": "weibull"}),
    "lines": ({}, LINES),
    "a binary marker": (
        {"outcomes": ["log_bili", "hepato"]},
        LINES | {"families": {"hepato": "bernoulli"}},
    ),
    "a ceiling that the first subject does not reach": (
        {"outcomes": ["log_bili", "capped"], "bounds": {"capped": [None, 4.2]}},
        LINES,
    ),
}


@cache
def fitted(name):
    """A fit of PBC, and six of its subjects to forecast."""
    keys, options = MODELS[name]
    data = cohorts.reference("pbc3")["data"] | {"outcomes": ["log_bili", "albumin"]} | keys
    visits = cohorts.frame("pbc3").assign(capped=lambda x: x.albumin.clip(upper=4.2))
    cohort = torchfjm.Cohort.from_frame(visits, **data)
    subjects = cohort.subset(np.flatnonzero(cohort.at_risk(6))[:6])
    return torchfjm.fit(cohort, **options), subjects


def under_each_draw(fit, subjects, landmark, time):
    """The general likelihood of each draw, with the subjects as it reads them, and the window."""
    model, query = fit.model, fit._query(subjects, landmark, None)
    (chunk,) = query.chunks(model, query.times([time], None), 6)
    prepared, batch, times = chunk()
    draws = [Objective(model, parameters) for parameters in draw_parameters(model, fit._covariance)]
    return draws, prepared._replace(follow_up=Objective.reduce(model, batch)[0]), batch, times


@torch.no_grad()
def chance_limits(fit, *query):
    """Of the first cause, as quantiles of every draw's own weighted nodes: (subject, 2)."""
    draws, subjects, batch, times = under_each_draw(fit, *query)
    ahead, rule = window(fit.model, batch, times[0]), None if draws[0].is_sampled else Sampling()
    risks = [draw(subjects, rule).risk for draw in draws]
    chances = [
        draw.chances(ahead, subjects.offset, risk.effects, risk.nodes)[..., 0]
        for draw, risk in zip(draws, risks, strict=True)
    ]
    ordered, order = torch.cat(chances, 1).sort(1)
    below = torch.cat([risk.weights for risk in risks], 1).gather(1, order).cumsum(1) / len(draws)
    return ordered.gather(1, torch.searchsorted(below, below.new_tensor([[0.025, 0.975]] * 6)))


@torch.no_grad()
def assert_first_marker_has_the_variance_of_the_draws(fit, subjects, landmark, time):
    draws, prepared, _, times = under_each_draw(fit, subjects, landmark, time)
    moments = torch.stack([marker_moments(x, x(prepared), times)[:, 0, 0] for x in draws], 1)
    center, spread = fit.model.mfmm.outcomes.center[0], fit.model.mfmm.outcomes.spread[0]
    found = fit.predict_outcomes(subjects, landmark, [time]).groupby("id").first()
    misses = center + spread * moments[0] - torch.tensor(found["mean"].to_numpy())
    variance = (spread**2 * moments[1] + misses**2).mean(0)
    np.testing.assert_allclose(found.upper - found.lower, 2 * Z_95 * variance.sqrt(), rtol=0.03)


class Sampling:
    """Plain Monte Carlo, from the scores' distribution given the measurements."""

    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def nodes(self, integrand, focus):
        shape = (len(integrand.linear), 500, integrand.linear.shape[1])
        nodes = torch.randn(shape, generator=self.generator, dtype=torch.float64)
        return nodes, torch.zeros(shape[:2], dtype=torch.float64)


@pytest.mark.filterwarnings("ignore:Some times lie past")
@pytest.mark.parametrize("name", MODELS)
def test_the_limits_are_those_of_the_draws_whoever_else_is_there(name, monkeypatch):
    monkeypatch.setattr("torchfjm.results.uncertainty.PARAMETER_DRAWS", 60)
    fit, subjects = fitted(name)
    found = fit.predict_incidence(subjects, 6, [9]).groupby("id")[["lower", "upper"]].first()
    np.testing.assert_allclose(found, chance_limits(fit, subjects, 6, 9), atol=0.03)
    assert_first_marker_has_the_variance_of_the_draws(fit, subjects, 6, 9)
    for method in (fit.predict_incidence, fit.predict_outcomes):
        alone, among = (
            method(x, 6, [9])[["lower", "upper"]] for x in (subjects.subset([0]), subjects)
        )
        np.testing.assert_allclose(alone, among[: len(alone)], atol=1e-5)


def test_a_markers_limits_follow_the_draws_where_many_events_fix_a_subjects_risk(monkeypatch):
    monkeypatch.setattr("torchfjm.results.uncertainty.PARAMETER_DRAWS", 20)
    truth = torchfjm.simulate.extended("recurrences", 1).truth
    cohort = replace(truth, final_hazard=[0.1, 40]).draw(40).cohort()
    fit = torchfjm.fit(cohort, **LINES)
    subjects = cohort.subset(np.flatnonzero(cohort.at_risk(3))[:6])
    assert_first_marker_has_the_variance_of_the_draws(fit, subjects, 3, 4)


def test_work_that_branches_on_the_parameters_takes_the_draws_in_turn():
    centre = cohorts.fitted("pbc3").model.working_parameters()
    signs = torch.tensor([[1.0], [-1.0], [2.0]])
    draws = Draws(lambda x: x, centre, signs * torch.ones_like(centre.to_vector()))
    found = draws.map(lambda x, added: added + max(x.weight.numpy()[0, 0], 0), torch.arange(3.0))
    assert found.tolist() == [1, 1, 4]
