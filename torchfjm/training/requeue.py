"""Stopping on SLURM's warning, SIGUSR1, and putting the job back in the queue."""

import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

from torchfjm.training import slurm
from torchfjm.training.process_state import in_main_thread, keeping_handlers

SECONDS_FOR_SCONTROL = 60


class Requeue(SystemExit):
    """Ends a process whose job is to carry on later. Only the `first` asks SLURM for that."""

    def __init__(self, first: bool) -> None:
        # Launchers kill every process when one fails, and the first has yet to call `scontrol`.
        super().__init__(128 + signal.SIGUSR1 if first else 0)
        self.first = first


class TimeWarning:
    """The handler of SIGUSR1. It only takes note, unless the run can stop at once."""

    def __init__(self) -> None:
        self.received = False
        self.stop: Requeue | None = None
        """Set once the fit can be stopped at any moment, with something new to save."""

    def __call__(self, *_: object) -> None:
        self.received = True
        if self.stop and self.stop.first:
            stop, self.stop = self.stop, None
            raise stop

    def decline(self) -> None:
        """Say why the fit carries on, if the signal has come."""
        if self.received:
            self.received = False
            _say("SIGUSR1 does not requeue this job, which has no new checkpoint to carry on from.")


@contextmanager
def requeue_on_signal(replacing: object = None) -> Iterator[None]:
    """Inside a SLURM job, handle SIGUSR1, unless it has a handler other than `replacing`."""
    job = slurm.job_id()
    free = (signal.SIG_DFL, signal.SIG_IGN, replacing)
    if job is None or not in_main_thread() or signal.getsignal(signal.SIGUSR1) not in free:
        yield
        return
    warning = TimeWarning()
    with keeping_handlers(signal.SIGUSR1):
        signal.signal(signal.SIGUSR1, warning)
        try:
            yield
        except Requeue as stop:
            warning.stop = None
            if stop.first:
                _requeue(job)
            raise
        except RuntimeError:
            if warning.received and warning.stop:
                raise warning.stop from None  # the first process left in the middle of a sum
            raise
    if warning.stop is None:
        warning.decline()


class StopOnSignal(Callback):
    """Ends the fit on a signal. The checkpoint then holds the last whole iteration.

    One process stops at once. Several finish the iteration, so that none is left waiting in a sum.
    `resumable` says whether a checkpoint is kept. A job without one would start from nothing each
    time that it was requeued, and might never end, so it carries on instead.
    """

    def __init__(self, resumable: bool) -> None:
        self.resumable, self.terminated, self.first_iteration = resumable, False, 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.first_iteration = len(pl_module.history)
        if not in_main_thread():
            return
        # Lightning's handler only takes note, and among several it sends a message, which hangs.
        handler = partial(_terminate, signal.getsignal(signal.SIGTERM))
        signal.signal(signal.SIGTERM, self._note_sigterm if trainer.world_size > 1 else handler)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        warning = _installed()
        warned, terminated = bool(warning and warning.received), self.terminated
        if trainer.world_size > 1:
            flags = torch.tensor([warned, terminated], device=pl_module.device, dtype=torch.long)
            torch.distributed.all_reduce(flags)
            warned, terminated = flags.tolist()
        if warned and self._has_news(pl_module):
            raise Requeue(trainer.is_global_zero)
        if warning and warned:
            warning.decline()
        if terminated:
            raise SystemExit(128 + signal.SIGTERM if trainer.is_global_zero else 0)
        if warning and trainer.world_size == 1 and self._has_news(pl_module):
            warning.stop = Requeue(True)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (warning := _installed()) and self._has_news(pl_module):
            warning.stop = Requeue(trainer.is_global_zero)
            if warning.received:
                warning()

    def _has_news(self, module: Any) -> bool:
        return self.resumable and len(module.history) > self.first_iteration

    def _note_sigterm(self, *_: object) -> None:
        self.terminated = True


def _terminate(earlier: Any, number: int, frame: object) -> None:
    if callable(earlier):  # Lightning's, which calls any of the user's
        earlier(number, frame)
    raise SystemExit(128 + signal.SIGTERM)


def _installed() -> TimeWarning | None:
    listens = slurm.job_id() is not None and in_main_thread()
    handler = signal.getsignal(signal.SIGUSR1) if listens else None
    return handler if isinstance(handler, TimeWarning) else None


def _requeue(job: str) -> None:
    _say(f"SIGUSR1 stopped the fit at a checkpoint. Requeueing job {job}.")
    try:
        command = ["scontrol", "requeue", job]
        subprocess.run(command, check=True, stdin=subprocess.DEVNULL, timeout=SECONDS_FOR_SCONTROL)
    except (OSError, subprocess.SubprocessError) as error:
        _say(f"Could not requeue it: {str(error).rstrip('.')}. Submit it again with --resume.")


def _say(message: str) -> None:
    # Not a warning, which the caller's filters might hide from the job's log.
    print(f"torchfjm: {message}", file=sys.stderr, flush=True)
