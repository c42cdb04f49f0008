import copy

import numpy as np
import pytest
import torch

import torchfjm
from tests import cohorts
from torchfjm.estimation.choose import make_optimiser
from torchfjm.estimation.inference.curvature import measure_curvature
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn import Batch
from torchfjm.options import FitOptions


def test_a_fixed_weight_maximises_the_penalised_likelihood_and_reports_the_plain_one(pbc):
    fit = cohorts.fitted("pbc3", smoothing=30.0)
    model = copy.deepcopy(fit.model)
    log_likelihood = model(Batch.from_cohort(pbc)).sum()
    assert log_likelihood.item() == pytest.approx(fit.log_likelihood, abs=1e-6)
    objective = log_likelihood - Penalty.uniform(model, 30.0)(model.working_parameters())
    for gradient in torch.autograd.grad(objective, list(model.parameters())):
        assert gradient.abs().max() < 5e-3


@pytest.mark.filterwarnings("ignore:The data cannot carry")
def test_effective_df_runs_from_the_full_count_to_that_of_parabolas_and_lines():
    df = [cohorts.fitted("pbc3", smoothing=weight).df for weight in (1e-8, 1.0, 30.0, 1e8)]
    assert df == sorted(df, reverse=True)
    assert df[0] == pytest.approx(77, abs=0.05)
    assert df[-1] == pytest.approx(77 - 3 * (9 - 3) - 4 * (9 - 2), abs=0.05)


def test_auto_smooths_a_parabola_hard_and_a_wave_lightly():
    simulation = torchfjm.simulate.case_2(400)
    time = simulation.visits.time
    visits = simulation.visits.assign(
        y2=simulation.visits.y2 - 5 * np.cos(2 * np.pi * time) + time**2
    )
    fit = torchfjm.fit(torchfjm.Cohort.from_frame(visits, **simulation.columns))
    weights = fit.to_dict()["smoothing_weights"]["mean"]
    assert weights["y2"] > 100 * weights["y1"]


def test_no_mean_curve_swings_at_the_end_of_pbc_unless_smoothing_is_off():
    columns = cohorts.reference("pbc3")["data"] | {
        "outcomes": ["bili", "albumin", "protime", "ast", "platelet"],
        "transforms": dict.fromkeys(["bili", "protime", "ast"], "log"),
    }
    cohort = torchfjm.Cohort.from_frame(cohorts.frame("pbc3"), **columns)
    times = np.linspace(0.7, 1, 30) * cohort.time.max()

    def swing(smoothing):
        """The most that a curve leaves its chord, in its outcome's standard deviations."""
        curves = torchfjm.fit(cohort, smoothing=smoothing).mean_curves(times).to_numpy()
        chord = np.linspace(curves[0], curves[-1], len(times))
        return (abs(curves - chord) / np.nanstd(cohort.values, 0)).max()

    assert swing("auto") < 0.15 < 0.3 < swing(0)


def test_merging_the_rows_of_many_outcomes_keeps_the_weights(pbc, monkeypatch):
    expected = cohorts.fitted("pbc3", smoothing="auto").record.smoothing_weights
    monkeypatch.setattr("torchfjm.estimation.inference.curvature.MANY_ROWS", 20)
    fit = torchfjm.fit(pbc, **cohorts.reference("pbc3")["model"] | {"smoothing": "auto"})
    assert fit.record.smoothing_weights == pytest.approx(expected, rel=1e-3)


def test_a_curvature_that_cannot_be_computed_leaves_the_weights_as_they_were(pbc):
    model = torchfjm.training.build_model(pbc)
    schedule = Schedule(make_optimiser(model, Batch.from_cohort(pbc), FitOptions()), "auto")
    penalty = schedule.ascent.penalty
    curvature = measure_curvature(schedule.engine, penalty)
    found = schedule.smoothing.next(curvature._replace(matrix=curvature.matrix * np.nan), penalty)
    assert found.weights.equal(penalty.weights)
    assert not schedule.smoothing.rounds_left
