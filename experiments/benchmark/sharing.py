"""Jobs on two quiet cores, beside two busy processes, on one core, and on each core at once."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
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
    "extended:causes:5000",
    "extended:bernoulli:2000",
    "extended:illness_death:3000",
    "two_step:10000",
    "causes",
    "evaluate",
    "select",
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
def timer(cores: int, first_core: int = 0) -> Iterator[Callable[[str], float]]:
    """From a job's name to its seconds, in a process that waits between jobs."""
    with launch(ROOT, JOBS, cores=cores, first_core=first_core) as process:

        def seconds(name: str) -> float:
            assert process.stdin
            assert process.stdout
            print(name, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())["seconds"]

        yield seconds


def measure(folder: Path, quick: bool) -> Figures:
    if sys.platform != "linux" or quick:
        return
    with (
        timer(2) as on_two,
        timer(1) as on_one,
        timer(1, first_core=1) as on_other,
        ThreadPoolExecutor(1) as beside,
    ):
        for name in NAMES:
            rounds = []
            for each in (on_two, on_one, on_other):
                each(f"{name}?")
            for _ in range(ROUNDS):  # in turns, since the machine's speed drifts
                single, quiet = on_one(name), on_two(name)
                # Two copies that share nothing show the most that the second core can give.
                other, own = beside.submit(on_other, name), on_one(name)
                most = single / own + single / other.result()
                with busy_cores():
                    rounds.append([quiet, on_two(name) / quiet, single / quiet, most])
            labels = ["seconds", "times as long when busy", "times as long on one core"]
            labels.append("work done by two copies")
            for label, values in zip(labels, np.array(rounds).T, strict=True):
                for title, summary in (("", np.median), (", least", min), (", most", max)):
                    yield f"{name}: {label}{title}", float(summary(values))
