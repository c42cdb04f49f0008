import pytest

import torchfjm
from tests import cohorts


def test_bic_finds_the_true_ranks_and_warm_starts_reach_the_cold_maximum():
    cohort = torchfjm.simulate.case_2(400).cohort()
    table, best = torchfjm.select(cohort, [1, 2, 3], [1, 2], smoothing=0)
    assert table[table.best][["shared_rank", "specific_rank"]].to_numpy().tolist() == [[2, 2]]
    assert best.bic == table.bic.min()
    assert best.log_likelihood == pytest.approx(
        torchfjm.fit(cohort, smoothing=0).log_likelihood, abs=1e-4
    )


def test_a_failing_cell_does_not_lose_the_rest(pbc):
    table, best = torchfjm.select(pbc, [1, 5], [0, 1], n_basis=4, criterion="aic")
    assert table.converged.tolist() == [True, True, False, False]
    assert "above the basis size" in table.note[3]
    assert best.aic == table.aic.min()


def test_two_step_ranks_go_by_the_cox_models_criterion(pbc):
    table, best = torchfjm.select(pbc, [1, 2], [1, 2], method="two_step")
    assert best.to_dict()["cox_bic"] == table.cox_bic.min()


def test_compare_lists_fits_of_the_same_data_only():
    fits = {"full": cohorts.fitted("pbc3"), "C": cohorts.fitted("pbc3", specific_rank=0)}
    assert torchfjm.compare(fits).df.to_dict() == {"full": 77, "C": 54}
    with pytest.raises(torchfjm.InputError, match="same subjects"):
        torchfjm.compare(fits | {"other": cohorts.fitted("dementia_sim")})
