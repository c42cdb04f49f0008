"""The families, the features of a curve and the baselines, by the names that a config uses.

A built-in class enters its table when it is defined with a `name`. A user's enters by `register`.
"""

from collections import ChainMap
from importlib import import_module
from typing import Any

OWN_FAMILIES: dict[str, Any] = {}
OWN_FEATURES: dict[str, Any] = {}
FAMILIES: ChainMap[str, Any] = ChainMap({}, OWN_FAMILIES)
FEATURES: ChainMap[str, Any] = ChainMap({}, OWN_FEATURES)
BASELINES: ChainMap[str, Any] = ChainMap({})
HOW_TO_ADD = "A part of your own must first be registered, with torchfjm.nn.register."


def enter(table: ChainMap[str, Any], kind: Any) -> None:
    """Add a class that has just been defined, if it is built in and has a name of its own."""
    if kind.__module__.startswith("torchfjm.") and "name" in vars(kind):
        table[kind.name] = kind


def names_in(table: ChainMap[str, Any]) -> tuple[str, ...]:
    """The built-in names and then the user's. This loads torch, so call it only when needed."""
    import_module("torchfjm.nn")
    return tuple(name for part in table.maps for name in part)
