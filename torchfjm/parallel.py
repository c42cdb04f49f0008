"""Using several cores, without ever making one wait for another in the middle of an operation.

Torch splits each operation among its threads and waits for them all, so on a busy machine every
small operation waits for the scheduler. Here each thread gets whole chunks instead, and each
process whole fits. Results come back in order, so their sum does not depend on the number of cores.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 8
"""Beyond this they would mostly wait for Python's interpreter lock."""
LEAST_SECONDS = 0.006
"""Shorter work is mostly Python's own, and threads would lose more in passing the lock."""
MOST_FORKED_SUBJECTS = 20_000
"""A larger fit keeps the cores busy by itself, and several at once would need much memory."""


class _Own(threading.local):
    cores = 0
    """That this thread may use for chunks, inside `sharing_cores`."""
    pool: ThreadPoolExecutor | None = None
    seconds: dict[object, float]
    """What an item of each kind of work took last."""


_own, _setting_threads = _Own(), threading.Lock()
_work: Any = None
"""In a forked process: the function and the items that it inherited."""


def allowed_cores() -> int:
    """The least of torch's threads, the cores that the process may run on, and any CPU quota."""
    limits = [_own.cores or torch.get_num_threads()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(-(-quota // period))
    return min(limits)


def is_sharing_cores() -> bool:
    return bool(_own.cores)


@contextmanager
def sharing_cores(wanted: bool = True) -> Iterator[None]:
    """Inside, each operation takes one thread, and `in_threads` has the cores."""
    if _own.cores or not wanted:
        yield
        return
    cores, before = allowed_cores(), torch.get_num_threads()
    with ExitStack() as undo:
        undo.callback(vars(_own).clear)
        if before > 1:
            undo.callback(_set_own_threads, before)
            _set_own_threads(1)
        if cores > 1:
            _own.pool = ThreadPoolExecutor(
                min(cores, MOST_THREADS), "torchfjm", _set_own_threads, (1,)
            )
            undo.callback(_own.pool.shutdown, cancel_futures=True)
        _own.cores, _own.seconds = cores, {}
        yield


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], *, is_compiled: bool = False
) -> Iterator[Result]:
    """As `map`, and side by side inside `sharing_cores`. Only a few results are held at once.

    Work that `is_compiled` does not hold the interpreter lock, so it gains however short it is.
    """
    items = iter(items)
    first = list(islice(items, 2)) if (pool := _own.pool) else []
    if pool is None or len(first) < 2:
        yield from map(work, chain(first, items))
        return
    inferring, tracking = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
    seconds, kind, spent = _own.seconds, getattr(work, "__code__", None), list[float]()

    def as_here(item: Item) -> Result:
        with torch.inference_mode(inferring), torch.set_grad_enabled(tracking):
            start, result = time.thread_time(), work(item)
        spent.append(time.thread_time() - start)
        return result

    waiting: deque[Future[Result]] = deque()
    is_short = not is_compiled and seconds.get(kind, LEAST_SECONDS) < LEAST_SECONDS
    for item in chain(first, items):
        if is_short:
            yield as_here(item)
            continue
        waiting.append(pool.submit(as_here, item))
        if len(waiting) > min(_own.cores, MOST_THREADS) + 1:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
    seconds[kind] = sum(spent) / len(spent)


def even_size(total: int, most: int) -> int:
    """The size, up to `most`, of an even number of equal runs. One run if all fit in it."""
    return most if total <= most else -(-total // (2 * -(-total // (2 * most))))


def in_processes(
    work: Callable[[Item], Result], items: Sequence[Item], n_subjects: int = 0
) -> Iterator[Result]:
    """As `map`, in forked processes where that is safe. Their warnings are raised here.

    It is for whole fits of `n_subjects`, which Python's interpreter lock would make threads take
    in turn. What `work` changes stays in its process, and what it returns must pickle.
    """
    count = min(allowed_cores(), len(items))
    if count < 2 or n_subjects > MOST_FORKED_SUBJECTS or not _can_fork():
        yield from map(work, items)
        return
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(count, context, _start_process, ((work, items),))
    before = set(multiprocessing.active_children())
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of idle threads
        futures = [pool.submit(_work_on, at) for at in range(len(items))]
    processes = set(multiprocessing.active_children()) - before
    try:
        for future in futures:
            result, raised = pickle.loads(future.result())
            for message in raised:
                warnings.warn(message, stacklevel=2)
            yield result
    except BrokenProcessPool:
        raise MemoryError("A process was killed. Set OMP_NUM_THREADS=1 to run in one.") from None
    finally:
        for process in processes if not all(x.done() for x in futures) else ():
            process.kill()
        pool.shutdown(cancel_futures=True)


def _can_fork() -> bool:
    """Not where a GPU's driver or another of the user's threads may hold a lock."""
    others = [
        x for x in threading.enumerate() if not x.daemon and not x.name.startswith("torchfjm")
    ]
    alone = others == [threading.current_thread()] and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and alone and not torch.cuda.is_available()


def _start_process(work: Any) -> None:
    global _work
    _work = work
    vars(_own).clear()
    torch.set_num_threads(1)
    for number in (signal.SIGINT, signal.SIGUSR1):  # the parent answers these
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work_on(at: int) -> bytes:
    """Pickled here, since multiprocessing would pass each tensor as a file in shared memory."""
    work, items = _work
    with warnings.catch_warnings(record=True) as raised:  # the parent's filters still hold
        result = work(items[at])
    return pickle.dumps((result, [x.message for x in raised or ()]))


def _set_own_threads(count: int) -> None:
    """Torch keeps a count for each thread, but also starts new threads at the last one set."""
    with _setting_threads:
        torch.get_num_threads()  # its first call in a thread would undo what is set here
        usual = _in_new_thread(torch.get_num_threads)
        torch.set_num_threads(count)
        _in_new_thread(lambda: torch.set_num_threads(usual))


def _in_new_thread(work: Callable[[], Any]) -> Any:
    results = []
    thread = threading.Thread(target=lambda: results.append(work()))
    thread.start()
    thread.join()
    return results[0]
