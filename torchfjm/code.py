"""The code that a config names, which is run only if it is Lightning's, ours, or allowed."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any

from torchfjm.errors import InputError, suggest

LIGHTNING = "pytorch_lightning"
TRUSTED = (LIGHTNING, "lightning_fabric", "torchfjm")
BASES = {"Callback", "Logger", "Profiler", "Strategy", "Accelerator", "Module"}
BASES |= {"Precision", "CheckpointIO", "ClusterEnvironment"}
"""A trusted class must derive from one of these. Others, as LightningCLI, can run any code."""


def admit_code(values: Mapping[str, Any], folders: Sequence[Path], is_allowed: bool) -> None:
    """Refuse a config's own code, or else import its modules, looking first in `folders`."""
    modules = values.get("modules") or []
    modules = modules if isinstance(modules, list) else [modules]
    foreign = [*modules, *(x for x in _class_paths(values) if not _is_trusted(x))]
    if foreign and not is_allowed:
        raise InputError(
            f"The config names {foreign[0]!s:.80}, which is code from outside Lightning and "
            "torchfjm. If you trust it, give --allow-code."
        )
    if foreign:
        places = [str(Path(x).resolve()) for x in (*folders, Path())]
        import_modules(modules, places)


def import_modules(names: Sequence[Any], places: Sequence[str]) -> None:
    sys.path[:0] = [x for x in dict.fromkeys(places) if x not in sys.path]
    invalidate_caches()
    for name in names:
        _import(str(name))


def instantiate(value: Any) -> Any:
    """With a new object in place of each mapping of a `class_path` and any `init_args`."""
    if type(value) is list:
        return list(map(instantiate, value))
    if type(value) is not dict:
        return value
    if "class_path" not in value:
        return {key: instantiate(x) for key, x in value.items()}
    for key in value.keys() - {"class_path", "init_args"}:
        raise InputError(f"Beside class_path, {key!r} is unknown. Put it under init_args.")
    return construct(_find(_full(value["class_path"])), value.get("init_args") or {})


def construct(kind: Any, init_args: Any) -> Any:
    arguments = instantiate(init_args)
    try:
        return kind(*arguments) if isinstance(arguments, list) else kind(**arguments)
    except Exception as error:  # a constructor may raise anything
        raise InputError(
            f"{kind.__name__} could not be made: {error!s:.300}. Correct its init_args."
        ) from error


def names_code(value: Any) -> bool:
    return any(True for _ in _class_paths(value))


def _class_paths(value: Any) -> Iterator[str]:
    """Those of a sweep too, whose key may end in the word."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if str(key).rpartition(".")[2] == "class_path" and inner is not None:
                yield from map(_full, inner if isinstance(inner, list) else [inner])
            else:
                yield from _class_paths(inner)
    for inner in value if isinstance(value, list) else ():
        yield from _class_paths(inner)


def _full(path: object) -> str:
    """As in LightningCLI, a bare name is one of Lightning's."""
    if "." not in (text := str(path)):
        return f"{LIGHTNING}.{'loggers' if text.endswith('Logger') else 'callbacks'}.{text}"
    rest = text.removeprefix("lightning.pytorch.")
    return text if rest == text else f"{LIGHTNING}.{rest}"


def _is_trusted(path: str) -> bool:
    return path.partition(".")[0] in TRUSTED and "._" not in path


def _find(path: str) -> Any:
    name, _, last = path.rpartition(".")
    if not callable(kind := getattr(module := _import(name), last, None)):
        classes = [key for key, x in vars(module).items() if isinstance(x, type)]
        raise InputError(f"{name} has no class {last!r}. {suggest(last, classes)}")
    if _is_trusted(path) and not (
        isinstance(kind, type)
        and _is_trusted(kind.__module__)
        and BASES & {x.__name__ for x in kind.__mro__}
    ):
        raise InputError(f"{path} is no callback, logger, plugin or module. Name one of those.")
    return kind


def _import(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot import {name!r}: {error}. Put it beside the config, or install it."
        ) from error
