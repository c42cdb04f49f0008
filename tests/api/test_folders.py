"""A folder is wholly one run's, whatever stops a command or runs beside it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning import Callback

import torchfjm
from torchfjm import folders
from torchfjm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
PBC = torchfjm.datasets.load_pbc().query("id <= 100")
DATA = {"id": "id", "time": "year", "outcomes": ["bili"], "transforms": {"bili": "log"}}
DATA |= {"duration": "followup", "event": "death"}
QUICK = {"shared_rank": 1, "specific_rank": 0, "n_basis": 4, "smoothing": 0}
COHORT = torchfjm.Cohort.from_frame(PBC, **DATA)
OTHER = QUICK | {"n_basis": 5}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch, no_figures):
    monkeypatch.setattr("torchfjm.report.render_evaluation", lambda _: "")
    monkeypatch.setattr("torchfjm.api.run_folder.render_report", lambda _, x: f"{x.n_subjects}")
    (tmp_path / "study" / "data").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "study")
    PBC.to_csv("data/v.csv", index=False)
    keys = {"data": DATA | {"path": "data/v.csv"}, "model": QUICK, "output": "runs/a"}
    Path("a.yaml").write_text(json.dumps(keys | {"evaluate": {"folds": 2, "resamples": 0}}))


def contents(folder):
    return {x.name: x.read_bytes() for x in Path(folder).iterdir() if x.is_file()}


def during(action):
    callback = Callback()
    callback.on_train_epoch_end = lambda *_: action()
    return {"trainer": {"callbacks": [callback]}}


def stop():
    raise ZeroDivisionError


def test_no_other_command_writes_to_a_running_fits_folder(capsys):
    statuses = []

    def intrude():
        if not statuses:
            statuses.append(main(["select", "a.yaml", "--output", "run", "--overwrite"]))
            statuses.append(main(["fit", "a.yaml", "--output", "run", "--overwrite"]))
            statuses.append(main(["fit", "a.yaml", "--output", "run", "--resume"]))

    fit = torchfjm.fit(COHORT, **QUICK, output="run", **during(intrude))
    assert statuses == [2, 2, 2]
    assert capsys.readouterr().err.count("Another command is writing to run") == 3
    assert torchfjm.load("run").to_dict() == fit.to_dict()
    assert folders.LOCK not in contents("run")


def test_the_old_run_stays_whole_until_the_new_one_is_and_that_can_be_resumed():
    torchfjm.fit(COHORT, **QUICK, output="run")
    before = contents("run")
    with pytest.raises(ZeroDivisionError):
        torchfjm.fit(COHORT, **OTHER, output="run", overwrite=True, **during(stop))
    assert contents("run") == before
    new = torchfjm.fit(COHORT, **OTHER, output="run", resume=True, report=False)
    assert (
        new.to_dict() == torchfjm.fit(COHORT, **OTHER).to_dict() == torchfjm.load("run").to_dict()
    )
    assert {x.name for x in Path("run").iterdir()} == {*before, "tensorboard"} - {"report.html"}


@pytest.mark.parametrize("step", ["unlink", "replace"])
def test_a_swap_that_is_cut_short_mixes_nothing_and_is_finished_later(step, monkeypatch):
    output = folders.Output(Path("out"), "pair", ["a", "b"])

    def write(text):
        with output.locked(), output.replacing() as new:
            for name in output.names:
                (new / name).write_text(text)

    write("old")
    calls, real = iter([None]), getattr(Path, step)
    with monkeypatch.context() as patch:
        patch.setattr(
            Path,
            step,
            lambda x, *a, **k: (
                real(x, *a, **k) if x.name not in "ab" or not next(calls, 1) else stop()
            ),
        )
        with pytest.raises(ZeroDivisionError):
            write("new")
    assert len(contents("out")) == 1
    with output.locked():
        pass
    assert contents("out") == {"a": b"new", "b": b"new"}


def test_an_evaluation_goes_with_its_model_and_the_users_files_stay():
    for words in ("evaluate a.yaml", "fit a.yaml", "fit a.yaml --overwrite"):
        assert main(words.split()) == 0
    assert Path("runs/a/evaluate/risks.csv").exists()
    Path("runs/a/markers.csv").write_text("mine")
    assert main(["fit", "a.yaml", "--overwrite", "--model.n_basis", "5"]) == 0
    assert not Path("runs/a/evaluate").exists()
    assert Path("runs/a/markers.csv").read_text() == "mine"


def test_new_forecasts_replace_all_the_old_and_nothing_else():
    causes = DATA | {"event": "ending", "causes": ["death", "transplant"]}
    torchfjm.fit(torchfjm.Cohort.from_frame(PBC, **causes), **QUICK).save("two")
    torchfjm.fit(COHORT, **QUICK).save("one")
    Path("recurrences.csv").write_text("id,start,stop")
    for model, patient in (("two", 2), ("one", 7)):
        PBC[PBC.id == patient].to_csv("new.txt", index=False)
        assert main(f"predict {model} new.txt --output . --overwrite --no-intervals".split()) == 0
    assert {x.stem for x in Path().glob("*.csv")} == {"survival", "outcomes", "recurrences"}
    assert set(pd.read_csv("survival.csv").id) == {7}


@pytest.mark.parametrize("moved", ["project", "run", "data", "earlier release's project"])
def test_a_run_reports_after_a_move(moved, tmp_path, monkeypatch):
    assert main(["fit", "a.yaml"]) == 0
    run, more = Path("runs/a"), []
    if moved == "earlier release's project":
        text = (run / "config.yaml").read_text().replace("../..", str(Path.cwd()))
        (run / "config.yaml").write_text(text)
    if moved == "run":
        run = run.rename(tmp_path / "elsewhere")
    elif moved == "data":
        more = ["--data.path", str(Path("data/v.csv").rename(tmp_path / "w.csv"))]
        assert main(["report", str(run)]) == 2
    else:
        shutil.copytree(Path.cwd(), tmp_path / "copy")
        PBC[PBC.id > 9].to_csv("data/v.csv", index=False)
        monkeypatch.chdir(tmp_path / "copy")
    assert main(["report", str(run), *more]) == 0
    assert (run / "report.html").read_text() == "100"


def test_a_run_resumes_where_logarithms_differ_in_their_last_bit():
    torchfjm.fit(COHORT, **QUICK, output="run", max_iterations=2)
    elsewhere = replace(COHORT, values=COHORT.values * (1 + np.finfo(float).eps))
    assert torchfjm.fit(elsewhere, **QUICK, output="run", resume=True).converged
