"""Forked workers that take a pass's items from one queue, beside the process that made them.

That process works too, so there are never more busy processes than cores. `ProcessPoolExecutor`
needs a core for its own threads at every item, which doubled the time of a short pass.
"""

import multiprocessing
import os
import select
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from multiprocessing.connection import wait
from typing import Any, NamedTuple

import torch

from torchfjm.parallel import forking
from torchfjm.parallel.messages import Mailbox

AHEAD = 2
"""Items a core that may be done before their turn. It bounds the results that are held."""

_copies = 1


class WorkerLostError(Exception):
    """A worker was killed, or its work raised an error."""


class Job(NamedTuple):
    """A pass, in the form that is sent to a worker."""

    owner: int
    make: Callable[..., Callable[[Any], Any]]
    arguments: tuple[Any, ...]
    items: Sequence[Any]
    is_inferring: bool
    is_tracking: bool


def n_copies() -> int:
    """In a worker, how many workers there are. Otherwise 1."""
    return _copies


def _end(worker: Any) -> None:
    worker.kill()
    worker.join()
    with suppress(ValueError):  # if the program's own handler of SIGCHLD collected it first
        worker.close()


class _Queue:
    """Of pairs of integers, in a pipe. Each is so short that it is written and read whole."""

    FORMAT = struct.Struct("qq")

    def __init__(self) -> None:
        self.out, self.into = os.pipe()
        os.set_blocking(self.out, False)

    def put(self, first: int, second: int) -> None:
        os.write(self.into, self.FORMAT.pack(first, second))

    def take(self) -> tuple[int, ...] | None:
        try:
            return self.FORMAT.unpack(os.read(self.out, self.FORMAT.size))
        except BlockingIOError:
            return None

    def close(self) -> None:
        os.close(self.out)
        os.close(self.into)


class Crew:
    """`count` workers, each of which has the `owners` as they are now."""

    def __init__(self, count: int, owners: Mapping[int, Any]) -> None:
        with ExitStack() as undo:

            def opened(resource: Any) -> Any:
                undo.callback(resource.close)
                return resource

            self.waiting, self.done = opened(_Queue()), opened(_Queue())
            """Of (the number of a pass, the index of an item)."""
            self.jobs = [opened(Mailbox()) for _ in range(count)]
            self.results = [opened(Mailbox()) for _ in range(AHEAD * (count + 1))]
            self.number, self.sentinels = 0, []
            for job in self.jobs:
                worker = multiprocessing.get_context("fork").Process(
                    target=self._serve, args=(job, owners), daemon=True
                )
                with forking.while_forking():
                    worker.start()
                    undo.callback(_end, worker)
                self.sentinels.append(worker.sentinel)
            self.close = undo.pop_all().close
            """End the workers. That must follow any pass that was not finished."""

    def map(self, job: Job, own_work: Callable[[], Callable[[Any], Any]]) -> Iterator[Any]:
        """The results in order. `own_work` gives this process the function that the job makes."""
        self.number += 1
        for mailbox in self.jobs:
            mailbox.put(job)
        total, window = len(job.items), len(self.results)
        for index in range(min(window, total)):
            self.waiting.put(self.number, index)
        work, ours, theirs = own_work(), dict[int, Any](), set[int]()
        for turn in range(total):
            while turn not in ours and turn not in theirs:
                if ticket := self.done.take():
                    theirs.add(ticket[1])
                elif ticket := self.waiting.take():
                    ours[ticket[1]] = work(job.items[ticket[1]])
                elif self.done.out not in wait([self.done.out, *self.sentinels]):
                    raise WorkerLostError
            if turn in theirs:
                ours[turn] = forking.raising_warnings(self.results[turn % window].get())
            if turn + window < total:
                self.waiting.put(self.number, turn + window)
            yield ours.pop(turn)

    def _serve(self, mailbox: Mailbox, owners: Mapping[int, Any]) -> None:
        global _copies
        _copies, latest, arrivals = len(self.jobs), 0, select.poll()
        try:
            forking.settle_in()
            arrivals.register(self.waiting.out, select.POLLIN)
            while arrivals.poll():
                if not (ticket := self.waiting.take()):
                    continue
                number, index = ticket
                if number != latest:
                    latest, job, work = number, mailbox.get(), None
                with (
                    torch.inference_mode(job.is_inferring),
                    torch.set_grad_enabled(job.is_tracking),
                ):
                    work = work or job.make(owners[job.owner], *job.arguments)
                    result = forking.noting_warnings(work, job.items[index])
                self.results[index % len(self.results)].put(result)
                self.done.put(number, index)
        finally:
            os._exit(1)  # the parent repeats the work, and so raises any error itself
