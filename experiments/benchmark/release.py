"""Against the last release, which comes from git. The renal cohort is looked for at $RENAL."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchfjm
from experiments.benchmark.cohorts import Figures, seconds

RELEASE = "3ab2c1a"
ROOT = Path(__file__).parents[2]
JOBS = Path(__file__).with_name("jobs.py")


def launch(
    code: Path, *arguments: Any, cores: int = 2, first_core: int = 0, **variables: str
) -> subprocess.Popen[str]:
    """Python, with the package from the folder `code`."""
    allowed = sorted(os.sched_getaffinity(0))[first_core : first_core + cores]
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=code,
        env=os.environ | {"PYTHONPATH": str(code), "OMP_NUM_THREADS": str(cores)} | variables,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def run(code: Path, *arguments: Any, **how: Any) -> str:
    with launch(code, *arguments, **how) as process:
        output, _ = process.communicate()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return output


def jobs(code: Path, *names: str, **how: Any) -> list[dict[str, Any]]:
    return [json.loads(line) for line in run(code, JOBS, *names, **how).splitlines()]


@contextmanager
def both_versions() -> Iterator[tuple[Path, Path | None]]:
    """Compiled copies, as pip leaves them. The release is None without the git history."""
    with tempfile.TemporaryDirectory() as place:
        ours, theirs = Path(place, "ours"), Path(place, "release")
        shutil.copytree(ROOT / "torchfjm", ours / "torchfjm")
        archive = Path(place, "release.tar")
        command = ["git", "-C", ROOT, "archive", "-o", archive, RELEASE, "torchfjm"]
        if found := bool(shutil.which("git")) and not subprocess.call(list(map(str, command))):
            shutil.unpack_archive(archive, theirs)
        compileall.compile_dir(place, quiet=1)
        yield ours, theirs if found else None


def compared(ours: Path, theirs: Path, names: list[str]) -> Figures:
    for name in names:
        (new,), (old,) = jobs(ours, name), jobs(theirs, name)
        free = np.array(old["std_error"]) > 0
        (a, a_error), (b, b_error) = (
            np.array([x["estimate"], x["std_error"]])[:, free] for x in (new, old)
        )
        yield f"{name}: seconds", new["seconds"]
        yield f"{name}: times faster than the release", old["seconds"] / new["seconds"]
        yield f"{name}: peak GB", new["gigabytes"]
        yield f"{name}: times the release's memory", new["gigabytes"] / old["gigabytes"]
        yield f"{name}: most standard errors moved", float(np.max(np.abs(a - b) / b_error))
        yield (
            f"{name}: largest change in a standard error",
            float(np.max(np.abs(a_error / b_error - 1))),
        )


def command_line(ours: Path, theirs: Path) -> Figures:
    torchfjm.datasets.load_pbc().query("id == 2").to_csv(ours / "one.csv")
    demo = ("-m", "torchfjm", "demo", "--overwrite")
    commands: list[tuple[Any, ...]] = [
        (ours, "-c", "import torch, pytorch_lightning"),
        (ours, *demo),
        (theirs, *demo),
        (ours, "-m", "torchfjm", "predict", "runs/demo", "one.csv", "--overwrite"),
        (ours, "-c", "import torch, pandas"),
    ]
    # In turns, since the machine's speed drifts.
    rounds = [[seconds(partial(run, *command), 1) for command in commands] for _ in range(3)]
    lightning, new, old, predict, pandas = np.median(rounds, 0)
    yield "demo: seconds", new
    yield "demo: the release's seconds", old
    yield "demo: seconds of importing torch and Lightning", lightning
    yield "demo: the rest, as a share of the release's", (new - lightning) / (old - lightning)
    yield "predict: times importing torch and pandas", predict / pandas


def measure(folder: Path, quick: bool) -> Figures:
    if sys.platform != "linux":
        return
    with both_versions() as (ours, theirs):
        if quick:
            yield "unpenalised:100: seconds", jobs(ours, "unpenalised:100", cores=1)[0]["seconds"]
            return
        if theirs:
            yield from command_line(ours, theirs)
            names = ["fit:100000", "values:20000", "values:100000", "binary", "search"]
            yield from compared(ours, theirs, names + ["serial"] * ("RENAL" in os.environ))
