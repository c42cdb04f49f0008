"""Stopping a fit at any moment, resuming it, and fitting again in a forked process."""

import os
import signal
import subprocess
import sys
import time

import pytest
from pytorch_lightning import Trainer

import torchfjm
from tests.cohorts import courses
from tests.interrupt import InterruptAt
from torchfjm import training
from torchfjm.estimation.optimise.schedule import Schedule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ORDINAL = {"families": {"edema": "ordinal"}, "baseline": "weibull", "smoothing": 0, "n_basis": 3}
ORDINAL |= {"shared_rank": 1, "specific_rank": 0}
POOL = """
import multiprocessing, torch, torchfjm

torch.set_num_threads(2)
roles = dict(id="id", time="year", outcomes=["albumin"], duration="followup", event="death")
cohort = torchfjm.Cohort.from_frame(torchfjm.datasets.load_pbc(), **roles)

def fit():
    torch.ones(10**6).exp()  # an operation that is long enough for threads
    return torchfjm.fit(cohort, smoothing=0, specific_rank=0, n_basis=4).log_likelihood

first = fit()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert abs(pool.apply_async(fit).get(60) - first) < 1e-6
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_fit_in_a_pool_returns_after_one_in_the_parent():
    found = subprocess.run([sys.executable, "-c", POOL], capture_output=True, text=True)
    assert found.returncode == 0, found.stderr


def test_sigterm_ends_a_long_iteration_and_the_run_resumes(pbc, tmp_path, monkeypatch):
    whole, step, finished = torchfjm.fit(pbc, smoothing=0), Schedule.step, []

    def slow_step(self):
        if self.iteration == 3:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(5)
            finished.append(self)
        return step(self)

    with monkeypatch.context() as patch:
        patch.setattr(Schedule, "step", slow_step)
        with pytest.raises(SystemExit) as stopped:
            torchfjm.fit(pbc, smoothing=0, output=tmp_path)
    assert (stopped.value.code, finished) == (143, [])
    assert (tmp_path / "checkpoint.pt").exists()
    resumed = torchfjm.fit(pbc, smoothing=0, output=tmp_path, resume=True, report=False)
    assert resumed.history.equals(whole.history)


def test_an_ordinal_fit_resumes_along_its_unbroken_path(tmp_path):
    visits = torchfjm.datasets.load_pbc().query("id <= 60")
    cohort = courses.cohort(visits, **courses.DEATH, outcomes=["bili", "edema"])
    whole = torchfjm.fit(cohort, **ORDINAL).history
    with pytest.raises(KeyboardInterrupt):
        torchfjm.fit(cohort, **ORDINAL, output=tmp_path, trainer={"callbacks": [InterruptAt(2)]})
    resumed = torchfjm.fit(cohort, **ORDINAL, output=tmp_path, resume=True, report=False)
    assert resumed.history.equals(whole)

    def run(max_epochs, checkpoint):
        model = training.build_model(cohort, **ORDINAL)
        module = training.EMModule(model, cohort.schema, smoothing=0)
        stop = [training.StopWhenFinished()]
        trainer = Trainer(accelerator="cpu", barebones=True, max_epochs=max_epochs, callbacks=stop)
        trainer.fit(module, training.CohortDataModule(cohort), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / "own.ckpt")
        return module.history

    run(2, None)
    assert run(-1, tmp_path / "own.ckpt") == whole.to_numpy().tolist()
