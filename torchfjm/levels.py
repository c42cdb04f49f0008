"""The coverage of an interval, which every function calls `level`."""

from numbers import Real
from statistics import NormalDist
from typing import Any, TypeVar

from torchfjm.errors import InputError

Table = TypeVar("Table", bound=Any)


def tail(level: float) -> float:
    """The chance that lies beyond each limit."""
    if not isinstance(level, Real) or not 0.5 <= level <= 0.999:
        raise InputError(f"level is {level!r}. Give a coverage from 0.5 to 0.999, such as 0.95.")
    return (1 - level) / 2


def deviate(level: float) -> float:
    """How many standard errors each limit lies from a normal estimate."""
    return -NormalDist().inv_cdf(tail(level))


def at_level(table: Table, level: float) -> Table:
    """The frame, knowing the coverage of its intervals, which `to_latex` puts in their heading."""
    table.attrs["level"] = level
    return table
