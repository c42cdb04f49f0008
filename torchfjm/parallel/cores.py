"""How many cores a job may use, and the scope in which it shares them out itself."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

MOST_AT_ONCE = 8
"""Of the threads of one job. Beyond this they would mostly wait for its other steps."""


@dataclass
class Sharing:
    """What one thread has, inside `sharing_cores`."""

    cores: int
    pool: ThreadPoolExecutor | None = None
    """None on one core."""
    seconds: dict[object, float] = field(default_factory=dict)
    """What an item of each kind of work took last."""

    @property
    def at_once(self) -> int:
        return min(self.cores, MOST_AT_ONCE)


class _Own(threading.local):
    sharing: Sharing | None = None


own, _setting_threads = _Own(), threading.Lock()


def allowed_cores() -> int:
    """The least of torch's threads, the cores that the process may run on, and any CPU quota."""
    limits = [own.sharing.cores if own.sharing else torch.get_num_threads()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(-(-quota // period))
    return min(limits)


def is_sharing_cores() -> bool:
    return own.sharing is not None


@contextmanager
def sharing_cores(wanted: bool = True) -> Iterator[None]:
    """Inside, each operation takes one thread, and `in_threads` has the cores."""
    if own.sharing or not wanted:
        yield
        return
    with ExitStack() as undo:
        sharing, before = Sharing(allowed_cores()), torch.get_num_threads()
        undo.callback(vars(own).clear)
        if before > 1:
            undo.callback(_set_own_threads, before)
            _set_own_threads(1)
        if sharing.cores > 1:
            sharing.pool = ThreadPoolExecutor(sharing.at_once, "torchfjm", _set_own_threads, (1,))
            undo.callback(sharing.pool.shutdown, cancel_futures=True)
        own.sharing = sharing
        yield


def even_size(total: int, most: int) -> int:
    """The size, up to `most`, of an even number of equal runs. One run if all fit in it."""
    return most if total <= most else -(-total // (2 * -(-total // (2 * most))))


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


def _keep_to_one_thread() -> None:
    """GNU OpenMP would wait for ever, in a forked child, for threads that were not copied."""
    global _setting_threads
    _setting_threads = threading.Lock()
    vars(own).clear()
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_keep_to_one_thread)
