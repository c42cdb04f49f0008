"""Copies of this process, made by forking, so that they have its data without being sent them."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from typing import Any

import torch

from torchfjm.parallel.cores import own

HARMLESS = ("tqdm", "tensorboard", "ipykernel", "IPython")
"""The packages whose daemon threads hold no lock that a fork needs. One inside BLAS would."""
Noted = tuple[Any, list[Any]]
"""A result, and the warnings on the way to it."""


def can_fork() -> bool:
    """Not where a GPU's driver or another of the user's threads may hold a lock.

    It first waits for our own threads to be idle. A program that ignores SIGCHLD cannot wait for
    a child. A handler, such as a DataLoader leaves, does no harm.
    """
    while own.sharing and own.sharing.aside:
        wait([own.sharing.aside.pop()])
    if sys.platform != "linux" or signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN:
        return False
    others = [x for x in threading.enumerate() if not _is_harmless(x)]
    alone = others == [threading.current_thread()] and not multiprocessing.current_process().daemon
    return alone and not torch.cuda.is_available()


def _is_harmless(thread: threading.Thread) -> bool:
    code = getattr(thread, "_target", None) or type(thread)
    package = str(getattr(code, "__module__", "")).partition(".")[0]
    return thread.name.startswith("torchfjm") or (thread.daemon and package in HARMLESS)


@contextmanager
def while_forking() -> Iterator[None]:
    """Ctrl-C waits until the end, since it would be lost, or leave a child that nobody ends."""
    interrupts, before = [], signal.getsignal(signal.SIGINT)
    if defers := callable(before) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        # Python warns of a fork beside any thread, but ours are idle.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            yield
    finally:
        if defers:
            signal.signal(signal.SIGINT, before)
        if interrupts:
            signal.raise_signal(signal.SIGINT)


def noting_warnings(work: Callable[[Any], Any], item: Any) -> Noted:
    with warnings.catch_warnings(record=True) as raised:  # the parent's filters still hold
        result = work(item)
    return result, [x.message for x in raised or ()]


def raising_warnings(noted: Noted) -> Any:
    for message in noted[1]:
        warnings.warn(message, stacklevel=3)
    return noted[0]


def settle_in() -> None:
    """The first act of a fork."""
    gc.freeze()  # a search of the parent's objects would copy every page that holds one
    for number in (signal.SIGINT, signal.SIGUSR1):  # the parent answers these
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
