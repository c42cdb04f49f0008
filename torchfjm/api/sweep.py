"""A grid of runs, side by side, each in a folder of its own."""

import copy
import json
import sys
import warnings
from collections import Counter
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from tqdm import tqdm

from torchfjm.api import run_folder
from torchfjm.api.comparison import why_incomparable
from torchfjm.api.fitting import require_one_process
from torchfjm.api.hyperparameters import run_name
from torchfjm.api.workflows import run_fit
from torchfjm.code import import_modules
from torchfjm.config import Config, read_layers, set_key
from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.writing import write_csv
from torchfjm.errors import ExclusionWarning, FitWarning, InputError
from torchfjm.parallel import in_processes
from torchfjm.results.loading import load
from torchfjm.storage import exists
from torchfjm.training import slurm

TABLE = "sweep.csv"
MEASURES = ("converged", "log_likelihood", "df", "aic", "bic", "held_out_concordance")


class Cell(NamedTuple):
    keys: dict[str, Any]
    folder: Path
    config: Config | InputError


def run_sweep(config: Config, resume: bool, overwrite: bool) -> pd.DataFrame:
    """A row for each run, with its keys, its criteria and any `error`. It is saved too."""
    assert config.output is not None
    require_one_process(config.trainer, "Each run of a sweep")
    cells = _cells(config)
    if not (valid := [x.config for x in cells if isinstance(x.config, Config)]):
        raise InputError(f"No run of the sweep is valid. The first: {cells[0].config}")
    if run_folder.run_in(config.output).present:
        raise InputError(f"{config.output} holds a single run. Give the sweep another --output.")
    for cell in () if slurm.was_requeued() else cells:
        run_folder.check_free(cell.folder, False, resume or overwrite)
    if resume and overwrite:
        run_folder.check_free(config.output, resume, overwrite)
    # Data that every run shares are read once, and a fault in them stops the sweep.
    is_shared = len({x.data.model_dump_json() for x in valid}) == 1
    shared, places = _read(valid[0]) if is_shared else None, list(sys.path)

    def work(cell: Cell) -> dict[str, Any]:
        try:
            if isinstance(cell.config, InputError):
                raise cell.config
            import_modules(cell.config.modules, places)
            return _run(cell.config, shared or _read(cell.config), resume, overwrite)
        except InputError as error:
            return {"error": str(error)}
        except Exception as error:  # a user's own code may raise anything
            return {"error": f"{type(error).__name__}: {error}"}

    found = in_processes(work, cells, shared.n_subjects if shared else 0)
    hidden = None if config.trainer.get("enable_progress_bar", True) else True
    rows = list(tqdm(found, "Runs", len(cells), leave=False, disable=hidden))
    table = pd.DataFrame([x.keys | {"error": ""} | y for x, y in zip(cells, rows, strict=True)])
    table.index = pd.Index([cell.folder.name for cell in cells], name="run")
    table = table.assign(error=table.pop("error"))
    write_csv(table, config.output / TABLE)
    _warn_if_incomparable([config.output / x for x in table.index[table.error == ""]])
    return table


def _cells(config: Config) -> list[Cell]:
    assert config.output is not None
    base = config.model_dump(mode="json", exclude_unset=True, exclude={"sweep"})
    if "fit.seed" in config.sweep and config.fit.validation_seed is None:
        set_key(base, "fit.validation_seed", config.fit.seed)  # so that all hold out the same
    cells, seen = [], Counter[str]()
    for choice in product(*config.sweep.values()):
        keys, values = dict(zip(config.sweep, choice, strict=True)), copy.deepcopy(base)
        seen[(name := run_name(keys)).lower()] += 1
        folder = config.output / (name + f"_{seen[name.lower()]}" * (seen[name.lower()] > 1))
        try:
            for key, value in keys.items():
                set_key(values, key, copy.deepcopy(value))
            (own := Config.parse(values | {"output": folder}))._varied = keys
            cells.append(Cell(keys, folder, own))
        except InputError as error:
            cells.append(Cell(keys, folder, error))
    return cells


def _run(config: Config, cohort: Cohort, resume: bool, overwrite: bool) -> dict[str, Any]:
    assert config.output is not None
    if not (resume and _is_finished(config.output, config, cohort)):
        run_fit(cohort, config, resume, overwrite, shows_progress=False)
    summary = json.loads((config.output / "summary.json").read_text("utf-8"))
    return {name: summary[name] for name in MEASURES if name in summary}


def _is_finished(folder: Path, config: Config, cohort: Cohort) -> bool:
    """With these very keys and data. Any other run is resumed, or else refuses to be."""
    if not exists(folder / "summary.json") or run_folder.latest(folder) != folder:
        return False
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=FitWarning):
        saved = Config.parse(read_layers([folder / run_folder.CONFIG], {}))
        if not config.network.class_path:
            run_folder.training_cohort(load(folder), cohort)
        kept = {"data", "model", "fit", "network", "trainer"}
        return saved.model_dump_json(include=kept) == config.model_dump_json(include=kept)
    return False


def _read(config: Config) -> Cohort:
    with warnings.catch_warnings(action="ignore", category=ExclusionWarning):
        return Cohort.from_options(config.data)


def _warn_if_incomparable(folders: list[Path]) -> None:
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fits = list(map(load, folders))
    for problem in filter(None, (why_incomparable([fits[0], x]) for x in fits[1:])):
        message = f"Do not rank these runs by their log likelihood, AIC or BIC. {problem}"
        warnings.warn(message, FitWarning, stacklevel=2)
        return
