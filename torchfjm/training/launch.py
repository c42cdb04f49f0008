"""Who starts the processes of a fit, and the checks that keep them from waiting in vain."""

import os
import re
import signal
from datetime import timedelta
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    LSFEnvironment,
    MPIEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from torchfjm.errors import InputError
from torchfjm.training import slurm

MINUTES_TO_MEET = 10.0
"""The tasks of one `srun` start together, so they differ only in how long they read the data."""


class SrunTasks(LightningEnvironment):
    """One process in each task of an `srun`.

    Lightning's own class refuses `--ntasks`, takes a batch script for the first of several tasks,
    and checkpoints into the working directory.
    """

    def __init__(self, step: slurm.Step) -> None:
        super().__init__()
        self.step = step

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
        if self.step.nodes == 1 or not nodes:
            return super().main_address
        return os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        # Jobs that share a node, and steps that share a job, each need their own.
        own = slurm.number("SLURM_JOB_ID", 0) + 997 * self.step.number
        return slurm.number("MASTER_PORT", 15000 + own % 10000)

    def local_rank(self) -> int:
        return slurm.number("SLURM_LOCALID", 0)

    def node_rank(self) -> int:
        return slurm.number("SLURM_NODEID", 0)


def choose_environment(several: bool) -> ClusterEnvironment:
    """Where the processes come from. A fit in one process heeds no launcher."""
    if not several:
        return LightningEnvironment()
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    step = slurm.step()
    if step and step.tasks > 1:
        return SrunTasks(step)
    for launcher in (LSFEnvironment, MPIEnvironment):
        if launcher.detect():
            return launcher()
    return LightningEnvironment()


def check_processes(trainer: Trainer) -> None:
    """Refuse devices and nodes that do not match the processes that there will be."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if environment is None:
        return
    devices, nodes = trainer.num_devices, trainer.num_nodes
    asked = f"trainer.devices is {devices} and trainer.num_nodes is {nodes}"
    if isinstance(environment, SrunTasks):
        _, tasks, spanned = environment.step
        # Such as "2(x3),1", for two tasks on each of three nodes and one on the last.
        shares = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
        if (tasks, spanned) != (devices * nodes, nodes) or set(map(int, shares)) - {devices}:
            raise InputError(
                f"{asked}, but srun started {tasks} tasks on {spanned} node(s). Give srun "
                f"--nodes={nodes} --ntasks-per-node={devices}, or change those keys."
            )
        return

    started = environment.world_size()
    if isinstance(environment, LightningEnvironment) and environment.creates_processes_externally:
        started = slurm.number("WORLD_SIZE", started)
    if torch.distributed.is_initialized():
        started = torch.distributed.get_world_size()
    if started != devices * nodes:
        raise InputError(
            f"{asked}, but the launcher started {started} process(es). Start {devices * nodes}, "
            "or change those keys."
        )
    if type(environment) is LightningEnvironment and not torch.distributed.is_initialized():
        _check_variables(environment, devices, nodes, asked)


def _check_variables(environment: ClusterEnvironment, devices: int, nodes: int, asked: str) -> None:
    """Of a fit that starts its own processes, or whose user has started them by hand."""
    if environment.node_rank() >= nodes or environment.local_rank() >= devices:
        raise InputError(
            f"{asked}, but this process has NODE_RANK {environment.node_rank()} and LOCAL_RANK "
            f"{environment.local_rank()}, which count from 0. Unset them, or change those keys."
        )
    if nodes > 1:
        needed = {"MASTER_PORT", *["NODE_RANK"] * (slurm.job_id() is not None)}
        if missing := sorted(needed - os.environ.keys()):
            raise InputError(
                f"{asked}, but nothing has started the other nodes. Use srun --nodes={nodes} "
                f"--ntasks-per-node={devices}, or run it on each with {' and '.join(missing)} set."
            )
    elif environment.creates_processes_externally:
        if devices > 1 and "MASTER_PORT" not in os.environ:
            raise InputError(
                f"{asked}. LOCAL_RANK is set, which says that a launcher has started the "
                "processes, but MASTER_PORT is not. Unset LOCAL_RANK."
            )
    elif slurm.number("SLURM_PROCID", 0):
        raise InputError(
            f"{asked}. SLURM_PROCID says that this is one of several tasks, but SLURM_STEP_ID and "
            "SLURM_STEP_NUM_TASKS do not. Start the fit with srun, and keep its variables."
        )


def meet(trainer: Trainer, identity: object, refusal: InputError | None) -> None:
    """Connect the processes. All raise if one has a `refusal`, or if their `identity` differs.

    A process that raised alone would leave the others waiting for it.
    """
    strategy: Any = trainer.strategy
    if trainer.world_size == 1:
        if refusal:
            raise refusal
        return
    environment = strategy.cluster_environment
    if refusal and trainer.num_nodes == 1 and not environment.creates_processes_externally:
        raise refusal  # the others have not been started yet

    def compare() -> list[Any]:
        if isinstance(environment, SrunTasks) and not torch.distributed.is_initialized():
            _wait_for_tasks(strategy, environment)
        strategy.setup_environment()
        answers: list[Any] = [None] * trainer.world_size
        torch.distributed.all_gather_object(answers, (identity, refusal and str(refusal)))
        return answers

    try:
        identities, refusals = zip(*strategy.launcher.launch(compare, trainer=trainer), strict=True)
    except BaseException:
        strategy.launcher.kill(signal.SIGTERM)
        raise
    for message in filter(None, refusals):
        raise InputError(message)
    if any(other != identity for other in identities):
        raise InputError(
            "The processes of this fit have different data, options or checkpoints. Give them the "
            "same config, and files that all can see. For separate fits, leave trainer.devices out."
        )


def _wait_for_tasks(strategy: Any, tasks: SrunTasks) -> None:
    """Connect with a time limit of our own. Lightning's would also limit every later sum."""
    rank, size = strategy.global_rank, strategy.world_size
    limit = timedelta(minutes=MINUTES_TO_MEET)
    try:
        store = torch.distributed.TCPStore(
            tasks.main_address, tasks.main_port, size, rank == 0, limit
        )
    except torch.distributed.DistError as error:
        raise InputError(
            f"The {size} tasks did not meet at {tasks.main_address}:{tasks.main_port}: "
            f"{str(error).splitlines()[0].rstrip('.'):.200}. Run the same fit in every task, and "
            "set MASTER_PORT if that port is taken."
        ) from error
    backend = strategy.process_group_backend or (
        "nccl" if strategy.root_device.type == "cuda" else "gloo"
    )
    torch.distributed.init_process_group(backend, store=store, rank=rank, world_size=size)
