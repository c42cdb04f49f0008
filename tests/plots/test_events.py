from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

from tests import cohorts
from tests.plots.examples import TRANSPLANT, hostile, legend_of
from torchfjm import InputError, plots
from torchfjm.plots.groups import groups_of

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")


def assert_steps(line, times, values, before):
    x, y = line.get_data()
    assert_allclose(y, np.append(before, values)[np.searchsorted(times, x, "right")], atol=1e-12)


def assert_kaplan_meier(line, cohort):
    assert_steps(line, *kaplan_meier_estimator(cohort.event, cohort.duration), before=1)


def test_the_model_is_the_average_forecast_from_the_first_visit_alone(fit, pbc, ax):
    steps, model = plots.survival(fit, pbc, ax=ax).lines
    assert_kaplan_meier(steps, pbc)
    times, average = model.get_data()
    first_visits = cohorts.frame("pbc3").query("year == 0")
    forecasts = fit.predict_survival(first_visits, 0, times, intervals=False)
    assert_allclose(average, forecasts.groupby("time").survival.mean())


def test_each_level_has_its_own_pair_of_curves(fit, pbc, ax):
    plots.survival(fit, pbc, "sex", ax=ax)
    men = pbc.subset(pbc.covariates[:, 1] == 1)
    assert legend_of(ax) == ["f (n = 276)", "m (n = 36)", "Kaplan-Meier", "model"]
    assert_kaplan_meier(ax.lines[2], men)
    times, average = ax.lines[3].get_data()
    forecasts = fit.predict_survival(men, 0, times, intervals=False)
    assert_allclose(average, forecasts.groupby("time").survival.mean())


def test_a_numeric_covariate_is_cut_into_thirds(pbc):
    group, names = groups_of(pbc, "age")
    assert np.bincount(group).tolist() == [104] * 3
    assert names[0] == f"≤ {pbc.covariates[group == 0, 0].max():.4g}"
    assert groups_of(pbc, "drug")[1] == ["0", "1"]


def test_with_delayed_entry_both_curves_are_of_those_at_risk_at_the_start(fit, pbc, ax):
    entry = np.where(np.arange(312) % 10 == 0, 0, np.minimum(1, pbc.duration / 2))
    entry[(np.arange(312) % 10 == 1) & (pbc.duration > 4)] = 3
    steps, model = plots.survival(fit, replace(pbc, entry=entry), ax=ax).lines
    members = pbc.subset((entry <= 1) & (pbc.duration > 1))
    assert model.get_xydata()[0].tolist() == [1, 1]
    assert_kaplan_meier(steps, members)
    assert ax.get_title("right") == f"{members.n_subjects} subjects at risk at 1"


def test_a_cause_is_compared_with_aalen_johansen_while_every_stratum_is_followed(ax):
    fit, cohort = hostile()
    steps, model = plots.survival(fit, cohort, cause=TRANSPLANT, ax=ax).lines
    times, incidences = cumulative_incidence_competing_risks(cohort.cause, cohort.duration)
    assert_steps(steps, times, incidences[2], before=0)
    times, average = model.get_data()
    assert times[-1] <= min(cohort.duration[cohort.stratum == at].max() for at in (0, 1))
    rows = fit.predict_incidence(cohort, 0, times[4], intervals=False)
    assert average[4] == pytest.approx(rows.incidence[rows.cause == TRANSPLANT].mean(), 1e-4)


def test_a_large_cohort_is_sampled_and_says_so(fit, pbc, ax):
    plots.survival(fit, pbc.subset(np.tile(np.arange(312), 20)), ax=ax)
    assert ax.get_title("right") == "a random 3,000 of 6,240 subjects at risk at 0"


def test_a_start_with_nobody_at_risk_is_refused(fit, pbc, ax):
    with pytest.raises(InputError, match="Nobody is at risk"):
        plots.survival(fit, pbc, landmark=20, ax=ax)
