"""Write a release's fixtures, with that release's code: `python -m tests.saved.write version_2`."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import torch

import torchfjm
from tests import saved
from tests.interrupt import InterruptAt
from torchfjm.cli import main


def write_tables(path, tables):
    content = {name: table.to_dict("split") for name, table in tables.items()}
    path.write_text(json.dumps(content, separators=(",", ":")) + "\n")


def write_models(folder):
    for name, (_, options) in saved.MODELS.items():
        cohort = saved.cohort(name)
        torchfjm.fit(cohort, **options).save(folder / name)
        fit = torchfjm.load(folder / name)
        write_tables(folder / name / "tables.json", saved.numbers(fit))
        (folder / name / "summary.json").write_text(json.dumps(fit.to_dict()) + "\n")
        if name in saved.STATE_DICTS:
            torch.save(fit.model.state_dict(), folder / name / "state_dict.pt")
            write_tables(folder / name / "module.json", saved.module_numbers(fit.model, cohort))


def write_runs(folder):
    """The demo's folder, less its pictures, and the same run stopped part way."""
    pictures = shutil.ignore_patterns("report.html", "tensorboard")
    with tempfile.TemporaryDirectory() as scratch:
        done, stopped = Path(scratch, "done"), Path(scratch, "stopped")
        main(["demo", "--output", str(done)])
        try:
            trainer = {"callbacks": [InterruptAt(12)]}
            torchfjm.fit(saved.cohort("pbc_base"), output=stopped, trainer=trainer)
        except KeyboardInterrupt:
            shutil.copytree(stopped, folder / "stopped_run", ignore=pictures)
        shutil.copytree(done, folder / "run", ignore=pictures)
        for run in (folder / "run", folder / "stopped_run"):
            text = (run / "config.yaml").read_text()
            (run / "config.yaml").write_text(text.replace(scratch, "runs"))


if __name__ == "__main__":
    write_models(saved.FOLDER / sys.argv[1])
    write_runs(saved.FOLDER / sys.argv[1])
