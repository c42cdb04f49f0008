"""The commands that write a paper's tables and figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchfjm
from tests import cohorts
from torchfjm import plots
from torchfjm.cli import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """The figures are drawn, but not rendered, which would take most of the time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def table(folder, name):
    return pd.read_csv(Path(folder, "tables", f"{name}.csv"), index_col=0)


def test_paper_gives_every_table_and_figure():
    keys = [
        "--paper.ranks",
        "[1]",
        "--paper.splits",
        "1",
        "--paper.by",
        "drug",
        "--model.n_basis",
        "5",
    ]
    assert main(["paper", str(cohorts.ROOT / "configs/pbc.yaml"), *keys, "--output", "out"]) == 0
    reached = table("out", "table_1").log_likelihood
    assert (reached["full"] > reached[["reduced A", "reduced B", "reduced C"]] + 10).all()
    assert (table("out", "table_1_tests").p_value < 1e-3).sum() == 2
    first, again = (table("out", x).estimate["shared_1"] for x in ("table_2", "g_coefficients"))
    assert 0 < abs(again / first - 1) < 0.1
    others = table("out", "f_estimates")
    np.testing.assert_allclose(
        others.loc["scale", ["estimate", "two_step"]].T, [[1, -0.34, 0.07]] * 2, rtol=0.25
    )
    assert table("out", "f_concordance")["median"].between(0.75, 0.95).all()
    assert len(list(Path("out/figures").glob("*.pdf"))) == 11


def test_answers_come_from_the_saved_run_and_go_when_it_is_replaced(capsys):
    config, visits = str(cohorts.ROOT / "configs/pbc_formulas.yaml"), torchfjm.datasets.load_pbc()
    small = [config, "--output", "run", "--model.hazard", "drug + value(bili)"]
    small += [
        "--data.outcomes",
        "[bili]",
        "--model.formulas",
        "{bili: year + year:drug + (1 | id)}",
    ]
    assert main(["answers", *small]) == 2
    assert main(["fit", *small, "--no-report"]) == 0
    assert main(["answers", config, "--output", "run"]) == 2
    assert "another model.formulas" in capsys.readouterr().err
    visits.query("id > 100").to_csv("new.csv", index=False)
    more = [
        "--answers.replicates",
        "3",
        "--answers.level",
        "0.9",
        "--answers.recalibrate",
        "new.csv",
    ]
    assert main(["answers", *small, *more]) == 0
    fit, means = torchfjm.load("run"), table("run/answers", "restricted_mean")
    cohort = torchfjm.Cohort.from_schema(fit.schema, visits)
    np.testing.assert_allclose(means.lower, fit.restricted_mean(cohort, 5, "drug", level=0.9).lower)
    assert table("run/answers", "tests").df["drug"] == 2
    assert "randomised" in Path("run/answers/index.html").read_text()
    assert torchfjm.load("run/answers/recalibrated").to_dict()["recalibration"]["n_subjects"] == 212
    assert main(["fit", *small, "--no-report", "--overwrite", "--fit.max_iterations", "1"]) == 3
    assert not Path("run/answers").exists()


def test_further_means_on_one_axes_get_their_own_colours_and_names():
    ax = plots.mean_curve(cohorts.fitted_with())
    plots.mean_curve(cohorts.fitted_with(association="none"), ax=ax, label="apart")
    assert len({line.get_color() for line in ax.lines}) == 2
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["joint mfmm", "apart"]
