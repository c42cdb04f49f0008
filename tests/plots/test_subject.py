import pytest
from numpy.testing import assert_allclose

from tests import cohorts
from tests.plots.examples import band_of, legend_of
from torchfjm import InputError, plots

VISITS = cohorts.frame("pbc3").query("id == 2")


def test_the_layers_add_up_to_the_subjects_curve(fit, pbc, ax):
    mean, shared, total, dots = plots.decomposition(fit, pbc, "albumin", id=2, ax=ax).lines
    parts = fit.decompose(pbc.subset([1]), times=mean.get_xdata()).query("outcome == 'albumin'")
    assert_allclose(mean.get_ydata(), parts["mean"])
    assert_allclose(shared.get_ydata() - mean.get_ydata(), parts.shared)
    assert_allclose(total.get_ydata() - shared.get_ydata(), parts.specific)
    assert_allclose(dots.get_xydata(), VISITS[["year", "albumin"]])


def test_one_part_can_be_drawn_alone(fit, pbc, ax):
    times, part = plots.decomposition(fit, pbc, id=2, part="specific", ax=ax).lines[0].get_data()
    assert_allclose(part, fit.decompose(pbc.subset([1]), times=times).specific[: len(times)])


def test_an_outcomes_forecast_uses_no_later_visit(fit, ax):
    plots.outcome_forecast(fit, VISITS, "albumin", landmark=3, ax=ax)
    times, mean = ax.lines[0].get_data()
    rows = fit.predict_outcomes(VISITS.query("year <= 3"), 3, times).query("outcome == 'albumin'")
    assert_allclose(mean, rows["mean"])
    last = rows.iloc[-1]
    assert_allclose(band_of(ax.collections[0], last.time), [last.new_lower, last.new_upper])
    assert_allclose(band_of(ax.collections[1], last.time), [last.lower, last.upper])
    assert_allclose(ax.lines[-1].get_xdata(), VISITS.query("year > 3").year)
    assert legend_of(ax)[-1] == "later, not used"


def test_a_survival_forecast_starts_at_the_last_visit(fit, ax):
    times, survival = plots.survival_forecast(fit, VISITS, ax=ax).lines[0].get_data()
    assert (times[0], survival[0]) == (VISITS.year.max(), 1)
    row = fit.predict_survival(VISITS, times=times[20]).iloc[0]
    assert survival[20] == pytest.approx(row.survival)
    assert_allclose(band_of(ax.collections[0], times[20]), [row.lower, row.upper])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "Pick one with id="),
        ({"id": 999}, "no subject 999"),
        ({"id": 1, "landmark": 5}, "had the event at"),
        ({"id": 2, "landmark": 14.1}, "No hazard is known"),
    ],
)
def test_a_forecast_that_would_mislead_is_refused(fit, pbc, ax, keys, message):
    with pytest.raises(InputError, match=message):
        plots.survival_forecast(fit, pbc, ax=ax, **keys)
