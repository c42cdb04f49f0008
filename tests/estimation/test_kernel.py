"""The C kernel, held to the torch code that it stands in for."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests import cohorts
from torchfjm.estimation.em.engine import ExactEngine
from torchfjm.estimation.em.kernel import routines
from torchfjm.nn import Batch
from torchfjm.nn.integrate.trapezoid import MonteCarlo

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@pytest.fixture(autouse=True)
def for_any_cohort(monkeypatch):
    monkeypatch.setattr(routines, "LEAST_SUBJECTS", 0)
    monkeypatch.delenv("TORCHFJM_KERNEL", raising=False)
    monkeypatch.delenv("CC", raising=False)


def engine_of(cohort, **options):
    model = cohorts.rough_model(cohort, **options).requires_grad_(False)
    return ExactEngine(model, Batch.from_cohort(cohort)), model.working_parameters()


def with_everything():
    """Strata, a fixed term, covariates in the means, and each outcome's own covariance."""
    cohort, _ = cohorts.extended("strata", 141)
    options = cohorts.EXTENSIONS["all"][1] | {"shared_rank": 1, "specific_rank": 3}
    return cohort.with_log_risk(pd.Series(np.sin(cohort.ids), cohort.ids)), options


def with_least():
    visits, columns = cohorts.ragged(37, 1)
    return torchfjm.Cohort.from_frame(visits, **columns | {"covariates": []}), {"specific_rank": 0}


def all_sums(engine, parameters):
    log_likelihood, (outcomes, *hazard), log_risk, _ = engine.e_step(parameters)
    return [log_likelihood, *outcomes, *hazard, log_risk, *engine.information(parameters)[:4]]


@needs_compiler
@pytest.mark.parametrize("case", [with_everything, with_least])
def test_every_sum_is_that_of_torch(case):
    cohort, options = case()
    engine, parameters = engine_of(cohort, **options)
    assert engine.kernel
    fused = all_sums(engine, parameters)
    engine.kernel = None
    for found, expected in zip(fused, all_sums(engine, parameters), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * expected.abs().max())


@needs_compiler
def test_wild_parameters_give_the_likelihood_of_torch_or_none():
    cohort, options = with_everything()
    engine, parameters = engine_of(cohort, **options)
    wild = [
        parameters.replace(weight=parameters.weight * 30),
        parameters.replace(weight=parameters.weight * 0),
        parameters.replace(log_jumps=parameters.log_jumps + 40),
        parameters.replace(log_jumps=parameters.log_jumps - 100),
        parameters.replace(weight=parameters.weight * torch.nan),
    ]
    fused = [engine.e_step(x).log_likelihood for x in wild]
    engine.kernel = None
    np.testing.assert_allclose(fused, [engine.e_step(x).log_likelihood for x in wild], rtol=1e-9)
    assert np.isnan(fused).tolist() == [False] * 4 + [True]


@needs_compiler
def test_a_fit_of_a_real_cohort_is_that_of_torch(pbc, monkeypatch):
    monkeypatch.setenv("TORCHFJM_KERNEL", "0")
    expected, calls, e_step = cohorts.fitted("pbc3"), [], routines.Kernel.e_step
    monkeypatch.delenv("TORCHFJM_KERNEL")
    monkeypatch.setattr(routines.Kernel, "e_step", lambda *x: calls.append(1) or e_step(*x))
    fit = torchfjm.fit(pbc, **cohorts.reference("pbc3")["model"])
    assert len(calls) >= fit.iterations
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5, rel=0)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(fit.coefficients[columns], expected.coefficients[columns], atol=1e-3)


@needs_compiler
def test_the_monte_carlo_e_step_keeps_its_draws():
    cohort, options = with_least()
    engine, parameters = engine_of(cohort, **options)
    first, second = (
        engine.e_step(parameters, MonteCarlo(10, x, torch.device("cpu"))) for x in (0, 1)
    )
    assert abs(first.log_likelihood - second.log_likelihood) > 1e-3


@pytest.mark.parametrize(
    ("name", "value"),
    [("TORCHFJM_KERNEL", "0"), ("CC", "no-such-compiler"), ("CC", "false"), ("CC", "true")],
)
def test_torch_does_the_work_without_a_working_compiler(ragged, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    engine, parameters = engine_of(ragged)
    assert engine.kernel is None
    assert engine.e_step(parameters).log_likelihood.isfinite()


@pytest.mark.parametrize("name", ["causes", "entry"])
def test_it_is_not_used_for_follow_up_that_it_does_not_know(name):
    assert engine_of(cohorts.extended(name)[0])[0].kernel is None
