"""Processes that stay through a fit, and share each of its passes over the subjects.

A pass is thousands of short operations. Threads hand over Python's interpreter lock at each, and
two of them can be slower than one. Forking costs about a twentieth of a second, so a fit forks
only once its passes have taken that long. The numbers are the same whoever computes them.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import torch

from torchfjm.parallel.cores import Sharing, own
from torchfjm.parallel.crew import Crew, Job, WorkerLostError
from torchfjm.parallel.forking import can_fork
from torchfjm.parallel.threads import in_threads

Item = TypeVar("Item")
Result = TypeVar("Result")
SECONDS_BEFORE_FORKING = 0.05


def in_workers(
    owner: Any,
    make: Callable[..., Callable[[Item], Result]],
    arguments: tuple[Any, ...],
    items: Sequence[Item],
) -> Iterator[Result]:
    """As `map(make(owner, *arguments), items)`, and side by side inside `sharing_cores`.

    A worker has `owner` as it was at some earlier call, so all that changes must be among the
    `arguments`. Everything but `owner` must pickle. Where forking is not safe, threads stand in.
    """
    if not ((sharing := own.sharing) and sharing.pool and len(items) > 1):
        return map(make(owner, *arguments), items)
    if sharing.workers is None:
        sharing.workers = _Workers(sharing)
    modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
    return sharing.workers.map(owner, Job(id(owner), make, arguments, items, *modes))


def dismiss_workers() -> None:
    """End any that this thread has. A later pass makes new ones."""
    if own.sharing and own.sharing.workers:
        own.sharing.workers.dismiss()


class _Workers:
    """Those of one `sharing_cores`."""

    crew: Crew | None = None

    def __init__(self, sharing: Sharing) -> None:
        self.count, self.unshared = sharing.at_once - 1, 0.0
        self.owners, self.inherited = (WeakValueDictionary[int, Any]() for _ in range(2))
        """By id: all that have had a pass, and those that the present crew has."""
        self.may_fork = hasattr(os, "memfd_create") and not (
            torch.distributed.is_available() and torch.distributed.is_initialized()
        )
        sharing.undo.callback(self.dismiss)

    def dismiss(self) -> None:
        crew, self.crew, self.unshared = self.crew, None, 0.0
        self.inherited.clear()
        if crew:
            crew.close()

    def map(self, owner: Any, job: Job) -> Iterator[Any]:
        self.owners[job.owner], items, done = owner, job.items, 0
        work = cache(partial(job.make, owner, *job.arguments))
        while self.may_fork and done < len(items):
            if job.owner in self.inherited:
                for result in self._share(job._replace(items=items[done:]), work):
                    done += 1
                    yield result
            elif not can_fork():
                break
            elif self.unshared >= SECONDS_BEFORE_FORKING:
                self._fork()
            else:
                start, result = time.perf_counter(), work()(items[done])
                self.unshared, done = self.unshared + time.perf_counter() - start, done + 1
                yield result
        yield from in_threads(work(), items[done:])

    def _fork(self) -> None:
        self.dismiss()
        try:
            self.crew = Crew(self.count, self.owners)
        except OSError as error:
            self._give_up(error)
        else:
            self.inherited.update(self.owners)

    def _share(self, job: Job, work: Callable[[], Any]) -> Iterator[Any]:
        """As many of the results as the crew lasts for."""
        assert self.crew
        left = len(job.items)
        try:
            for result in self.crew.map(job, work):
                left -= 1
                yield result
        except (OSError, WorkerLostError) as error:
            self._give_up(error)
        finally:
            if left:
                self.dismiss()

    def _give_up(self, error: Exception) -> None:
        """After a lost worker, or a lack of memory or of processes. Threads then do the work."""
        if isinstance(error, OSError) and error.errno is None:  # such as a user's own time limit
            raise error
        self.may_fork = False
