"""The quasi-Newton finish, which these tests also give to cohorts too small to get it."""

import numpy as np
import pytest
import torch

import torchfjm
from tests import cohorts
from tests.interrupt import InterruptAt
from torchfjm.api.fitting import Fitting
from torchfjm.estimation.em import optimiser as optimisers
from torchfjm.estimation.em.ascents import SLOW_GAIN
from torchfjm.estimation.optimise.newton import NewtonAscent
from torchfjm.options import FitOptions, ModelOptions


@pytest.fixture
def hand_over(monkeypatch):
    return lambda: monkeypatch.setattr(optimisers, "MANY_SUBJECTS", 0)


@pytest.mark.parametrize("name", ["pbc3", "dementia_sim"])
def test_it_climbs_to_ems_maximum_in_fewer_iterations(name, hand_over):
    plain = cohorts.fitted(name)
    hand_over()
    fit = torchfjm.fit(cohorts.cohort(name), **cohorts.reference(name)["model"])
    assert fit.converged
    assert fit.iterations < 0.7 * plain.iterations
    assert fit.history.log_likelihood.diff().min() > -1e-9
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5, rel=0)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(fit.coefficients[columns], plain.coefficients[columns], atol=2e-3)


@pytest.mark.parametrize(
    ("feature", "options"),
    [
        ("separate_scales", {"smoothing": 2.0}),
        ("strata", {"smoothing": 0, "association": "shared"}),
        ("mean_covariates", {"smoothing": 0, "mean_covariates": ["drug"]}),
    ],
)
def test_it_keeps_to_a_penalty_and_to_constraints(feature, options, hand_over):
    cohort = torchfjm.simulate.extended(feature, 400).cohort()
    plain = torchfjm.fit(cohort, n_basis=5, **options)
    hand_over()
    fit = torchfjm.fit(cohort, n_basis=5, **options)
    assert fit.iterations < plain.iterations
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3, rel=0)


def test_em_takes_over_again_when_the_steps_lead_nowhere(pbc, hand_over, monkeypatch):
    best, tried = cohorts.fitted("pbc3").log_likelihood, []

    def downhill(self, gradient):
        tried.append(self)
        return -gradient

    hand_over()
    monkeypatch.setattr(NewtonAscent, "_first_guess", downhill)
    fit = torchfjm.fit(pbc, **cohorts.reference("pbc3")["model"])
    assert len(tried) == optimisers.MOST_HANDOVERS
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5, rel=0)


def test_resuming_among_its_steps_gives_the_unbroken_result(pbc, hand_over, tmp_path):
    hand_over()
    unbroken = torchfjm.fit(pbc)
    trainer = {"callbacks": [InterruptAt(unbroken.iterations - 3)]}
    with pytest.raises(KeyboardInterrupt):
        torchfjm.fit(pbc, output=tmp_path, trainer=trainer)
    assert len(torch.load(tmp_path / "checkpoint.pt")["em"]["ascent"]["history"]) > 0
    with torch.device("meta"):  # which shows up any tensor made on the default device
        fitting = Fitting(
            pbc, ModelOptions(), FitOptions(), {"accelerator": "cpu"}, tmp_path, resume=tmp_path
        )
        assert fitting.run().to_dict() == unbroken.to_dict()


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_limit_that_falls_on_the_handover_resumes_exactly(pbc, hand_over, tmp_path):
    hand_over()
    unbroken = torchfjm.fit(pbc, smoothing=0)
    gains = unbroken.history.log_likelihood.diff(3)
    handover = int((gains < SLOW_GAIN * pbc.n_subjects).idxmax())
    for limit in (handover, 1000):
        options = (ModelOptions(smoothing=0), FitOptions(max_iterations=limit))
        resumed = Fitting(pbc, *options, {}, tmp_path, resume=tmp_path).run()
    assert resumed.to_dict() == unbroken.to_dict()


@pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
def test_a_huge_penalty_hides_no_direction_from_it():
    cohort = torchfjm.simulate.dementia(optimisers.MANY_SUBJECTS, 3).cohort()
    stiff, stiffer = (torchfjm.fit(cohort, smoothing=weight) for weight in (1e10, 3e11))
    assert stiffer.log_likelihood == pytest.approx(stiff.log_likelihood, abs=0.01, rel=0)
