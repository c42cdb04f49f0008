import json
import re
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import torchfjm
from tests import cohorts
from torchfjm.cli import main
from torchfjm.config import read_config

PBC = str(cohorts.ROOT / "configs" / "pbc.yaml")
COMMAND = [sys.executable, "-m", "torchfjm"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_fit_prints_a_summary_and_leaves_a_run_that_its_own_config_repeats(tmp_path, capsys):
    assert main(["fit", PBC, "--model.shared_rank", "1", "--model.smoothing=0"]) == 0
    printed, run = capsys.readouterr(), tmp_path / "runs" / "pbc"
    assert "312 subjects, 140 events" in printed.out
    assert printed.err == ""
    assert len(summary(run)["shared_eigenvalues"]) == 1
    assert torchfjm.load(run).to_dict() == summary(run)
    table = pd.read_csv(run / "coefficients.csv", index_col="term")
    assert table.estimate["age"] == pytest.approx(summary(run)["coefficients"]["age"]["estimate"])
    assert main(["fit", str(run / "config.yaml"), "--output", "again", "--no-report"]) == 0
    assert summary(tmp_path / "again") == summary(run)


def test_simulate_writes_a_cohort_that_its_config_fits(tmp_path):
    assert main(["simulate", "--n-subjects", "200", "--n-outcomes", "2"]) == 0
    assert main(["fit", "simulated/config.yaml", "--no-report"]) == 0
    truth = json.loads((tmp_path / "simulated" / "truth.json").read_text())
    assert summary(tmp_path / "simulated" / "run")["scale"] == pytest.approx(
        truth["scale"], rel=0.15
    )
    assert main(["simulate"]) == 2


def test_a_run_replaces_another_only_when_asked_and_only_with_good_input(tmp_path, capsys):
    quick = ["fit", PBC, "--output", "run", "--model.specific_rank", "0", "--no-report"]
    assert main(quick) == 0
    (tmp_path / "run" / "notes.txt").write_text("mine")
    before = summary(tmp_path / "run")
    changed = [*quick, "--model.shared_rank", "1"]
    assert main(changed) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*changed, "--resume"]) == 2
    assert main([*quick, "--model.shared_rank", "12", "--overwrite"]) == 2
    assert summary(tmp_path / "run") == before
    assert main([*changed, "--overwrite"]) == 0
    assert summary(tmp_path / "run")["df"] < before["df"]
    assert (tmp_path / "run" / "notes.txt").read_text() == "mine"


def test_a_users_own_config_is_never_overwritten(tmp_path):
    text = (cohorts.ROOT / "configs" / "pbc.yaml").read_text()
    (tmp_path / "config.yaml").write_text(text)
    assert main(["fit", "config.yaml", "--output", ".", "--overwrite"]) == 2
    assert (tmp_path / "config.yaml").read_text() == text


def test_a_fit_that_did_not_converge_says_so_everywhere_and_can_go_on(tmp_path, capsys):
    words = ["fit", PBC, "--output", ".", "--no-report"]
    assert main([*words, "--fit.max_iterations", "3"]) == 3
    assert "NOT CONVERGED after 3 iterations" in capsys.readouterr().out
    assert summary(tmp_path)["converged"] is False
    assert "did not converge" in (tmp_path / "summary.txt").read_text()
    for name in ("coefficients", "parameters", "history"):
        assert not pd.read_csv(tmp_path / f"{name}.csv").converged.any()
    with pytest.warns(torchfjm.FitWarning, match="did not converge"):
        assert "NOT CONVERGED" in repr(torchfjm.load(tmp_path))
    assert main([*words, "--resume"]) == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--model.shared_rnk 2", "Unknown key 'model.shared_rnk'. Did you mean 'shared_rank'?"),
        ("--model.shared_rank two", "model.shared_rank cannot be 'two'"),
        ("--model.shared_rank 10", "above the basis size 9. Lower the rank"),
        ("--model.shared_rank 5 --model.n_basis 4", "above the basis size 4"),
        ("--model.n_basis 100000", "less than or equal to 50"),
        ("--model.association specific --model.specific_rank 0", "no such scores"),
        ("--model.domain [0,5]", "Widen it"),
        ("--fit.monte_carlo.drws 5", "Did you mean 'draws'?"),
        ("--trainer.accelerater cpu", "Did you mean 'accelerator'?"),
        ("--trainer.accelerator abacus", "abacus"),
        ("--trainer.gradient_clip_val 1", "does not apply to EM"),
        ("--trainer.precision 16", "float64"),
        ("--data.time yaer", "'year'"),
        ("--data.outcomes [bili,protime,sex] --data.covariates []", "'sex'"),
        ("--data.covariates [drug,trt]", "'trt'"),
        ("--data.event_value 7", "7"),
        ("--model.shared_rank", "needs a value"),
        ("--fast", "Unrecognized arguments: --fast"),
    ],
)
def test_bad_input_gets_one_short_message_and_writes_nothing(tmp_path, capsys, words, message):
    assert main(["fit", PBC, *words.split()]) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert (out, err.count("\n")) == ("", 1)
    assert len(err) < 400
    assert not list(tmp_path.iterdir())


SLOW = ["fit", PBC, "--model.smoothing=0", "--fit.e_step=monte_carlo", "--no-report"]
SLOW += ["--fit.monte_carlo.draws=2000", "--fit.max_iterations=80", "--output"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return main([*SLOW, str(folder)]), summary(folder)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_gives_a_failing_status_and_resume_finishes_the_run(
    tmp_path, unbroken, number, status
):
    with subprocess.Popen(
        [*COMMAND, *SLOW, "broken"],
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with SIGINT ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not any(
            path.stat().st_size > 3000 for path in tmp_path.glob("broken/tensorboard/events*")
        ):
            time.sleep(0.01)
        process.send_signal(number)
        assert process.stderr.read().splitlines()[-1].startswith("torchfjm: stopped.")
    assert process.returncode == status
    assert (tmp_path / "broken" / "checkpoint.pt").exists()
    assert not (tmp_path / "broken" / "summary.json").exists()
    assert (main([*SLOW, "broken", "--resume"]), summary(tmp_path / "broken")) == unbroken


@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"]])
def test_help_imports_neither_torch_nor_pandas(words):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *words]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "usage: torchfjm" in result.stdout
    assert "torchfjm.cli.parser" in imported
    assert not imported & {"torch", "pandas"}


def test_init_writes_a_config_that_fits_as_it_stands_or_with_every_default_spelt_out(tmp_path):
    assert main(["init"]) == 0
    assert main(["init"]) == 2
    plain = read_config(tmp_path / "config.yaml")
    assert plain.data == read_config(cohorts.ROOT / "configs" / "pbc.yaml").data
    text = (tmp_path / "config.yaml").read_text()
    (tmp_path / "config.yaml").write_text(re.sub(r"(?m)^( *)# (\w+:)", r"\1\2", text))
    assert read_config(tmp_path / "config.yaml") == plain


def test_a_run_predicts_from_a_file_and_writes_its_report_again(tmp_path, capsys):
    assert main(["demo"]) == 0
    history = torchfjm.datasets.load_pbc().query("id in (2, 5)").drop(columns=["followup", "death"])
    history.to_csv("new.csv", sep=";", decimal=",", index=False)
    predict = ["predict", "runs/demo", "new.csv"]
    assert main([*predict, "--landmark", "3", "--times", "4", "6"]) == 0
    expected = torchfjm.load("runs/demo").predict_survival(history, 3, [4, 6])
    pd.testing.assert_frame_equal(
        pd.read_csv("predictions/survival.csv").drop(columns="landmark"), expected
    )
    assert pd.read_csv("predictions/outcomes.csv").label.value_counts()["log(bili)"] == 4
    assert main(predict) == 2
    assert main([*predict, "--no-intervals", "--overwrite"]) == 0
    assert main([*predict, "--overwrite", "--data.subjects", "absent.csv"]) == 2
    assert "absent.csv" in capsys.readouterr().err

    report = tmp_path / "runs" / "demo" / "report.html"
    before = report.read_text()
    assert 'alt="survival' in before
    report.unlink()
    assert main(["report", "runs/demo"]) == 0
    assert report.read_text() == before

    config = report.with_name("config.yaml")
    config.write_text(
        config.read_text().replace("time: year", "time: day").replace("followup", "futime")
    )
    assert main(["report", "runs/demo"]) == 2
    assert report.read_text() == before

    (report.parent / "model.safetensors").write_bytes(b"?")
    capsys.readouterr()
    assert main([*predict, "--overwrite"]) == 2
    assert "damaged" in capsys.readouterr().err


def test_select_and_evaluate_write_beside_the_configs_run(tmp_path):
    run = tmp_path / "runs" / "pbc"
    ranks = ["--select.shared_ranks=[1]", "--select.specific_ranks=[0,1]"]
    assert main(["select", PBC, *ranks, "--no-report"]) == 0
    assert pd.read_csv(run / "select" / "selection.csv").bic.min() == pytest.approx(
        summary(run / "select")["bic"]
    )
    assert read_config(run / "select" / "config.yaml").model.specific_rank == 1
    assert main(["evaluate", PBC, "--evaluate.folds=2", "--evaluate.resamples=20"]) == 0
    table = pd.read_csv(run / "evaluate" / "evaluation.csv")
    assert table.groupby("model").auc.mean().idxmax() == "joint model"
