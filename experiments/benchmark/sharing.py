"""Jobs on two quiet cores, beside two busy processes, and on one core."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from experiments.benchmark.cohorts import Figures
from experiments.benchmark.release import JOBS, ROOT, launch

NAMES = [
    "fit:10000",
    "fit:100000",
    "fit:300000",
    "values:3000",
    "values:7000",
    "causes",
    "evaluate",
    "limits:5000",
    "lines:1000",
]
ROUNDS = 5


@contextmanager
def busy_cores() -> Iterator[None]:
    """Two processes that compute without end, on the two cores that the jobs get."""
    loops = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        for loop in loops:
            os.sched_setaffinity(loop.pid, sorted(os.sched_getaffinity(0))[:2])
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


@contextmanager
def timer(cores: int) -> Iterator[Callable[[str], float]]:
    """From a job's name to its seconds, in a process that waits between jobs."""
    with launch(ROOT, JOBS, cores=cores) as process:

        def seconds(name: str) -> float:
            assert process.stdin
            assert process.stdout
            print(name, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())["seconds"]

        yield seconds


def measure(folder: Path, quick: bool) -> Figures:
    if sys.platform != "linux" or quick:
        return
    with timer(2) as on_two, timer(1) as on_one:
        for name in NAMES:
            rounds = []
            for _ in range(ROUNDS):  # in turns, since the machine's speed drifts
                single, quiet = on_one(name), on_two(name)
                with busy_cores():
                    rounds.append([quiet, on_two(name) / quiet, single / quiet])
            labels = ("seconds", "times as long when busy", "times as long on one core")
            for label, values in zip(labels, np.array(rounds).T, strict=True):
                for title, summary in (("", np.median), (", least", min), (", most", max)):
                    yield f"{name}: {label}{title}", float(summary(values))
