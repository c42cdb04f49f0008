"""An output that cannot be written is a message, and comes before the work where it can."""

import errno
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from pytorch_lightning import Callback
from torch.utils.tensorboard import FileWriter

import torchfjm
from tests import cohorts
from torchfjm.api.fitting import Fitting
from torchfjm.cli import main

PBC = str(cohorts.ROOT / "configs" / "pbc.yaml")
QUICK = {"shared_rank": 1, "specific_rank": 0, "n_basis": 4, "smoothing": 0}


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture(autouse=True)
def in_empty_folder_with_no_figures(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fit(pbc):
    return torchfjm.fit(pbc, **QUICK)


@pytest.mark.parametrize("obstacle", ["permission", "file", "long name"])
@pytest.mark.parametrize(
    "words",
    [
        ["demo", "--output"],
        ["fit", PBC, "--output"],
        ["fit", PBC, "--fit.method=two_step", "--output"],
        ["select", PBC, "--output"],
        ["evaluate", PBC, "--output"],
        ["predict", "saved", "new.csv", "--output"],
        ["simulate", "--output"],
        ["init"],
    ],
    ids=lambda words: words[0],
)
def test_every_command_refuses_before_it_fits(fit, monkeypatch, capsys, words, obstacle):
    fit.save("saved")
    output = "x" * 300 + "/out" if obstacle == "long name" else "place/out"
    if obstacle == "file":
        Path("place").touch()
    elif obstacle == "permission":
        monkeypatch.setattr(tempfile, "TemporaryFile", failing(errno.EACCES))
    monkeypatch.setattr(Fitting, "__init__", lambda *_, **__: pytest.fail("The fit would be lost."))
    assert main([*words, output]) == 2
    message = capsys.readouterr().err
    assert message.startswith("torchfjm: Cannot write ")
    assert message.endswith(". Choose a place that you can write to.\n")


def test_saving_under_a_closed_folder_is_a_message(fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Path, "stat", failing(errno.EACCES))
        with pytest.raises(torchfjm.InputError, match=r"Cannot write closed.*Permission denied"):
            fit.save("closed")


def test_a_run_that_cannot_be_replaced_is_a_message(pbc, monkeypatch):
    torchfjm.fit(pbc, **QUICK, output="run")
    monkeypatch.setattr(shutil, "rmtree", failing(errno.EPERM))
    with pytest.raises(torchfjm.InputError, match="Cannot write run: Operation not permitted"):
        torchfjm.fit(pbc, **QUICK, output="run", overwrite=True)


@pytest.mark.parametrize("method", ["add_summary", "add_event"])
def test_a_disk_that_fills_is_a_message_and_the_run_can_be_resumed(pbc, fit, monkeypatch, method):
    def fill(*_, **__):
        patch.setattr(FileWriter, method, failing(errno.ENOSPC))

    callback = Callback()
    setattr(callback, "on_train_start" if method == "add_summary" else "teardown", fill)
    with monkeypatch.context() as patch, pytest.raises(torchfjm.InputError, match="Free some"):
        torchfjm.fit(pbc, **QUICK, output="run", trainer={"callbacks": [callback]})
    assert torchfjm.fit(pbc, **QUICK, output="run", resume=True).to_dict() == fit.to_dict()


def test_a_callbacks_own_error_is_not_blamed_on_the_output(pbc):
    callback = Callback()
    callback.on_train_start = lambda *_: Path("absent").read_text()
    with pytest.raises(FileNotFoundError):
        torchfjm.fit(pbc, **QUICK, output="run", trainer={"callbacks": [callback]})
