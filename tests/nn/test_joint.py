import numpy as np
import pytest
import torch
from torch.nn.utils import parametrize

import torchfjm
from tests import brute_force, cohorts
from torchfjm.data.batch import InParts
from torchfjm.nn import Batch


@pytest.mark.parametrize("ranks", [(1, 0), (2, 2), (3, 4)])
def test_scores_given_the_outcomes_match_the_papers_dense_formulas(ragged, ranks):
    model = cohorts.rough_model(ragged, shared_rank=ranks[0], specific_rank=ranks[1])
    with torch.no_grad():
        scores = model.mfmm(Batch.from_cohort(ragged))
    for subject in range(ragged.n_subjects):
        _, mean, covariance = brute_force.scores_given_outcomes(model.mfmm, ragged, subject)
        np.testing.assert_allclose(scores.mean[subject], mean, atol=1e-8)
        np.testing.assert_allclose(scores.covariance[subject], covariance, atol=1e-8)


@pytest.mark.parametrize("association", ["full", "shared", "specific", "none"])
def test_likelihood_and_posterior_match_integration_over_all_the_scores(association):
    visits, columns = cohorts.ragged(20, n_outcomes=2)
    cohort = torchfjm.Cohort.from_frame(visits, **columns)
    model = cohorts.rough_model(cohort, shared_rank=2, specific_rank=1, association=association)
    with torch.no_grad():
        batch = Batch.from_cohort(cohort)
        log_likelihood, scores = model(batch), model.scores(batch)
    for subject in range(cohort.n_subjects):
        expected, mean, covariance = brute_force.joint(model, cohort, subject, n_nodes=18)
        assert log_likelihood[subject] == pytest.approx(expected, abs=1e-6)
        np.testing.assert_allclose(scores.mean[subject], mean, atol=1e-4)
        np.testing.assert_allclose(scores.covariance[subject], covariance, atol=1e-3)


@pytest.mark.parametrize("name", cohorts.EXTENSIONS)
def test_each_extension_matches_integration_over_all_the_scores(name):
    cohort, options = cohorts.extended(name)
    model = cohorts.rough_model(cohort, shared_rank=1, specific_rank=1, **options)
    with torch.no_grad():
        batch = Batch.from_cohort(cohort)
        log_likelihood, scores = model(batch), model.scores(batch)
    for subject in range(14):
        expected, mean, covariance = brute_force.joint(model, cohort, subject, n_nodes=16)
        assert log_likelihood[subject] == pytest.approx(expected, abs=1e-5)
        np.testing.assert_allclose(scores.mean[subject], mean, atol=1e-3)
        np.testing.assert_allclose(scores.covariance[subject], covariance, atol=1e-2)
    model.normalise()
    torch.testing.assert_close(model(batch), log_likelihood)


def test_assigning_rotated_and_rescaled_loadings_keeps_the_likelihood(ragged):
    model, batch = cohorts.rough_model(ragged), Batch.from_cohort(ragged)
    before, parameters = model(batch), model.working_parameters()
    turn = torch.tensor([[0.6, 0.8], [0.8, -0.6]], dtype=torch.float64)
    loadings = parameters.loadings
    loadings = loadings.rotated(-2 * turn, -2 * turn[None])._replace(scale=loadings.scale / -2)
    weight = model.following(parameters, turn, turn[None]).weight
    model.assign(parameters.replace(loadings=loadings, weight=weight))
    torch.testing.assert_close(model(batch), before)
    for process in (model.mfmm.shared, model.mfmm.specific):
        assert parametrize.is_parametrized(process, "eigenvectors")
        assert process.log_eigenvalues.diff() < 0
        assert ((process.eigenvectors * model.mfmm.basis.legendre[:, :2]).sum(0) > 0).all()


def test_an_event_where_the_baseline_has_no_jump_is_impossible(ragged):
    model, batch = cohorts.rough_model(ragged), Batch.from_cohort(ragged)
    moved = model(batch._replace(duration=batch.duration + 0.01))
    assert torch.equal(moved.isinf(), batch.event)


def test_the_gradient_is_right_with_no_association_yet(ragged):
    model, batch = cohorts.rough_model(ragged), Batch.from_cohort(ragged)

    def total(weight):
        return torch.func.functional_call(model, {"heads.0.weight": weight}, (batch,)).sum()

    assert torch.autograd.gradcheck(total, torch.zeros_like(model.head.weight, requires_grad=True))


def test_adapting_a_part_at_a_time_gives_the_same_model(monkeypatch):
    cohort, options = cohorts.extended("all")
    whole = torchfjm.training.build_model(cohort, **options)
    monkeypatch.setattr("torchfjm.data.batch.SUBJECTS_AT_ONCE", 3)
    assert max(part.n_subjects for part in InParts(cohort)) == 3
    in_parts = torchfjm.training.build_model(cohort, **options)
    torch.testing.assert_close(in_parts.state_dict(), whole.state_dict(), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(in_parts.mfmm.outcomes.spread, np.nanstd(cohort.values, 0))
