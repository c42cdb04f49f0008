"""Write a release's fixtures with its own code: `python -m tests.saved.write version_3`."""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import torch

import torchfjm
from tests import saved
from tests.interrupt import InterruptAt
from tests.saved import kinds

KEPT = ("config.yaml", "checkpoint.pt", "model.safetensors", "summary.json")
"""The files of a run that later code reads."""


def write_tables(path, tables):
    content = {name: table.to_dict("split") for name, table in tables.items()}
    path.write_text(json.dumps(content, separators=(",", ":")) + "\n")


def write_run(folder, name, **more):
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        run, options = Path(scratch, folder.name), kinds.KINDS[name][1] | more
        with contextlib.suppress(KeyboardInterrupt):
            torchfjm.fit(kinds.cohort(name), output=run, report=False, **options)
        for path in filter(Path.exists, (run / file for file in KEPT)):
            shutil.copy(path, folder)
        config = folder / "config.yaml"
        config.write_text(config.read_text().replace(scratch, "runs"))


def write_kind(folder, name):
    write_run(folder, name)
    fit, cohort = torchfjm.load(folder), kinds.cohort(name)
    write_tables(folder / "tables.json", kinds.numbers(fit, cohort))
    torch.save(fit.model.state_dict(), folder / "state_dict.pt")
    write_tables(folder / "module.json", kinds.module_numbers(fit.model, cohort))


def write_network(folder, fit, cohort):
    """A neural association is saved only as a `state_dict`."""
    folder.mkdir()
    torch.manual_seed(0)
    model = kinds.with_network(fit.model)
    torch.save(model.state_dict(), folder / "state_dict.pt")
    forecaster = torchfjm.Forecaster(model, fit.schema)
    write_tables(folder / "tables.json", kinds.forecasts(forecaster, cohort))


if __name__ == "__main__":
    root = saved.FOLDER / sys.argv[1]
    with kinds.own_parts():
        for kind in kinds.KINDS:
            write_kind(root / kind, kind)
    for kind, iteration in kinds.STOPPED.items():
        write_run(root / f"stopped_{kind}", kind, trainer={"callbacks": [InterruptAt(iteration)]})
    write_network(root / "network", torchfjm.load(root / "features"), kinds.cohort("features"))
