"""Time torchfjm, and each peer that is installed, on this machine."""

import argparse
import json
import os
import platform
from collections.abc import Sequence
from pathlib import Path

import torch

from experiments.benchmark import (
    courses,
    fastest,
    intervals,
    limits,
    models,
    peers,
    release,
    scale,
    sharing,
    small,
)
from torchfjm.storage import write_text

SECTIONS = {
    "small": small,
    "fastest": fastest,
    "peers": peers,
    "models": models,
    "courses": courses,
    "release": release,
    "sharing": sharing,
    "intervals": intervals,
    "scale": scale,
    "limits": limits,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"))
    arguments = parser.parse_args(argv)
    print(f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}")
    for name in arguments.only:
        results = {}
        for label, value in SECTIONS[name].measure(arguments.output, arguments.quick):
            results[label] = value
            print(f"{label:<72}{value:>12.6g}", flush=True)
        write_text(arguments.output / f"{name}.json", json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
