"""What the studies share: a config with a quick setting, and replicates that can be resumed."""

import argparse
import hashlib
import json
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

from torchfjm.config import read_yaml
from torchfjm.storage import write_text

SEEDS_APART = 10_000
Replicate = Callable[[dict[str, Any], int], dict[str, Any]]
"""From a setting and a seed to plain values."""


@dataclass(frozen=True)
class Study:
    name: str
    settings: dict[str, Any]
    output: Path
    workers: int
    seed: int = 0
    """Each gives other replicates."""

    @classmethod
    def from_command_line(cls, description: str | None, argv: Sequence[str] | None) -> "Study":
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("config", type=Path)
        parser.add_argument("--quick", action="store_true", help="use the config's quick section")
        parser.add_argument("--output", type=Path, help="default: runs/studies/<config's name>")
        parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
        parser.add_argument("--cohort", type=Path, nargs="+", help="configs of other data")
        parser.add_argument("--seed", type=int, default=0, help="for other replicates; default: 0")
        arguments = parser.parse_args(argv)
        settings = read_yaml(arguments.config)
        quick = settings.pop("quick", {})
        name = arguments.config.stem
        output = arguments.output or Path(
            "runs/studies",
            name + "_quick" * arguments.quick + f"_seed_{arguments.seed}" * bool(arguments.seed),
        )
        settings |= quick if arguments.quick else {}
        if arguments.cohort:
            settings["cohorts"] = list(map(str, arguments.cohort))
        return cls(name, settings, output, arguments.workers, arguments.seed)

    def replicates(self, work: Replicate, setting: dict[str, Any]) -> list[dict[str, Any]]:
        """One result a seed. Each is saved under its setting, so a stopped study carries on."""
        key = hashlib.sha256(json.dumps([work.__name__, setting], sort_keys=True).encode())
        folder = self.output / "replicates" / key.hexdigest()[:12]
        seeds = range(first := SEEDS_APART * self.seed, first + self.settings["replicates"])
        paths = [folder / f"{seed}.json" for seed in seeds]
        waiting = [path for path in paths if not path.exists()]
        task = partial(_run, work, setting)
        if self.workers > 1 and waiting:
            context = multiprocessing.get_context("spawn")
            with ProcessPoolExecutor(self.workers, context) as pool:
                list(tqdm(pool.map(task, waiting), total=len(waiting), disable=None))
        else:
            list(tqdm(map(task, waiting), total=len(waiting), disable=None))
        return [json.loads(path.read_text()) for path in paths]

    def report(self, title: str, table: pd.DataFrame) -> None:
        """Print a table, and save it as CSV."""
        print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}")
        write_text(self.output / f"{self.name}_{title}.csv", table.to_csv(float_format="%.6g"))


def _run(work: Replicate, setting: dict[str, Any], path: Path) -> None:
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # each result records whether its fits converged
        write_text(path, json.dumps(work(setting, int(path.stem))))
