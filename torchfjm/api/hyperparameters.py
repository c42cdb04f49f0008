"""A run's row in TensorBoard's HParams tab: its keys, and how well it fits."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchfjm.api.selection import Selection
from torchfjm.config import Config
from torchfjm.results.fit import Fit
from torchfjm.results.tables import finite
from torchfjm.training.logs import log_hyperparameters

METRICS = ("log_likelihood", "bic", "held_out_concordance")
USUAL = ("model.kind", "model.shared_rank", "model.specific_rank", "model.association", "fit.seed")
NOT_ALWAYS_NUMBERS: tuple[str, ...] = (
    "model.n_basis",
    "model.smoothing",
    "model.shrinkage",
    "model.serial",
)
NOT_ALWAYS_NUMBERS += ("model.explained_variance", "fit.validation_")


def log_fit(folder: Path, config: Config, fit: Fit) -> None:
    values = fit.to_dict()
    metrics = {name: values.get(name) for name in METRICS}
    log_hyperparameters(folder, _keys(config), config._varied or USUAL, metrics, fit.iterations)


def log_selection(folder: Path, config: Config, selection: Selection) -> None:
    """Each model that was fitted, as a run of its own."""
    names = ("shared_rank", "specific_rank", "association", "families")
    for row in selection.table.dropna(subset="log_likelihood").to_dict("records"):
        searched = {f"model.{name}": row[name] for name in names if name in row}
        metrics = {x: finite(row[x]) if x in row else None for x in METRICS}
        log_hyperparameters(
            folder / run_name(searched), _keys(config) | searched, searched, metrics, 0
        )


def run_name(keys: Mapping[str, Any]) -> str:
    """Such as `shared_rank=1,seed=0`, with nothing that a file system or a shell minds."""
    last = [key.rpartition(".")[2] for key in keys]
    names = [
        short if last.count(short) == 1 else key for key, short in zip(keys, last, strict=True)
    ]
    values = (
        Path(x).name if isinstance(x, str) and Path(x).is_absolute() else x for x in keys.values()
    )
    texts = (re.sub(r"[^\w.+-]+", "_", _text(x)).strip("_")[:40] or "none" for x in values)
    return ",".join(f"{name}={text}" for name, text in zip(names, texts, strict=True))[:200]


def _keys(config: Config) -> dict[str, Any]:
    """A column has one type, so a key that may be either a number or a word is text."""
    values = config.model_dump(mode="json", include={"model", "fit"})
    values["data"] = config.data.model_dump(mode="json", exclude_unset=True)
    values["trainer"] = {
        x: y for x, y in config.trainer.items() if isinstance(y, str | int | float)
    }
    if config.network.class_path:
        values["network"] = config.network.model_dump(mode="json")
    keys = dict(_flat(values)) | config._varied
    return {
        key: x
        if isinstance(x, int | float) and not key.startswith(NOT_ALWAYS_NUMBERS)
        else _text(x)
        for key, x in keys.items()
    }


def _flat(sections: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in sections.items():
        if isinstance(value, dict) and (not prefix or key in ("monte_carlo", "init_args")):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
