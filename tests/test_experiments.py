"""The studies and the benchmark run in their quick settings, and the training script converges."""

import json
import sys
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

from experiments import recovery, train
from experiments.benchmark import scale
from experiments.benchmark.__main__ import main as benchmark
from experiments.study import Study
from tests import cohorts

STUDIES = sorted((cohorts.ROOT / "configs" / "studies").glob("*.yaml"))


def recovers(table, bias="bias", coverage="coverage"):
    """What even two small cohorts must show, in a table of the errors by parameter."""
    noise = table[table.parameter.str.startswith("noise_variance")]
    assert len(noise) >= 2
    assert (noise[bias].abs() < 0.25 * noise.truth).all()
    assert table[coverage].mean() > 0.8


def trials(coverage):
    assert (coverage.bias.abs() < 3 * coverage.std_error).all()
    assert coverage.coverage.mean() > 0.7


def ageing(terms, features):
    assert (terms.bias.abs() < 3 * terms.std_error).all()
    assert features.coverage.mean() > 0.7


def cases(parameters, ranks):
    assert ranks[["too low", "right", "too high"]].to_numpy().tolist() == [[0, 1, 0]] * 8
    scales = parameters.query("parameter == 'scale y2'")
    assert scales.method.tolist() == ["joint", "two_step"]
    np.testing.assert_allclose(scales[["truth", "bias"]], [[-1, 0]] * 2, atol=0.15)


def checks(rates):
    assert rates.set_index("kind").flagged.to_dict() == {"right model": 0, "planted fault": 1}


def combinations(outcomes):
    assert outcomes.with_faults.sum() == 0
    assert outcomes.set_index("outcome").cases["converged"] >= 0.75 * outcomes.cases.sum()


def real_cohorts(scores):
    assert scores.model.tolist() == ["default", "selected", "Cox on last values"]
    assert scores.eval("auc > 0.75 and brier < 0.12").all()
    assert scores.marker_coverage[:2].between(0.9, 0.99).all()
    assert scores.choices[1] == "shared, gaussian (2)"


def courses(parameters, summary):
    assert summary.feature.tolist() == [
        "intervals",
        "intervals, dated at diagnosis",
        "time_effects",
    ]
    recovers(parameters.query("feature in ('intervals', 'time_effects')"))


def coverage(terms):
    recovers(terms)
    assert terms.profile.count() == 6
    assert terms.profile.mean() > 0.7


def current_values(terms):
    assert terms.set_index("parameter").truth[["drug", "y1_value"]].tolist() == [-0.5, 0.4]
    assert terms.coverage.mean() > 0.8


def extensions(parameters, summary):
    recovers(parameters)
    assert summary.base_coverage.item() < 0.8 < summary.coverage.item()


def families(parameters, summary):
    recovers(parameters)
    assert summary.gaussian_coverage.item() < 0.8 < summary.coverage.item()


def forecasts(calibration, coverage):
    assert coverage["mean"].tolist() == pytest.approx([0.95] * 3, abs=0.051)
    np.testing.assert_allclose(calibration.forecast, calibration.true, atol=0.12)


def markers(scores):
    assert scores.eval("joint > 0.75 and joint > last_values - 0.02 and true_kept > 1").item()
    assert scores.false_kept.item() < 2


def remedies(effects):
    assert effects.eval("findings > 0 == left and aic_gain > 50").item()


def shrinkage(scores):
    free, shrunk = scores.width
    assert shrunk < 0.8 * free
    assert scores.coverage[0] > 0.8


def small_studies(fits):
    assert fits.eval("has_errors == 1 and 0.01 < least_noise < 0.5 and 0 < median_age < 0.1").item()


def smoothing(errors, parameters):
    recovers(parameters)
    recovers(parameters, "bias_auto", "coverage_auto")
    unpenalised, auto = errors[["means", "shared covariance", "specific covariance"]].to_numpy()
    assert ((auto < unpenalised) & (unpenalised < 0.1)).all()


def starts(misses):
    assert misses.start.tolist() == ["simple", "two_step", "3 starts"]
    assert misses.eval("missed == 0 and 0 <= worst < 1e-3").all()


FINDINGS = {
    expect.__name__.removeprefix("real_"): expect
    for expect in (
        *(
            ageing,
            trials,
            cases,
            checks,
            combinations,
            real_cohorts,
            courses,
            coverage,
            current_values,
            markers,
        ),
        *(extensions, families, forecasts, remedies, shrinkage, small_studies, smoothing, starts),
    )
}
"""By study, a function that takes each of its tables by title, and checks what they must show."""
BLANKS = {
    "cohorts_scores": "marker_coverage|choices",
    "coverage_terms": ".*profile|.*_bootstrap|recipe",
    "extensions_parameters": "base_.*",
}
"""The columns that apply to only some of a table's rows."""


@pytest.mark.parametrize("config", STUDIES, ids=lambda path: path.stem)
def test_a_study_writes_full_tables_that_show_what_is_known(config, tmp_path, monkeypatch):
    monkeypatch.chdir(cohorts.ROOT)
    arguments = [str(config), "--quick", "--workers", "1", "--output", str(tmp_path)]
    import_module(f"experiments.{config.stem}").main(arguments)
    tables = {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    for name, table in tables.items():
        is_number = table.replace([np.inf, -np.inf], np.nan).notna()
        partial = table.columns.str.fullmatch(BLANKS.get(name, ""))
        assert list(table.columns[~is_number.all() & ~(partial & is_number.any())]) == [], name
        assert (table.filter(["converged"]) == 1).all(axis=None), name
    FINDINGS[config.stem](**{x.removeprefix(f"{config.stem}_"): tables[x] for x in tables})


def test_a_summary_has_the_bias_the_spread_and_the_coverage_of_the_replicates():
    rows = [[1, 0.5, 0, 0.9], [1, 1.5, 0.5, 2], [1, 4, 3, 5], [1, 2, 0, 3]]
    table = recovery.summarise([{"parameters": {"age": row}} for row in rows])
    sd = (6.5 / 3) ** 0.5
    expected = {"truth": 1, "bias": 1, "bias_error": sd / 2, "sd": sd, "coverage": 0.5}
    assert table.loc["age"].to_dict() == pytest.approx(expected)


def test_a_study_resumes_with_the_seeds_that_it_lacks(tmp_path):
    ran = []

    def work(setting, seed):
        ran.append(seed)
        return {"value": setting["factor"] * seed}

    Study("s", {"replicates": 2}, tmp_path, 1).replicates(work, {"factor": 2})
    longer = Study("s", {"replicates": 3}, tmp_path, 1)
    assert longer.replicates(work, {"factor": 2}) == [{"value": 0}, {"value": 2}, {"value": 4}]
    assert ran == [0, 1, 2]
    assert longer.replicates(work, {"factor": 3})[1] == {"value": 3}
    Study("s", {"replicates": 2}, tmp_path, 1, seed=1).replicates(work, {"factor": 2})
    assert ran[-2:] == [10_000, 10_001]


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
def test_the_plain_training_script_reaches_the_default_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train", "--output", str(tmp_path)])
    train.main()
    state, *_, reached = capsys.readouterr().out.splitlines()[-1].split()
    assert state == "Converged"
    assert float(reached) == pytest.approx(cohorts.fitted_with().log_likelihood, abs=0.01)
    assert list(tmp_path.rglob("events*"))


def test_the_benchmark_runs_and_counts_few_host_waits(tmp_path, monkeypatch):
    # A new process for each size would spend most of this test on imports.
    monkeypatch.setattr(scale, "apart", lambda work, *arguments: work(*arguments))
    benchmark(["--quick", "--output", str(tmp_path)])
    figures = {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*.json")}
    assert figures["scale"]["300 subjects: converged"] == 1
    waits = [count for name, count in figures["limits"].items() if name.startswith("host waits")]
    assert waits == [5, 6]
