"""Times jobs in a process of its own. It uses only what the last release has, so it can time that.

Run as a script, with the jobs' names as arguments, or else as lines of its input. It prints a line
of JSON for each. A name that ends in `?` only makes its job ready.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import torchfjm
from torchfjm.simulate import dementia


def pbc(**keys: Any) -> torchfjm.Cohort:
    columns: dict[str, Any] = {"id": "id", "time": "year", "duration": "followup", "event": "death"}
    columns |= {"outcomes": ["bili", "albumin", "protime"]}
    columns |= {"transforms": {"bili": "log", "protime": "log"}}
    return torchfjm.Cohort.from_frame(
        torchfjm.datasets.load_pbc(),
        covariates=["age", "sex", "drug"],
        **columns | keys,
    )


@lru_cache(maxsize=1)
def prepare(name: str) -> Callable[[], Any]:
    """Such as `fit:10000`, where the number is of simulated subjects."""
    kind, _, count = name.partition(":")
    if kind == "causes":
        return partial(torchfjm.fit, pbc(event="ending", causes=["death", "transplant"]))
    if kind == "evaluate":
        return partial(torchfjm.evaluate, pbc(), [1, 3, 5], [3])
    if kind == "select":
        return partial(torchfjm.select, pbc())
    if kind == "search":
        tried: dict[str, Any] = {"associations": ["full", "value", ["value", "slope"]]}
        tried["families"] = ["gaussian", "student", "serial"]
        return lambda: torchfjm.select(pbc(), [2], [2], **tried).best
    if kind == "binary":
        cohort = pbc(outcomes=["bili", "albumin", "hepato"], transforms={"bili": "log"})
        fit = partial(torchfjm.fit, cohort, kind="linear", association="value")
        return partial(fit, families={"hepato": "bernoulli"})
    if kind == "serial":
        cohort = torchfjm.Cohort.from_file(
            os.environ["RENAL"],
            id="id",
            time="years",
            outcomes=["gfr", "haematocrit"],
            duration="fuyears",
            event="failure",
            covariates=["age", "weight", "gender"],
        )
        return partial(torchfjm.fit, cohort, association="value", serial=True)
    if kind == "extended":
        feature, _, count = count.partition(":")
        simulation = torchfjm.simulate.extended(feature, int(count))
        return partial(torchfjm.fit, simulation.cohort(), **simulation.model_options)
    if kind == "lines":
        cohort = pbc()
        subjects = cohort.subset(np.resize(np.flatnonzero(cohort.at_risk(3)), int(count)))
        return partial(torchfjm.fit(cohort, kind="linear").predict_survival, subjects, 3, [5, 8])
    cohort = dementia(int(count)).cohort()
    if kind == "limits":
        forecast = torchfjm.fit(dementia(803, seed=1).cohort()).predict_survival
        return partial(forecast, cohort, 24, [36, 60])
    options: dict[str, Any] = {"unpenalised": {"smoothing": 0}, "values": {"association": "value"}}
    options["two_step"] = {"method": "two_step"}
    return partial(torchfjm.fit, cohort, **options.get(kind, {}))


def main(names: Iterable[str]) -> None:
    warnings.simplefilter("ignore")
    torchfjm.fit(dementia(100).cohort(), max_iterations=2)  # the imports are not part of a job
    for name in names:
        work, times = prepare(name.rstrip("?")), list[float]()
        if name.endswith("?"):
            print(json.dumps({"seconds": 0}), flush=True)
            continue
        while len(times) < 5 and sum(times) < 1:
            start, result = time.perf_counter(), work()
            times.append(time.perf_counter() - start)
        status = Path("/proc/self/status").read_text()
        found: dict[str, Any] = {"seconds": sorted(times)[len(times) // 2]}
        found["gigabytes"] = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
        if isinstance(result, torchfjm.Fit):
            tables = (result.coefficients, result.parameters)
            found |= {
                x: [y for table in tables for y in table[x]] for x in ("estimate", "std_error")
            }
        print(json.dumps(found), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or map(str.strip, sys.stdin))
