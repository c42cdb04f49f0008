"""A family that is only a `torch.distributions` object, and a hazard that is not linear."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import constraints

import torchfjm
from tests import cohorts
from torchfjm import nn, parts
from torchfjm.estimation.objective.engine import ObjectiveEngine

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchfjm.FitWarning"),
    pytest.mark.usefixtures("few_draws"),
]
PBC = cohorts.frame("pbc3").assign(bili=lambda x: np.exp(x.log_bili))
KEYS = {"id": "id", "time": "year", "duration": "followup", "event": "death"}
LINES = {"kind": "linear", "association": "value", "baseline": "weibull"}


class Gumbel(nn.Family):
    name = "gumbel"
    arg_constraints: ClassVar = {"scale": constraints.positive}

    def distribution(self, predictor, scale):
        return torch.distributions.Gumbel(predictor, scale)


class LogNormal(Gumbel):
    name, link = "lognormal", "log"

    def distribution(self, predictor, scale):
        return torch.distributions.LogNormal(predictor, scale)


class Counts(nn.Family):
    """It has no cdf."""

    name, link = "counts", "log"

    def distribution(self, predictor):
        return torch.distributions.Poisson(predictor.exp())


class Broken(Gumbel):
    name = "broken"

    def log_density(self, y, predictor, own):
        return super().log_density(y, predictor, own) + predictor.log()


class Squared(nn.CurveFeature):
    name = "squared"

    def __call__(self, basis, time, start):
        return basis(time)

    def transform(self, feature):
        return feature**2


class Tripled(Squared):
    name = "tripled"

    def transform(self, feature):
        return 3 * feature + 1


class Logged(Squared):
    name = "logged"

    def transform(self, feature):
        return feature.log()


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    for part in (Gumbel, LogNormal, Counts, Broken, Squared, Tripled, Logged):
        table = parts.OWN_FAMILIES if issubclass(part, nn.Family) else parts.OWN_FEATURES
        monkeypatch.setitem(table, part.name, None)
        nn.register(part)


def cohort_of(outcome, visits=PBC, **keys):
    return torchfjm.Cohort.from_frame(visits, **KEYS | keys, outcomes=[outcome])


def assert_alike(fit, known, shift=0.0):
    assert fit.converged
    assert fit.log_likelihood + shift == pytest.approx(known.log_likelihood, abs=0.3)
    ours, theirs = (x.coefficients.to_numpy()[:, :2] for x in (fit, known))
    assert (abs(ours[:, 0] - theirs[:, 0]) < 0.1 * theirs[:, 1]).all()
    np.testing.assert_allclose(ours[:, 1], theirs[:, 1], rtol=0.02)


def test_gumbel_recovers_its_scale_in_any_unit_and_survives_every_later_call(tmp_path):
    rng = np.random.default_rng(0)
    curve = rng.normal(size=313)[PBC.id] + rng.normal(0.1, 0.1, 313)[PBC.id] * PBC.year
    cohort = cohort_of("y", PBC.assign(y=-5000 + 1000 * (curve + rng.gumbel(0, 0.3, len(PBC)))))
    fit = torchfjm.fit(cohort, **LINES, families={"y": "gumbel"})
    scale = fit.parameters.loc["gumbel_scale"].iloc[0]
    assert fit.converged
    assert abs(scale.estimate - 300) < 3 * scale.std_error < 30
    assert not fit.check(cohort).query("about == 'y'").flagged.any()
    fit.save(tmp_path)
    some = cohort.subset(cohort.ids == 2)
    first, again = (x.predict_outcomes(some, 5, [6]) for x in (fit, torchfjm.load(tmp_path)))
    pd.testing.assert_frame_equal(first, again)
    risk = fit.predict_survival(some, 5, [8]).iloc[0]
    assert 0 < risk.lower < risk.survival < risk.upper < 1


def test_gumbels_cdf_and_quantiles_are_scipys_far_into_the_tails():
    family, own = Gumbel(), torch.zeros(1, 1, 2, dtype=torch.float64)
    y = torch.tensor([-30.0, 0.5, 60.0], dtype=torch.float64)
    np.testing.assert_allclose(family.cdf(y, 0 * y, own[0, 0]), stats.gumbel_r.cdf(y), atol=1e-12)
    found = family.quantile(y.new_tensor(0.975), own[..., :1], y.new_ones(1), own)
    assert found.item() == pytest.approx(stats.gumbel_r.ppf(0.975), abs=1e-4)


def test_a_lognormal_is_the_gaussian_fit_of_the_logs():
    fit = torchfjm.fit(cohort_of("bili"), **LINES, families={"bili": "lognormal"})
    assert_alike(fit, torchfjm.fit(cohort_of("log_bili"), **LINES), PBC.log_bili.sum())


def test_a_distribution_with_no_cdf_is_the_built_in_family():
    cohort = cohort_of("n", PBC[PBC.id <= 150].assign(n=lambda x: x.bili.round()))
    fit, known = (torchfjm.fit(cohort, **LINES, families={"n": x}) for x in ("counts", "poisson"))
    assert_alike(fit, known)
    ours, theirs = (x.residuals(cohort).standardised.clip(-2, 2) for x in (fit, known))
    assert (ours - theirs).abs().mean() < 0.05
    some = cohort.subset(cohort.ids == 2)
    ours, theirs = (x.predict_outcomes(some, 5, [6]).select_dtypes(float) for x in (fit, known))
    np.testing.assert_allclose(ours, theirs, atol=1)


@pytest.mark.parametrize(
    ("family", "value"), [("lognormal", 0), ("lognormal", -1), ("counts", 1.5)]
)
def test_a_value_outside_the_support_is_refused(family, value):
    visits = PBC.assign(y=(1 + PBC.bili.round()).mask(PBC.index == 5, value))
    with pytest.raises(torchfjm.InputError, match=f"has y {value} .* each {family} value must be"):
        torchfjm.fit(cohort_of("y", visits), **LINES, families={"y": family})


@pytest.mark.parametrize(
    ("options", "name"),
    [({"families": {"log_bili": "broken"}}, "Broken"), ({"association": "logged"}, "Logged")],
)
def test_a_nan_names_the_part_that_gave_it(options, name):
    with pytest.raises(torchfjm.InputError, match=f"{name} gave NaN"):
        torchfjm.fit(cohort_of("log_bili"), **LINES | options)


def test_a_transform_that_is_a_line_gives_the_linear_fit_and_its_checks():
    cohort = cohort_of("log_bili", covariates=["age"])
    fit, known = (torchfjm.fit(cohort, **LINES | {"association": x}) for x in ("tripled", "value"))
    assert fit.log_likelihood == pytest.approx(known.log_likelihood, abs=0.2)
    ours, theirs = (x.coefficients[["estimate", "std_error"]].to_numpy() for x in (fit, known))
    np.testing.assert_allclose(ours * [[1], [3]], theirs, rtol=0.02)
    some = cohort.subset(cohort.ids == 2)
    ours, theirs = (x.predict_survival(some, 5, [8]).select_dtypes(float) for x in (fit, known))
    np.testing.assert_allclose(ours, theirs, atol=0.02)
    ours, theirs = (x.check(cohort).set_index(["check", "about"])["size"] for x in (fit, known))
    assert ours["events over time"].item() == pytest.approx(theirs["events over time"].item(), 0.02)


def test_the_square_of_the_value_matches_an_independent_fit():
    """That fit's mean also had a slope for the drug, which is 0.004 (0.024)."""
    cohort = cohort_of("log_bili", covariates=["drug"])
    fit = torchfjm.fit(cohort, **LINES | {"association": ["value", "squared"]})
    square = fit.coefficients.loc["log_bili_squared"]
    assert fit.log_likelihood == pytest.approx(-1919.16, abs=0.3)
    assert square.estimate == pytest.approx(-0.0209, abs=0.01)
    assert square.std_error == pytest.approx(0.0862, rel=0.03)


def test_a_density_with_a_kink_has_the_information_that_its_gradient_shows(monkeypatch):
    class Laplace(Gumbel):
        name = "laplace"

        def distribution(self, predictor, scale):
            return torch.distributions.Laplace(predictor, scale)

    monkeypatch.setitem(parts.OWN_FAMILIES, "laplace", Laplace)
    cohort = cohort_of("log_bili", PBC[PBC.id <= 80], duration=None, event=None)
    model = torchfjm.fit(cohort, kind="linear", families={"log_bili": "laplace"}).model
    engine, at = ObjectiveEngine(model, nn.Batch.from_cohort(cohort)), model.working_parameters()
    engine.level = 2

    def gradient(vector):
        there = at.from_vector(vector)
        return engine.gradient(there, engine.e_step(there).statistics)

    steps = 0.01 * torch.eye(len(at.to_vector()), dtype=torch.float64)[:6]
    falls = [(gradient(at.to_vector() - x) - gradient(at.to_vector() + x)) @ x for x in steps]
    found = engine.information(at).matrix.diagonal()[:6]
    assert found == pytest.approx(torch.stack(falls) / 2e-4, rel=0.05)
    assert (
        not torchfjm.training.build_model(cohort, families={"log_bili": "gumbel"}, specific_rank=0)
        .mfmm.family.each[0]
        ._has_kink
    )
