import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

import torchfjm
from tests import cohorts
from torchfjm.estimation.em.engine import ExactEngine
from torchfjm.estimation.em.information import observed_information
from torchfjm.estimation.inference.curvature import measure_curvature
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn import Batch
from torchfjm.nn.integrate.trapezoid import Quadrature


@pytest.mark.parametrize("ranks", [(1, 0), (2, 2), (1, 3)])
def test_equals_the_dense_autograd_hessian_with_the_jumps_eliminated(ragged, ranks):
    assert_matches_autograd(ragged, shared_rank=ranks[0], specific_rank=ranks[1])


@pytest.mark.parametrize("name", cohorts.EXTENSIONS)
def test_equals_it_for_each_extension(name):
    cohort, options = cohorts.extended(name, 30)
    assert_matches_autograd(cohort, n_basis=4, specific_rank=1, **options)


def assert_matches_autograd(cohort, **options):
    model = cohorts.rough_model(cohort, **options)
    engine, parameters = ExactEngine(model, Batch.from_cohort(cohort)), model.working_parameters()
    vector = parameters.to_vector().detach()

    def total(vector):
        likelihood = model.likelihood(parameters.from_vector(vector))
        parts = (likelihood(run, Quadrature(1e-12)) for run in engine.runs())
        return sum(posterior.log_likelihood.sum() for posterior in parts)

    dense, gradient = -hessian(total, vector, vectorize=True), jacobian(total, vector)
    found = observed_information(engine, parameters.from_vector(vector))
    n = len(found.matrix)
    slope = -torch.linalg.solve(dense[n:, n:], dense[n:, :n])
    np.testing.assert_allclose(found.jump_slope, slope, atol=1e-4, rtol=1e-4)
    np.testing.assert_allclose(
        found.matrix, dense[:n, :n] + dense[:n, n:] @ slope, atol=1e-3, rtol=1e-4
    )
    np.testing.assert_allclose(
        found.gradient, gradient[:n] + gradient[n:] @ slope, atol=1e-3, rtol=1e-4
    )


def test_the_papers_recipe_halves_the_error_of_age_and_moves_with_its_origin():
    reference = cohorts.reference("dementia_sim")
    recipe = cohorts.fitted("dementia_sim", standard_errors="score")
    assert recipe.coefficients.std_error["age"] == pytest.approx(0.0072, abs=1e-4)
    assert "score-based" in recipe.summary()
    visits = cohorts.frame("dementia_sim").eval("age = age - 74")
    centred = torchfjm.Cohort.from_frame(visits, **reference["data"])
    moved = torchfjm.fit(centred, **reference["model"], standard_errors="score")
    assert moved.coefficients.std_error["age"] > 0.012


def test_it_is_the_same_when_the_jumps_are_solved_for_a_few_columns_at_a_time(ragged, monkeypatch):
    model = cohorts.rough_model(ragged).requires_grad_(False)
    engine, parameters = ExactEngine(model, Batch.from_cohort(ragged)), model.working_parameters()
    whole = observed_information(engine, parameters)
    monkeypatch.setattr("torchfjm.estimation.information.VALUES_AT_ONCE", 1)
    monkeypatch.setattr("torchfjm.estimation.linear_algebra.VALUES_AT_ONCE", 50)
    assert len(whole.matrix) > 32
    for found, expected in zip(observed_information(engine, parameters)[:4], whole, strict=False):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("specific", ["tied", "scaled", "own"])
def test_taking_all_the_outcomes_at_once_gives_the_same_curvature(pbc, specific, monkeypatch):
    model = cohorts.rough_model(pbc, n_basis=4, specific=specific).requires_grad_(False)
    engine, penalty = ExactEngine(model, Batch.from_cohort(pbc)), Penalty.uniform(model, 1.0)
    expected = measure_curvature(engine, penalty).matrix
    monkeypatch.setattr("torchfjm.estimation.derivatives.MANY_ENTRIES", 0)
    torch.testing.assert_close(measure_curvature(engine, penalty).matrix, expected)
