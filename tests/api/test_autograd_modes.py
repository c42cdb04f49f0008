"""The caller's autograd mode changes no result."""

import copy
import pickle

import pandas as pd
import pytest
import torch

import torchfjm
from tests import cohorts, saved
from torchfjm.nn import Batch

MODES = pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])


@MODES
@pytest.mark.parametrize("options", [{}, {"method": "two_step"}, {"standard_errors": "score"}])
def test_a_fit_is_the_same_and_can_be_used_afterwards(pbc, mode, options):
    options = options | {"n_basis": 5, "shared_rank": 1, "specific_rank": 1}
    expected = cohorts.fitted_with(**options)
    with mode():
        fit = torchfjm.fit(pbc, **options)
        assert not torch.is_grad_enabled()
    assert fit.to_dict() == expected.to_dict()
    assert fit.mean_bands([1, 5]).equals(expected.mean_bands([1, 5]))
    fit.model(Batch.from_cohort(pbc)).sum().backward()
    assert fit.model.mfmm.log_noise.grad.isfinite().all()


def test_every_table_is_the_same_in_inference_mode_and_from_a_model_loaded_there():
    folder = saved.FOLDER / "version_1" / "pbc_own_mean_covariate"
    fit = torchfjm.load(folder)
    expected = saved.numbers(fit)
    with torch.inference_mode():
        inside, loaded_inside = saved.numbers(fit), torchfjm.load(folder)
    for found in (inside, saved.numbers(loaded_inside)):
        for name, table in expected.items():
            pd.testing.assert_frame_equal(found[name], table, check_exact=True)


def test_a_fit_that_was_copied_in_inference_mode_still_has_bands():
    fit = cohorts.fitted("pbc3")
    with torch.inference_mode():
        copied = copy.deepcopy(fit)
    assert copied.mean_bands([1, 5]).equals(fit.mean_bands([1, 5]))


def test_select_and_evaluate_are_the_same_in_inference_mode(pbc):
    def run():
        ranks = torchfjm.select(pbc, [1], [0, 1], n_basis=4).table
        options = {"n_basis": 4, "shared_rank": 1, "specific_rank": 0}
        return ranks, torchfjm.evaluate(pbc, [2], [3], folds=2, resamples=0, **options).table

    expected = run()
    with torch.inference_mode():
        found = run()
    assert all(map(pd.DataFrame.equals, found, expected))


def test_a_model_built_in_inference_mode_can_be_trained(pbc):
    with torch.inference_mode():
        model = torchfjm.training.build_model(pbc)
    model(Batch.from_cohort(pbc)).sum().backward()
    assert model.head.weight.grad.abs().min() > 0


def test_a_model_unpickles_whatever_the_default_device(pbc):
    model = cohorts.fitted("pbc3").model
    content = pickle.dumps(model)
    with torch.device("meta"):
        restored = pickle.loads(content)
    assert torch.equal(restored(Batch.from_cohort(pbc)), model(Batch.from_cohort(pbc)))
