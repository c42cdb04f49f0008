"""The studies and the benchmark run in their quick settings, and the training script converges."""

import json
import subprocess
import sys
from importlib import import_module

import pandas as pd
import pytest

from experiments.benchmark import scale
from experiments.benchmark.__main__ import main as benchmark
from experiments.study import Study
from tests import cohorts

STUDIES = sorted((cohorts.ROOT / "configs" / "studies").glob("*.yaml"))


@pytest.mark.parametrize("config", STUDIES, ids=lambda path: path.stem)
def test_a_study_writes_its_tables(config, tmp_path, monkeypatch):
    monkeypatch.chdir(cohorts.ROOT)
    arguments = [str(config), "--quick", "--workers", "1", "--output", str(tmp_path)]
    import_module(f"experiments.{config.stem}").main(arguments)
    tables = [pd.read_csv(path).select_dtypes("number") for path in tmp_path.glob("*.csv")]
    assert tables
    assert all(table.notna().any().all() for table in tables)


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


def test_the_plain_training_script_converges(tmp_path):
    command = [sys.executable, "-m", "experiments.train", "--output", tmp_path]
    result = subprocess.run(command, cwd=cohorts.ROOT, capture_output=True, text=True, check=True)
    assert result.stdout.splitlines()[-1].startswith("Converged")
    assert list(tmp_path.rglob("events*"))


def test_the_benchmark_runs_and_counts_few_host_waits(tmp_path, monkeypatch):
    # A new process for each size would spend most of this test on imports.
    monkeypatch.setattr(scale, "apart", lambda work, *arguments: work(*arguments))
    benchmark(["--quick", "--output", str(tmp_path)])
    figures = {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*.json")}
    assert figures["scale"]["300 subjects: converged"] == 1
    waits = [count for name, count in figures["limits"].items() if name.startswith("host waits")]
    assert waits == [5, 6]
