"""Copies of this process, made by forking, so that they have its data without being sent them."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import AbstractContextManager
from typing import Any

import torch

from torchfjm.parallel.cores import own

Noted = tuple[Any, list[Any]]
"""A result, and the warnings on the way to it."""


def can_fork() -> bool:
    """Not where a GPU's driver or another of the user's threads may hold a lock.

    It first waits for our own threads to be idle.
    """
    while own.sharing and own.sharing.aside:
        wait([own.sharing.aside.pop()])
    others = [
        x for x in threading.enumerate() if not x.daemon and not x.name.startswith("torchfjm")
    ]
    alone = others == [threading.current_thread()] and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and alone and not torch.cuda.is_available()


def despite_idle_threads() -> AbstractContextManager[Any]:
    """Python warns of a fork beside any thread, but ours are idle then."""
    return warnings.catch_warnings(action="ignore", category=DeprecationWarning)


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
    vars(own).clear()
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
