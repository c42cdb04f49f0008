"""The families, the features of a curve and the baselines, by the names that a config uses.

A built-in class enters its table when it is defined with a `name`. A user's enters by `register`.
"""

from collections import ChainMap
from importlib import import_module
from typing import Any

OWN_FAMILIES: dict[str, Any] = {}
OWN_FEATURES: dict[str, Any] = {}
FAMILIES: ChainMap[str, Any] = ChainMap({}, OWN_FAMILIES, {})
FEATURES: ChainMap[str, Any] = ChainMap({}, OWN_FEATURES)
BASELINES: ChainMap[str, Any] = ChainMap({})
FIRST_FAMILIES = ("gaussian", "student", "bernoulli", "ordinal", "poisson", "negative_binomial")
"""Users may have registered any other name before it was built in, so theirs come first."""
BUILT_IN = "torchfjm."
"""Before the name of a later family, this asks for the built-in one whatever is registered."""
HOW_TO_ADD = "A part of your own must first be registered, with torchfjm.nn.register."


def enter(table: ChainMap[str, Any], kind: Any) -> None:
    """Add a class that has just been defined, if it is built in and has a name of its own."""
    if kind.__module__.startswith("torchfjm.") and "name" in vars(kind):
        if table is FAMILIES and kind.name not in FIRST_FAMILIES:
            table.maps[-1].update(dict.fromkeys([kind.name, BUILT_IN + kind.name], kind))
        else:
            table[kind.name] = kind


def names_in(table: ChainMap[str, Any]) -> tuple[str, ...]:
    """The built-in names and then the user's. This loads torch, so call it only when needed."""
    import_module("torchfjm.nn")
    return tuple({x: 0 for part in table.maps for x in part if not x.startswith(BUILT_IN)})
