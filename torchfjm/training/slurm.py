"""What SLURM's variables say about this process."""

import os
from typing import NamedTuple

FIRST_SPECIAL_STEP = 0xFFFFFFF0
"""From here up, a step's id marks the batch script or the shell of `salloc`."""


class Step(NamedTuple):
    """The tasks that one `srun` started."""

    number: int
    tasks: int
    nodes: int


def job_id() -> str | None:
    """The job as `scontrol` names it, or None outside SLURM. It stays the same when requeued."""
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID") or None


def was_requeued() -> bool:
    """Whether this job has run before."""
    return job_id() is not None and number("SLURM_RESTART_COUNT", 0) > 0


def step() -> Step | None:
    """None unless `srun` started this command in each of its tasks.

    `SLURM_NTASKS` cannot tell, since a batch script has it too. Under `srun --pty`, a shell runs in
    the first task alone.
    """
    unnumbered = 0 if "SLURM_STEP_NUM_TASKS" in os.environ else -1
    step_id = number("SLURM_STEP_ID", number("SLURM_STEPID", unnumbered))
    if not 0 <= step_id < FIRST_SPECIAL_STEP or "SLURM_PTY_PORT" in os.environ:
        return None
    tasks = number("SLURM_STEP_NUM_TASKS", number("SLURM_NTASKS", 1))
    return Step(step_id, tasks, number("SLURM_STEP_NUM_NODES", number("SLURM_NNODES", 1)))


def number(variable: str, default: int) -> int:
    """The whole number in an environment variable, or `default` if it holds none."""
    try:
        return int(os.environ[variable])
    except (KeyError, ValueError):
        return default
