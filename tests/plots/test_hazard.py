import numpy as np
from numpy.testing import assert_allclose

from tests.plots.examples import DEATH, TRANSPLANT, hostile, legend_of
from torchfjm import Fit, plots


def rows_of(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_the_forest_shows_the_tables_ratios_in_the_order_asked(fit, ax):
    plots.forest(fit, ["shared_1", "age"], ax=ax)
    table = fit.coefficients.loc[["shared_1", "age"]]
    assert rows_of(ax) == ["shared_1", "age"]
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([table.hazard_ratio, [0, 1]]))
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    assert_allclose(ends, table[["hazard_ratio_lower", "hazard_ratio_upper"]])


def test_each_cause_has_its_own_marks(ax):
    fit, _ = hostile()
    plots.forest(fit, ax=ax)
    assert rows_of(ax) == ["log($\\age$)", "drug", "shared_1"]
    assert legend_of(ax) == [DEATH, TRANSPLANT]
    (second,) = [line for line in ax.lines if line.get_marker() == "s"]
    assert_allclose(second.get_xdata(), fit.coefficients.hazard_ratio.filter(like=TRANSPLANT))


def test_an_endless_interval_ends_in_arrows(fit, ax, monkeypatch):
    table = fit.coefficients
    table.loc["drug", ["hazard_ratio_lower", "hazard_ratio_upper"]] = [0, np.inf]
    monkeypatch.setattr(Fit, "coefficients", table)
    plots.forest(fit, ax=ax).figure.draw_without_rendering()
    arrows = [line.get_ydata().tolist() for line in ax.lines if line.get_marker() in "<>"]
    assert arrows == [[2], [2]]


def test_the_baseline_has_a_line_for_each_stratum(ax):
    fit, _ = hostile()
    plots.baseline_hazard(fit, TRANSPLANT, ax=ax)
    table = fit.baseline_hazard()
    assert legend_of(ax) == ["$^$", "_f"]
    rows = table[(table.cause == TRANSPLANT) & (table.stratum == "_f")]
    assert_allclose(ax.lines[1].get_xydata(), [[0, 0], *rows[["time", "cumulative"]].to_numpy()])
