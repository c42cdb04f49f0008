"""Processes for whole fits, which Python's interpreter lock would make threads take in turn."""

import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from torchfjm.parallel import cores, forking
from torchfjm.parallel.workers import dismiss_workers

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_FORKED_SUBJECTS = 20_000
"""A larger fit keeps the cores busy by itself, and several at once would need much memory."""
MOST_EXTRA = 2
"""Of processes beyond the number of cores, since each needs memory."""

_work: Any = None
"""In a forked process: the function and the items that it inherited."""


def in_processes(
    work: Callable[[Item], Result], items: Sequence[Item], n_subjects: int = 0
) -> Iterator[Result]:
    """As `map`, in forked processes where that is safe. Their warnings are raised here.

    Each item is a fit of `n_subjects`, or the like. What `work` changes stays in its process, and
    what it returns must pickle.
    """
    count = min(cores.allowed_cores(), len(items))
    if count < 2 or n_subjects > MOST_FORKED_SUBJECTS or not forking.can_fork():
        yield from map(work, items)
        return
    dismiss_workers()
    # Five folds would leave one of two cores idle for the fifth. So the last round has them all,
    # if the system will hold the extra processes to the same cores.
    is_held = len(os.sched_getaffinity(0)) == count
    extra = len(items) % count if is_held and len(items) % count <= MOST_EXTRA else 0
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(count + extra, context, _start, ((work, items),))
    before = set(multiprocessing.active_children())
    futures: list[Future[bytes]] = []
    processes: set[Any] = set()
    try:
        with forking.while_forking():
            futures += [pool.submit(_work_on, at) for at in range(count)]
            processes = set(multiprocessing.active_children()) - before
        for turn in range(len(items)):
            while len(futures) < len(items):
                running = [x for x in futures if not x.done()]
                if len(running) < count or len(futures) >= len(items) - extra:
                    futures.append(pool.submit(_work_on, len(futures)))
                elif futures[turn].done():
                    break
                else:
                    wait(running, return_when=FIRST_COMPLETED)
            yield forking.raising_warnings(pickle.loads(futures[turn].result()))
    except BrokenProcessPool:
        raise MemoryError("A process was killed. Set OMP_NUM_THREADS=1 to run in one.") from None
    finally:
        for process in processes if not all(x.done() for x in futures) else ():
            process.kill()
        pool.shutdown(cancel_futures=True)


def _start(work: Any) -> None:
    global _work
    _work = work
    forking.settle_in()


def _work_on(at: int) -> bytes:
    """Pickled here, since multiprocessing would pass each tensor as a file in shared memory."""
    work, items = _work
    return pickle.dumps(forking.noting_warnings(work, items[at]))
