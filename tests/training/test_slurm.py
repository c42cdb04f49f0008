"""SLURM, emulated by its variables and a stub `scontrol`, on this machine's loopback."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.utilities import rank_zero_only

import torchfjm
from tests import cohorts
from tests.training.test_lightning import scalars
from torchfjm import training
from torchfjm.api import joint_run, run_folder
from torchfjm.cli import commands, main
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.training import launch

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="names lo, and sends SIGUSR1"),
    pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning"),
]
QUICK = {"shared_rank": 1, "specific_rank": 0, "n_basis": 4, "smoothing": 0}
WORDS = [
    str(cohorts.ROOT / "configs" / "pbc.yaml"),
    *(f"--model.{k}={v}" for k, v in QUICK.items()),
]
BATCH = {"JOB_ID": 77, "NTASKS": 1, "NNODES": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
REQUEUED = 128 + getattr(signal, "SIGUSR1", 0)


def srun(task, tasks):
    return {"STEP_ID": 0, "STEP_NUM_TASKS": tasks, "NTASKS": tasks, "PROCID": task, "LOCALID": task}


class Job:
    def __init__(self, folder, monkeypatch):
        self.log, self.patch = folder / "scontrol.log", monkeypatch
        self.stub = folder / "scontrol"
        self.stub.write_text(f'#!/bin/sh\necho "$@" >> "{self.log}"\n')
        self.stub.chmod(0o755)
        self.log.touch()
        monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
        self.set(**BATCH)

    def set(self, **variables):
        for name, value in variables.items():
            self.patch.setenv(f"SLURM_{name}", str(value))

    def calls(self):
        return self.log.read_text().splitlines()

    def warn_in(self, owner, name, call=1):
        """Send SIGUSR1 from that call of a function. Returns the list of all its calls."""
        work, calls = getattr(owner, name), []

        def warned(*args, **kwargs):
            calls.append(name)
            if len(calls) == call:
                assert callable(signal.getsignal(signal.SIGUSR1))
                signal.raise_signal(signal.SIGUSR1)
            return work(*args, **kwargs)

        self.patch.setattr(owner, name, warned)
        return calls


@pytest.fixture
def job(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    yield Job(tmp_path_factory.mktemp("bin"), monkeypatch)
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


@pytest.fixture(scope="module")
def unbroken(pbc):
    return torchfjm.fit(pbc, **QUICK).to_dict()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@pytest.mark.parametrize(
    ("owner", "name", "call", "flag"),
    [
        (Schedule, "step", 4, {}),
        (Schedule, "step", 4, {"overwrite": True}),
        (joint_run, "make_trainer", 1, {"resume": True}),
        (joint_run, "infer", 1, {"overwrite": True}),
        (run_folder, "report_with", 1, {}),
    ],
)
def test_a_requeued_job_carries_on_its_own_run_to_the_unbroken_result(
    pbc, unbroken, job, no_figures, tmp_path, owner, name, call, flag
):
    steps = job.warn_in(Schedule, "step", 0)
    job.warn_in(owner, name, call)
    with pytest.raises(SystemExit) as stop:
        torchfjm.fit(pbc, **QUICK, output="run", **flag)
    assert (stop.value.code, job.calls()) == (REQUEUED, ["requeue 77"])
    assert not (tmp_path / "run" / "summary.json").exists()
    job.set(RESTART_COUNT=1)
    assert torchfjm.fit(pbc, **QUICK, output="run", **flag).to_dict() == unbroken
    assert len(steps) == unbroken["iterations"]
    assert not list(tmp_path.rglob("*.ckpt"))


def test_the_command_requeues_its_own_array_task_even_if_warned_while_reading(job, no_figures):
    job.set(ARRAY_JOB_ID=70, ARRAY_TASK_ID=3)
    job.warn_in(commands, "_read_cohort")
    with pytest.raises(SystemExit):
        main(["fit", *WORDS])
    assert job.calls() == ["requeue 70_3"]
    job.set(RESTART_COUNT=1, ARRAY_TASK_ID=4, JOB_ID=78)
    assert main(["fit", *WORDS]) == 2
    job.set(ARRAY_TASK_ID=3, JOB_ID=77)
    assert main(["fit", *WORDS, "--fit.seed=1"]) == 2
    assert main(["fit", *WORDS]) == 0


def test_a_requeued_job_replaces_the_run_that_it_had_not_yet_replaced(pbc, job, no_figures):
    torchfjm.fit(pbc, **QUICK, output="run")
    job.set(JOB_ID=78, RESTART_COUNT=1)
    steps = job.warn_in(Schedule, "step", 0)
    assert torchfjm.fit(pbc, **QUICK, output="run", overwrite=True).iterations == len(steps)


def test_a_failing_scontrol_leaves_a_run_to_resume(pbc, unbroken, job, no_figures, capsys):
    job.stub.write_text("#!/bin/sh\nexit 1\n")
    job.warn_in(Schedule, "step", 3)
    with pytest.raises(SystemExit):
        torchfjm.fit(pbc, **QUICK, output="run")
    assert "Submit it again with --resume" in capsys.readouterr().err
    assert torchfjm.fit(pbc, **QUICK, output="run", resume=True).to_dict() == unbroken


def test_a_fit_with_no_folder_carries_on(pbc, unbroken, job, tmp_path, capsys):
    job.warn_in(Schedule, "step", 3)
    assert torchfjm.fit(pbc, **QUICK).to_dict() == unbroken
    assert capsys.readouterr().err.count("does not requeue") == 1
    assert (job.calls(), list(tmp_path.iterdir())) == ([], [])


@pytest.mark.parametrize(
    "words",
    [
        "select --select.shared_ranks=[1] --select.specific_ranks=[0]",
        "evaluate --evaluate.folds=2 --evaluate.resamples=20 --evaluate.landmarks=[2]",
        "fit --fit.method=two_step",
    ],
)
def test_work_with_no_checkpoint_carries_on_and_a_requeued_job_may_repeat_it(
    job, no_figures, monkeypatch, words
):
    monkeypatch.setattr(torchfjm.report, "render_evaluation", lambda _: "")
    name, *keys = words.split()
    job.warn_in(commands, "_read_cohort")
    assert (main([name, *WORDS, *keys]), job.calls()) == (0, [])
    assert main([name, *WORDS, *keys]) == 2
    job.set(RESTART_COUNT=1)
    assert main([name, *WORDS, *keys]) == 0


def test_the_callers_own_handler_of_the_signal_is_left_in_charge(pbc, job, no_figures):
    seen = []
    job.warn_in(Schedule, "step", 3)
    signal.signal(signal.SIGUSR1, lambda *_: seen.append(1))
    try:
        assert torchfjm.fit(pbc, **QUICK, output="run").converged
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
    assert (seen, job.calls()) == ([1], [])


def test_a_checkpoint_that_lightning_left_is_never_loaded(pbc, unbroken, job, no_figures, tmp_path):
    other = pbc.subset(range(200))
    model = training.build_model(other, shared_rank=1, specific_rank=0, n_basis=4)
    trainer = Trainer(max_epochs=3, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(training.EMModule(model, other.schema), training.CohortDataModule(other))
    for folder in (tmp_path, tmp_path / "run"):
        trainer.save_checkpoint(folder / "hpc_ckpt_1.ckpt")
    assert torchfjm.fit(pbc, **QUICK).to_dict() == unbroken
    rooted = {"default_root_dir": "run"}
    assert torchfjm.fit(pbc, **QUICK, output="run", trainer=rooted).to_dict() == unbroken


@pytest.mark.parametrize(
    ("variables", "trainer"),
    [
        ({"SLURM_NTASKS": 4}, {}),
        ({f"SLURM_{name}": value for name, value in srun(1, 4).items()}, {}),
        ({"RANK": 1, "LOCAL_RANK": 1, "WORLD_SIZE": 2, "TORCHELASTIC_RUN_ID": "a"}, {}),
        ({"LOCAL_RANK": 1, "NODE_RANK": 1, "SLURM_NTASKS": 4}, {"strategy": "ddp"}),
    ],
)
def test_a_fit_in_one_process_heeds_no_launcher(
    pbc, unbroken, job, no_figures, tmp_path, monkeypatch, variables, trainer
):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning would have set it on import
    before = dict(os.environ)
    torchfjm.fit(pbc, **QUICK, output="run", trainer=trainer)
    assert json.loads((tmp_path / "run" / "summary.json").read_text()) == unbroken
    assert len(scalars(tmp_path / "run/tensorboard")["log_likelihood"]) == unbroken["iterations"]
    assert (rank_zero_only.rank, dict(os.environ)) == (1, before)


@pytest.mark.parametrize(
    ("slurm", "others", "nodes", "message"),
    [
        (srun(0, 4), {}, 1, "srun started 4 tasks on 1 node"),
        (srun(2, 3), {}, 1, "--nodes=1 --ntasks-per-node=2"),
        (srun(0, 4), {}, 2, "--nodes=2 --ntasks-per-node=2"),
        (srun(0, 4) | {"NNODES": 2, "STEP_TASKS_PER_NODE": "3,1"}, {}, 2, "--ntasks-per-node=2"),
        ({"NTASKS": 4, "NNODES": 2}, {}, 2, "nothing has started the other nodes"),
        ({"NTASKS": 2, "PROCID": 1}, {}, 1, "Start the fit with srun"),
        ({}, {"LOCAL_RANK": 0}, 1, "Unset LOCAL_RANK"),
        ({}, {"NODE_RANK": 1}, 1, "NODE_RANK 1"),
        ({}, {"LOCAL_RANK": 0, "WORLD_SIZE": 3}, 1, "started 3 process"),
    ],
)
def test_processes_that_do_not_match_get_a_message_at_once(
    job, tmp_path, monkeypatch, capsys, slurm, others, nodes, message
):
    job.set(**slurm)
    for name, value in others.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(
        joint_run.JointRun, "run", lambda *_: pytest.fail("It would wait for ever.")
    )
    keys = ["--trainer.accelerator=cpu", "--trainer.devices=2", f"--trainer.num_nodes={nodes}"]
    assert main(["fit", *WORDS, *keys]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "variables", [{"NTASKS": 2}, srun(0, 1), srun(0, 2) | {"PTY_PORT": 1}, {"STEP_ID": 2**32 - 6}]
)
def test_without_a_task_for_each_the_fit_starts_its_own_processes(job, variables):
    job.set(**{"NTASKS": 2} | variables)
    assert not launch.choose_environment(several=True).creates_processes_externally


def test_a_task_whose_partner_never_comes_gives_up(pbc, job, monkeypatch):
    job.set(**srun(0, 2))
    monkeypatch.setenv("MASTER_PORT", free_port())
    monkeypatch.setattr(launch, "MINUTES_TO_MEET", 0.002)
    with pytest.raises(torchfjm.InputError, match="2 tasks did not meet"):
        torchfjm.fit(pbc, **QUICK, trainer={"accelerator": "cpu", "devices": 2})


class SignalAt(Callback):
    def __init__(self, iteration, rank, number):
        self.moment, self.number = (iteration, rank), number

    def on_train_batch_start(self, trainer, module, *_):
        if (len(module.history), trainer.global_rank) == self.moment:
            signal.raise_signal(self.number)


def run_as_a_task():
    """Several fits in one pair of processes, since starting them takes longer than fitting."""
    pbc, rank, endings = cohorts.cohort("pbc3"), int(os.environ["SLURM_PROCID"]), []
    run_folder.report_with, run_folder.curve_images = lambda *_: "", lambda _: {}

    def fit(output, *callbacks, cohort=pbc):
        trainer = {"accelerator": "cpu", "devices": 2, "callbacks": list(callbacks)}
        try:
            endings.append(torchfjm.fit(cohort, **QUICK, output=output, trainer=trainer).converged)
        except (SystemExit, torchfjm.InputError) as error:
            endings.append(str(error)[:23])
        torch.distributed.barrier()

    fit("whole")
    fit("whole")
    fit(None, cohort=pbc.subset(range(200 + rank)))
    fit("broken", SignalAt(3, 1, signal.SIGUSR1))
    os.environ["SLURM_RESTART_COUNT"] = "1"
    fit("broken", SignalAt(5, 0, signal.SIGTERM))
    fit("broken", SignalAt(0, 0, signal.SIGKILL))
    print(json.dumps(endings))


def test_two_tasks_fit_refuse_stop_and_resume_together(unbroken, job, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_PORT", free_port())
    monkeypatch.setenv("PYTHONPATH", str(cohorts.ROOT))
    command = [sys.executable, "-c", "import tests.training.test_slurm as t; t.run_as_a_task()"]
    tasks = []
    try:
        for task in range(2):
            job.set(**srun(task, 2))
            tasks.append(subprocess.Popen(command, stdout=subprocess.PIPE))
        first, second = (json.loads(task.communicate(timeout=240)[0]) for task in tasks)
    finally:
        for task in tasks:
            task.kill()
    refusals = ["whole already holds a r", "The processes of this f"]
    assert first == [True, *refusals, str(REQUEUED), "143", True]
    assert second == [True, *refusals, "0", "0", True]
    assert job.calls() == ["requeue 77"]
    whole, broken = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("whole", "broken")
    )
    assert broken == whole
    assert whole["log_likelihood"] == pytest.approx(unbroken["log_likelihood"], abs=1e-6, rel=0)
