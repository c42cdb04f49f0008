import copy

import numpy as np
import pytest
import torch

import torchfjm
from tests import cohorts
from torchfjm.estimation.choose import make_optimiser
from torchfjm.estimation.em import passes
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.estimation.outcomes.start import moment_loadings
from torchfjm.nn import Batch
from torchfjm.options import FitOptions

NAMES = ["pbc3", "dementia_sim"]
FEW_DRAWS = {"burn_in_draws": 20, "burn_in_iterations": 5, "draws": 200, "likelihood_change": 1e-4}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("changes", [{}, {"association": "specific"}, {"shared_rank": 3}])
def test_the_log_likelihood_never_falls(name, changes):
    trace = cohorts.fitted(name, **changes).history.log_likelihood
    assert trace.diff().min() > -1e-9
    assert trace.iloc[-1] > trace.iloc[0] + 10


@pytest.mark.parametrize("name", NAMES)
def test_the_autograd_gradient_is_zero_at_the_fit(name):
    fit = cohorts.fitted(name)
    model = copy.deepcopy(fit.model)
    total = model(Batch.from_cohort(cohorts.cohort(name))).sum()
    assert total.item() == pytest.approx(fit.log_likelihood, abs=1e-6)
    for gradient in torch.autograd.grad(total, list(model.parameters())):
        assert gradient.abs().max() < 5e-3


@pytest.mark.parametrize("name", NAMES)
def test_monte_carlo_em_with_the_papers_settings_ends_near_the_maximum(name):
    fit = cohorts.fitted(name, e_step="monte_carlo")
    assert fit.converged
    assert fit.iterations > 20
    assert 0 < cohorts.fitted(name).log_likelihood - fit.log_likelihood < 1.0


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_one_seed_gives_one_monte_carlo_result(pbc):
    first, again, other = (
        torchfjm.fit(pbc, smoothing=0, e_step="monte_carlo", monte_carlo=FEW_DRAWS, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.to_dict() == again.to_dict()
    assert first.log_likelihood != other.log_likelihood


@pytest.mark.parametrize("rule", ["relative_change", "absolute_change", "likelihood_change"])
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_monte_carlo_em_stops_at_the_first_criterion_met_after_the_burn_in(pbc, rule):
    limit = {"relative_change": 1.0, "absolute_change": 0.1, "likelihood_change": 1e-3}[rule]
    rules = FEW_DRAWS | {"relative_change": 0, "absolute_change": 0, "likelihood_change": 0}
    fit = torchfjm.fit(pbc, smoothing=0, e_step="monte_carlo", monte_carlo=rules | {rule: limit})
    met = fit.history[rule].loc[6:] < limit
    assert met.tolist() == [False] * (len(met) - 1) + [True]


def test_small_steps_far_from_the_maximum_do_not_count_as_convergence(pbc):
    with pytest.warns(torchfjm.FitWarning, match="did not converge"):
        fit = torchfjm.fit(pbc, smoothing=0, tolerance=1e4)
    assert fit.iterations < 10
    assert not fit.converged


def test_chunks_add_up_to_the_same_fit(pbc, monkeypatch):
    whole = cohorts.fitted("pbc3")
    monkeypatch.setattr(passes, "CHUNK", 101)
    chunked = torchfjm.fit(pbc, **cohorts.reference("pbc3")["model"])
    assert chunked.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(chunked.coefficients, whole.coefficients, rtol=1e-3, atol=1e-4)


def test_the_start_keeps_a_specific_shape_out_of_the_shared_process():
    # From polynomial eigenfunctions, EM settled 960 lower on this cohort.
    cohort = torchfjm.simulate.extended("entry").cohort()
    fit = torchfjm.fit(cohort, smoothing=0)
    assert fit.parameters.estimate["noise_variance"].tolist() == pytest.approx(
        [0.25, 0.15, 0.3], rel=0.1
    )


def test_more_starts_keep_the_best(pbc, monkeypatch):
    def poor_start(data):
        start = moment_loadings(data)
        return start._replace(shared=start.shared * torch.tensor([1.0, 0.0]))  # a saddle for EM

    best = cohorts.fitted("pbc3").log_likelihood
    monkeypatch.setattr("torchfjm.estimation.optimise.starts.moment_loadings", poor_start)
    options = cohorts.reference("pbc3")["model"]
    with pytest.warns(torchfjm.FitWarning):
        assert torchfjm.fit(pbc, **options, max_iterations=12).log_likelihood < best - 5
    assert torchfjm.fit(pbc, **options, starts=3).log_likelihood == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(("part", "value"), [("mean", 1e9), ("log_noise", -25.0)])
def test_no_step_is_taken_to_where_rounding_decides_the_likelihood(pbc, part, value):
    model = torchfjm.training.build_model(pbc)
    ascent = Schedule(make_optimiser(model, Batch.from_cohort(pbc), FitOptions()), 0).ascent
    parameters = ascent.point.parameters
    far = {part: torch.full_like(getattr(parameters.loadings, part), value)}
    point = ascent._visit(parameters.replace(loadings=parameters.loadings._replace(**far)))
    assert point.objective == -np.inf
