"""Processes for whole fits, which Python's interpreter lock would make threads take in turn."""

import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from pickle import PicklingError
from typing import Any, TypeVar

import torch

from torchfjm.parallel.cores import allowed_cores
from torchfjm.parts import OWN_FAMILIES, OWN_FEATURES

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_SUBJECTS_IN_A_JOB = 20_000
"""A larger fit keeps the cores busy by itself, and several at once would need much memory."""
SECONDS_TO_START = 8.0
"""A new process must import torch, so it is started only if it would save more than this."""


def in_processes(
    work: Callable[[Item], Result], items: Sequence[Item], n_subjects: int = 0
) -> Iterator[Result]:
    """As `map`, and in joblib's processes once the first items show that it will pay.

    Each item is a fit of `n_subjects`, or the like. What `work` changes may stay in its process.
    Its warnings are raised here, and so is all the work that cannot be sent or finished there.
    """
    cores, done, spent = allowed_cores(), 0, 0.0
    may_share = n_subjects <= MOST_SUBJECTS_IN_A_JOB and not torch.cuda.is_initialized()
    while done < len(items):
        left = len(items) - done
        if may_share and done and spent / done * (left - -(-left // cores)) > SECONDS_TO_START:
            may_share = False
            for result in _by_joblib(work, items[done:], min(cores, left)):
                done += 1
                yield result
        else:
            start, result = time.perf_counter(), work(items[done])
            done, spent = done + 1, spent + time.perf_counter() - start
            yield result


def _by_joblib(
    work: Callable[[Item], Result], items: Sequence[Item], count: int
) -> Iterator[Result]:
    """As many of the results as it can give."""
    from joblib import Parallel, delayed

    state = OWN_FAMILIES, OWN_FEATURES, torch.is_grad_enabled()
    pool = Parallel(count, "loky", "generator", batch_size=1, max_nbytes=None)
    try:
        for result, messages in pool(delayed(_elsewhere)(work, item, *state) for item in items):
            for message in messages:
                warnings.warn(message, stacklevel=3)
            yield result
    except (PicklingError, BrokenProcessPool):
        return


def _elsewhere(
    work: Callable[[Any], Any], item: Any, families: Any, features: Any, tracking: bool
) -> tuple[Any, list[Any]]:
    OWN_FAMILIES.update(families)
    OWN_FEATURES.update(features)
    torch.set_num_threads(1)
    if hasattr(signal, "SIGUSR1"):  # SLURM's warning, which the first process answers
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    with warnings.catch_warnings(record=True) as raised, torch.set_grad_enabled(tracking):
        return work(item), [x.message for x in raised or ()]
