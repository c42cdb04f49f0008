"""Finding and opening the saved runs that a command names."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torchfjm.code import admit_code
from torchfjm.config import read_layers
from torchfjm.errors import InputError
from torchfjm.options import NetworkOptions

if TYPE_CHECKING:
    from torchfjm.results.fit import Fit

MODEL, CONFIG = "model.safetensors", "config.yaml"


def open_run(run: Path, allow_code: bool) -> "Fit":
    """If that is allowed, after importing the modules and the network that its config names."""
    from torchfjm.results.loading import load

    config, network = (run.parent if run.is_file() else run) / CONFIG, None
    if allow_code and config.is_file():
        admit_code(values := read_layers([config], {}), [config.parent], True)
        if (options := NetworkOptions.parse(values.get("network", {}), "network")).class_path:
            from torchfjm.api.network_run import make_network

            network = make_network(options)
    return load(run, network)


def open_fit(run: Path, allow_code: bool) -> "Fit":
    if not hasattr(model := open_run(run, allow_code), "record"):
        raise InputError(
            f"{run} holds a model that was trained by gradient, which has no standard errors or "
            "criteria. Give the run of a fit."
        )
    return model


def named_runs(given: Sequence[Path]) -> dict[str, Path]:
    """A sweep stands for its runs. Any table that a shell's * finds is passed over."""
    runs: list[Path] = []
    for path in (x for x in given if x.suffix != ".csv" or len(given) == 1):
        inner = [] if (path / MODEL).exists() else sorted(x.parent for x in path.glob(f"*/{MODEL}"))
        runs += inner or [path.parent if path.name == MODEL else path]
    if not (places := list(dict.fromkeys(x.resolve() for x in runs))):
        raise InputError("Those are tables. Give the folders of the runs.")
    top = os.path.commonpath([x.parent for x in places])
    return {os.path.relpath(x, top): x for x in places}
