"""The peers, each against the nearest fit of ours. One that is not installed is skipped.

R's packages are looked for with `Rscript`, the authors' checkout at $FJM_SOURCE, and jmstate with
the interpreter at $JMSTATE_PYTHON. The authors' code is very slow, so its result is kept.
"""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torchfjm
from experiments.benchmark.cohorts import (
    DEMENTIA,
    LINES,
    PAPER,
    Figures,
    dementia,
    pbc,
    pbc_frame,
    seconds,
)
from experiments.benchmark.small import monte_carlo_iteration
from torchfjm.storage import write_text

SCRIPTS = Path(__file__).parents[1] / "peers"
NOT_INSTALLED = 77


def run_peer(script: str, data: Path, *more: str) -> dict[str, Any] | None:
    program = (
        "Rscript" if script.endswith(".R") else os.environ.get("JMSTATE_PYTHON", sys.executable)
    )
    if not shutil.which(program):
        return None
    # R's own loops use one core, and a threaded BLAS only slows their small matrices.
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} if program == "Rscript" else {}
    done = subprocess.run(
        [program, SCRIPTS / script, data, *more],
        capture_output=True,
        text=True,
        env=os.environ | threads,
    )
    if done.returncode == NOT_INSTALLED:
        return None
    done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1])


def beside(
    name: str,
    call: tuple[Any, ...],
    fit: Callable[[torchfjm.Cohort], torchfjm.Fit],
    cohort: torchfjm.Cohort,
) -> Figures:
    """A peer and our `fit` of the same model, one after the other, and how well they agree."""
    if not (peer := run_peer(*call)):
        return
    theirs, found = min(peer["seconds"], peer["cpu_seconds"]), fit(cohort)
    ours = seconds(lambda: fit(cohort), 3)
    yield f"{name}: seconds of {peer['peer']} {peer['version']}", theirs
    yield f"{name}: our seconds", ours
    yield f"{name}: times faster", theirs / ours
    if "log_likelihood" in peer:
        yield (
            f"{name}: our log likelihood less theirs",
            found.log_likelihood - peer["log_likelihood"],
        )
    if "estimates" in peer:
        apart = (found.coefficients.estimate - peer["estimates"]) / found.coefficients.std_error
        yield f"{name}: most standard errors apart", apart.abs().max()


def measure(folder: Path, quick: bool) -> Figures:
    if quick:
        return
    cohort, file = pbc(), folder / "pbc3.csv"
    write_text(file, pbc_frame().drop(columns="hepato").to_csv(index=False))
    rivals: dict[str, dict[str, dict[str, Any]]] = {
        "jmbayes2.R": {
            "lines, values": LINES,
            "MFMM, values": {"association": "value"},
            "unpenalised": PAPER,
            "defaults": {},
        },
        "jmstate_fit.py": {"linear": {"kind": "linear"}},
        "joinerml.R": {"linear": {"kind": "linear"}},
    }
    for script, fits in rivals.items():
        if peer := run_peer(script, file):
            # The lesser time, so that a busy machine never counts against a peer.
            theirs = min(peer["seconds"], peer["cpu_seconds"])
            yield f"{peer['peer']} {peer['version']}: seconds", theirs
            for name, options in fits.items():
                ours = seconds(lambda: torchfjm.fit(cohort, **options))  # noqa: B023
                yield f"beside {peer['peer']}, ours {name}: seconds", ours
                yield f"beside {peer['peer']}, ours {name}: times faster", theirs / ours
    yield from binary_marker(folder)
    yield from _authors(folder / "authors.json")


def binary_marker(folder: Path) -> Figures:
    file, cohort = folder / "pbc_hepato.csv", pbc(outcomes=["log_bili", "albumin", "hepato"])
    write_text(file, pbc_frame().to_csv(index=False))
    if peer := run_peer("jmbayes2.R", file):
        theirs = min(peer["seconds"], peer["cpu_seconds"])
        ours = seconds(lambda: torchfjm.fit(cohort, **LINES, families={"hepato": "bernoulli"}))
        yield "JMbayes2 with a binary marker: seconds", theirs
        yield "ours with a binary marker: seconds", ours
        yield "ours with a binary marker: times faster", theirs / ours


def _authors(kept: Path) -> Figures:
    peer = json.loads(kept.read_text()) if kept.exists() else run_peer("authors.R", DEMENTIA)
    if peer is None:
        return
    write_text(kept, json.dumps(peer))
    cohort, busy = dementia(), min(1, peer["cpu_seconds"] / peer["seconds"])
    pairs = {
        "whole fit": (
            "seconds",
            seconds(lambda: torchfjm.fit(cohort, **PAPER, association="shared")),
        ),
        "two-step": (
            "two_step_seconds",
            seconds(lambda: torchfjm.fit(cohort, n_basis=9, method="two_step")),
        ),
        "iteration at 10,000 draws": ("seconds_per_iteration", monte_carlo_iteration(5)),
    }
    for name, (key, ours) in pairs.items():
        yield f"authors' {name}: seconds", peer[key] * busy
        yield f"our {name}: seconds", ours
        yield f"our {name}: times faster", peer[key] * busy / ours
    fit = torchfjm.fit(cohort, **PAPER, association="shared")
    yield "our log likelihood less the authors'", fit.log_likelihood - peer["log_likelihood"]
