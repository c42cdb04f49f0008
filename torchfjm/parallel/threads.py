"""Threads, for work in long operations, which do not hold Python's interpreter lock."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from itertools import chain, islice
from typing import TypeVar

import torch

from torchfjm.parallel.cores import own

Item = TypeVar("Item")
Result = TypeVar("Result")
LEAST_SECONDS = 0.006
"""Shorter work is mostly Python's own, and threads would lose more in passing the lock."""


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], *, is_compiled: bool = False
) -> Iterator[Result]:
    """As `map`, and side by side inside `sharing_cores`. Only a few results are held at once.

    Work that `is_compiled` does not hold the interpreter lock, so it gains however short it is.
    """
    items, sharing = iter(items), own.sharing
    first = list(islice(items, 2)) if sharing and sharing.pool else []
    if not (sharing and sharing.pool) or len(first) < 2:
        yield from map(work, chain(first, items))
        return
    seconds, kind, spent = sharing.seconds, getattr(work, "__code__", None), list[float]()

    @_as_here
    def timed(item: Item) -> Result:
        start, result = time.thread_time(), work(item)
        spent.append(time.thread_time() - start)
        return result

    waiting: deque[Future[Result]] = deque()
    is_short = not is_compiled and seconds.get(kind, LEAST_SECONDS) < LEAST_SECONDS
    for item in chain(first, items):
        if is_short:
            yield timed(item)
            continue
        waiting.append(sharing.pool.submit(timed, item))
        if len(waiting) > sharing.at_once + 1:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
    seconds[kind] = sum(spent) / len(spent)


def _as_here(work: Callable[..., Result]) -> Callable[..., Result]:
    """For another thread, with this one's modes of autograd."""
    inferring, tracking = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def there(*arguments: object) -> Result:
        with torch.inference_mode(inferring), torch.set_grad_enabled(tracking):
            return work(*arguments)

    return there
