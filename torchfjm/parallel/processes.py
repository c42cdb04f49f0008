"""Processes for whole fits, which Python's interpreter lock would make threads take in turn."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from torchfjm.parallel import cores, forking
from torchfjm.parallel.workers import dismiss_workers

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_FORKED_SUBJECTS = 20_000
"""A larger fit keeps the cores busy by itself, and several at once would need much memory."""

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
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(count, context, _start, ((work, items),))
    before = set(multiprocessing.active_children())
    futures: list[Future[bytes]] = []
    processes: set[Any] = set()
    try:
        with forking.while_forking():
            futures += [pool.submit(_work_on, at) for at in range(len(items))]
            processes = set(multiprocessing.active_children()) - before
        for future in futures:
            yield forking.raising_warnings(pickle.loads(future.result()))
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
