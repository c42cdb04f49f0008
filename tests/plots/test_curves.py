import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import cohorts
from tests.plots.examples import band_of, hostile, legend_of
from torchfjm import InputError, plots


def test_the_mean_and_its_band_are_the_fits(fit, ax):
    assert plots.mean_curve(fit, outcome="albumin", ax=ax) is ax
    times, mean = ax.lines[0].get_data()
    assert_allclose(mean, fit.mean_curves(times).albumin)
    row = fit.mean_bands([times[7]]).set_index("outcome").loc["albumin"]
    assert_allclose(band_of(ax.collections[0], times[7]), [row.lower, row.upper])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("year", "albumin")


def test_each_grey_line_is_one_subject_and_the_sample_is_stated(fit, pbc, ax):
    plots.mean_curve(fit, pbc, "albumin", ax=ax)
    visits = cohorts.frame("pbc3").groupby("id")
    subjects = {part[["year", "albumin"]].to_numpy().tobytes() for _, part in visits}
    lines = [path.vertices for path in ax.collections[0].get_paths()]
    assert len(lines) == 100
    assert all(line.tobytes() in subjects for line in lines)
    assert ax.get_title("right") == "a random 100 of 312 subjects"


def test_eigenfunctions_carry_their_shares_of_the_variance(fit, ax):
    plots.eigenfunctions(fit, "specific", ax=ax)
    values = np.array(cohorts.reference("pbc3")["expected"]["specific_eigenvalues"])
    assert legend_of(ax) == [f"{k + 1}: {x:.1%}" for k, x in enumerate(values / values.sum())]
    times, second = ax.lines[-1].get_data()
    expected = fit.eigenfunctions(times).query("process == 'specific' and component == 2")
    assert_allclose(second, expected.estimate)


def test_a_shift_in_the_mean_is_level_at_its_estimate(ax):
    fit, _ = hostile()
    plots.mean_effect(fit, "$x^$", "drug", ax=ax)
    assert_allclose(ax.lines[-1].get_ydata(), fit.parameters.estimate["mean_effects", "$x^$:drug"])


def test_what_the_fit_lacks_is_refused_by_name(fit, ax):
    with pytest.raises(InputError, match="Did you mean 'albumin'"):
        plots.mean_curve(fit, outcome="albumen", ax=ax)
    with pytest.raises(InputError, match="no mean covariate"):
        plots.mean_effect(fit, ax=ax)
    with pytest.raises(InputError, match="other outcomes"):
        plots.mean_curve(fit, hostile()[1], ax=ax)
