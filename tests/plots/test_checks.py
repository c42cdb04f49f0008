import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import cohorts
from tests.plots.examples import evaluation, hostile, legend_of
from torchfjm import InputError, plots


def test_observed_goes_up_and_fitted_across(fit, pbc, ax):
    across, up = plots.observed_against_fitted(fit, pbc, "albumin", ax=ax).lines[0].get_data()
    assert_allclose(up, cohorts.frame("pbc3").albumin)
    assert_allclose(across, fit.residuals(pbc).query("outcome == 'albumin'").fitted)


def test_the_running_mean_keeps_visits_at_one_time_together(fit, pbc, ax):
    cloud, means, _ = plots.residuals(fit, pbc, "albumin", ax=ax).lines
    rows = fit.residuals(pbc).query("outcome == 'albumin'")
    assert_allclose(cloud.get_xydata(), rows[["time", "standardised"]])
    assert_allclose(means.get_xydata()[0], [0, rows.standardised[rows.time == 0].mean()])


def test_residuals_of_a_large_cohort_are_the_same_sample_every_time(fit, pbc, ax):
    large = pbc.subset(np.tile(np.arange(312), 10))
    plots.observed_against_fitted(fit, large, ax=plots.observed_against_fitted(fit, large, ax=ax))
    assert_allclose(ax.lines[0].get_xydata(), ax.lines[2].get_xydata())
    assert ax.get_title("right") == "a random 1,000 of 3,120 subjects"


def test_the_traces_follow_the_history(fit, ax):
    plots.convergence(fit, ax=plots.log_likelihood(fit, ax=ax))
    assert_allclose(ax.lines[0].get_xydata()[-1], [fit.iterations, fit.log_likelihood])
    assert_allclose(ax.lines[2].get_ydata()[:5], fit.history.absolute_change[:5])


def test_only_a_fit_that_did_not_converge_is_stamped(fit, ax):
    assert not plots.log_likelihood(fit, ax=ax).texts
    assert plots.log_likelihood(hostile()[0], ax=ax).texts[0].get_text() == "NOT CONVERGED"


def test_calibration_shows_the_window_asked_for(ax):
    plots.calibration(evaluation(), landmark=4, ax=ax)
    rows = evaluation().calibration.query("landmark == 4 and model == 'joint model'")
    assert legend_of(ax)[0] == "joint model"
    assert_allclose(ax.lines[0].get_xydata(), rows[["predicted", "observed"]])
    assert ax.get_title("right") == "event between 4 and 7"
    with pytest.raises(InputError, match=r"no horizon 9. Choose from \[3"):
        plots.calibration(evaluation(), horizon=9, ax=ax)
