import numpy as np
import pytest

import torchfjm
from torchfjm import simulate


@pytest.mark.parametrize(
    ("scenario", "censored", "visits"), [(simulate.case_1, 0.65, 5.5), (simulate.case_2, 0.30, 5.0)]
)
def test_the_papers_cases_have_its_censoring_rate_and_visit_count(scenario, censored, visits):
    cohort = scenario(20_000).cohort()
    assert 1 - cohort.event.mean() == pytest.approx(censored, abs=0.01)
    assert cohort.n_visits / cohort.n_subjects == pytest.approx(visits, abs=0.1)


@pytest.mark.parametrize("scenario", [simulate.case_2, simulate.dementia])
def test_a_large_fit_recovers_the_truth(scenario):
    simulation = scenario(5000)
    truth, fit = simulation.truth, torchfjm.fit(simulation.cohort(), n_basis=9, smoothing=0)
    true_values = [truth.scale, truth.noise_variance]
    true_values += [truth.shared_eigenvalues, truth.specific_eigenvalues]
    table = fit.parameters
    assert (abs(table.estimate - np.concatenate(true_values)) <= 3.5 * table.std_error).all()
    table, gamma = (
        fit.coefficients,
        np.array([truth.coefficients[t] for t in fit.coefficients.index]),
    )
    assert (abs(table.estimate.abs() - abs(gamma)) < 3.5 * table.std_error).all()
    error = fit.mean_curves(truth.schedule) - truth.mean_curves(truth.schedule)
    assert (error.abs() < 0.3 * np.sqrt(truth.noise_variance)).all(axis=None)


def test_one_seed_gives_one_cohort_with_any_number_of_outcomes():
    first, again, other = (simulate.dementia(30, 12, seed).visits for seed in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)
    assert simulate.dementia(30, 12).cohort().values.shape[1] == 12
