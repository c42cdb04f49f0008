"""How often each way of starting EM misses the best maximum that any of them finds."""

import time
from collections.abc import Sequence
from typing import Any

import pandas as pd

from experiments import recovery
from experiments.study import Study

ARMS: dict[str, dict[str, Any]] = {
    "simple": {"start": "simple"},
    "two_step": {"start": "two_step"},
    "3 starts": {"starts": 3},
}
MISS = 0.05


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation, results = recovery.draw(setting, seed), {}
    for arm, options in ARMS.items():
        start = time.process_time()
        fit = recovery.fit_on_whole_study(simulation, smoothing=0, **options)
        results[arm] = {
            "log_likelihood": fit.log_likelihood,
            "seconds": time.process_time() - start,
        }
    return results


def main(argv: Sequence[str] | None = None) -> None:
    study, rows = Study.from_command_line(__doc__, argv), {}
    for name, setting in study.settings["cohorts"].items():
        results = study.replicates(replicate, setting)
        reached, seconds = (
            pd.DataFrame([{arm: result[arm][key] for arm in ARMS} for result in results])
            for key in ("log_likelihood", "seconds")
        )
        short = reached.rsub(reached.max(axis=1), axis=0)
        columns = {
            "missed": (short > MISS).mean(),
            "worst": short.max(),
            "seconds": seconds.median(),
        }
        rows[name] = pd.DataFrame(columns)
    study.report("misses", pd.concat(rows, names=["cohort", "start"]))


if __name__ == "__main__":
    main()
