"""The settings that a fit shares with the rest of its process, and with fits in other threads.

Lightning, matplotlib, `warnings` and torch's generator each change something process-wide, and
then put back what they found. If two threads interleave, what one of them found was the other's
change. So calls take turns, except during EM and its standard errors, which are most of the time.
"""

import logging
import os
import re
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_only

LIGHTNING = ("pytorch_lightning", "lightning_fabric")
VARIABLES = ("CUBLAS_WORKSPACE_CONFIG", "CUDA_DEVICE_ORDER")
"""What Lightning puts in the environment during a fit in one process."""


class _Turn(threading.local):
    lock = threading.Lock()
    held = False


class _Calls:
    """The calls under way in all threads. Only the thread whose turn it is touches this."""

    count = 0
    undo = ExitStack()


_turn = _Turn()


@contextmanager
def taking_turns() -> Iterator[None]:
    """Run while no other fit changes process-wide settings, and with Lightning quiet.

    The first call to arrive changes Lightning's settings, and the last to leave puts them back.
    """
    with _holding_turn(True):
        _Calls.count += 1
        try:
            if _Calls.count == 1:
                _borrow_settings(_Calls.undo)
            yield
        finally:
            _Calls.count -= 1
            if not _Calls.count:
                _Calls.undo.close()


@contextmanager
def side_by_side() -> Iterator[None]:
    """Let other fits run meanwhile."""
    with taking_turns(), _holding_turn(False):
        yield


@contextmanager
def keeping_handlers(*numbers: int) -> Iterator[None]:
    """Put back the handlers of these signals, which only the main thread can have changed."""
    with ExitStack() as undo:
        for number in numbers if in_main_thread() else ():
            if (handler := signal.getsignal(number)) is not None:
                undo.callback(signal.signal, number, handler)
        yield


def in_main_thread() -> bool:
    """Whether this is the thread that handles signals."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _holding_turn(wanted: bool) -> Iterator[None]:
    before = _turn.held
    try:
        _hold_turn(wanted)
        yield
    finally:
        _hold_turn(before)


def _hold_turn(wanted: bool) -> None:
    if wanted and not _turn.held:
        _turn.held = _turn.lock.acquire()
    elif _turn.held and not wanted:
        _turn.held = False
        _turn.lock.release()


def _start_afresh() -> None:
    """A forked child has none of the other threads, so none of them can give the turn back."""
    _Turn.lock = threading.Lock()
    if _turn.held:
        _Turn.lock.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def _borrow_settings(undo: ExitStack) -> None:
    # Device lines, tips, and advice about optimizers and loaders do not apply to EM.
    for logger in map(logging.getLogger, LIGHTNING):
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
    # One filter in and out. `catch_warnings` would also drop those that other threads add.
    ignore = ("ignore", None, Warning, re.compile("|".join(LIGHTNING)), 0)
    filters: Any = warnings.filters
    filters.insert(0, ignore)
    undo.callback(_remove_filter, ignore, filters)

    # Lightning read a rank from the launcher's variables on import, and logs only at rank 0.
    gate: Any = rank_zero_only
    undo.callback(setattr, gate, "rank", gate.rank)
    gate.rank = 0

    for name in VARIABLES:
        undo.callback(_set_variable, name, os.environ.get(name))
    undo.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
    undo.callback(_set_determinism, torch.get_deterministic_debug_mode())


def _remove_filter(entry: Any, original: Any) -> None:
    current: Any = warnings.filters  # another thread may have swapped in a copy
    for filters in (original, current):
        filters[:] = [other for other in filters if other is not entry]


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _set_determinism(mode: int) -> None:
    if mode != torch.get_deterministic_debug_mode():
        torch.set_deterministic_debug_mode(mode)
