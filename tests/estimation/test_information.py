import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

import torchfjm
from tests import cohorts
from torchfjm.estimation.information import observed_information
from torchfjm.estimation.problem import Problem
from torchfjm.nn import Batch
from torchfjm.nn.integrators import Quadrature


@pytest.mark.parametrize("ranks", [(1, 0), (2, 2), (1, 3)])
def test_equals_the_dense_autograd_hessian_with_the_jumps_eliminated(ragged, ranks):
    model = cohorts.rough_model(ragged, shared_rank=ranks[0], specific_rank=ranks[1])
    problem, parameters = Problem(model, Batch.from_cohort(ragged)), model.working_parameters()
    vector = parameters.to_vector().detach()

    def total(vector):
        parts = problem.posteriors(parameters.from_vector(vector), Quadrature(1e-14))
        return sum(posterior.log_likelihood.sum() for _, posterior in parts)

    dense, gradient = -hessian(total, vector, vectorize=True), jacobian(total, vector)
    found = observed_information(problem, parameters.from_vector(vector))
    n = len(found.matrix)
    slope = -torch.linalg.solve(dense[n:, n:], dense[n:, :n])
    np.testing.assert_allclose(found.jump_slope, slope, atol=1e-5)
    np.testing.assert_allclose(found.matrix, dense[:n, :n] + dense[:n, n:] @ slope, atol=1e-4)
    np.testing.assert_allclose(found.gradient, gradient[:n] + gradient[n:] @ slope, atol=1e-4)


def test_the_papers_recipe_halves_the_error_of_age_and_moves_with_its_origin():
    reference = cohorts.reference("dementia_sim")
    recipe = cohorts.fitted("dementia_sim", standard_errors="score")
    assert recipe.coefficients.std_error["age"] == pytest.approx(0.0072, abs=1e-4)
    assert "score-based" in recipe.summary()
    visits = cohorts.frame("dementia_sim").eval("age = age - 74")
    centred = torchfjm.Cohort.from_frame(visits, **reference["data"])
    moved = torchfjm.fit(centred, **reference["model"], standard_errors="score")
    assert moved.coefficients.std_error["age"] > 0.012
