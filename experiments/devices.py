"""Fit, forecast and train each kind of model on CUDA and on the CPU, and time both.

Run `python -m experiments.devices`. It exits with 1 if the devices disagree, and does nothing where
there is no GPU. The kinds are those whose saved files the tests open, all on PBC.
"""

import argparse
import copy
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchfjm
from tests.saved import kinds

STEPS = 5
MOST_GAPS = {"fit": 0.1, "forecast": 0.02, "train": 1e-4}
"""In standard errors, in a forecast's own units, and as a share of the loss. The two devices may
sample at other points, or stop a climb at another iteration."""


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Each result is on the CPU, so the GPU has finished by then."""
    start, result = time.perf_counter(), work()
    return time.perf_counter() - start, result


def _fit(name: str, device: str) -> torchfjm.Fit:
    options = kinds.KINDS[name][1] | {"intervals": "wald"}
    return torchfjm.fit(kinds.cohort(name), **options, trainer={"accelerator": device})


def _forecast(fit: torchfjm.Fit, cohort: torchfjm.Cohort, device: str) -> np.ndarray:
    moved = copy.deepcopy(fit)
    moved.model.to(device)
    some = cohort.subset(np.flatnonzero(cohort.at_risk(3))[:50])
    tables = [moved.predict_outcomes(some, 3, [5])[["mean"]]]
    if fit.model.events.can_end:
        tables.append(moved.predict_survival(some, 3, [5])[["survival", "lower", "upper"]])
    return np.concatenate([x.to_numpy().ravel() for x in tables])


def _train(model: torchfjm.nn.JointModel, cohort: torchfjm.Cohort, device: str) -> float:
    model, batch = copy.deepcopy(model).to(device), torchfjm.nn.Batch.from_cohort(cohort).to(device)
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-4)
    for _ in range(STEPS):
        optimizer.zero_grad()
        (loss := -model(batch).mean()).backward()
        optimizer.step()
    return loss.item()


def compare(device: str, names: Sequence[str]) -> pd.DataFrame:
    """A row for each kind and task, with the seconds on each device and the gap between them."""
    rows = []

    def both(kind: str, task: str, work: Callable[[str], Any], gap: Callable[..., float]) -> Any:
        (cpu, first), (other, second) = (_timed(lambda x=x: work(x)) for x in ("cpu", device))  # type: ignore[misc]
        found = float(gap(first, second))
        rows.append((kind, task, cpu, other, found, found <= MOST_GAPS[task]))
        return first

    def in_errors(first: torchfjm.Fit, second: torchfjm.Fit) -> float:
        ours, theirs = first.coefficients, second.coefficients
        gaps = ((ours.estimate - theirs.estimate) / ours.std_error).abs().to_numpy()
        return np.max(gaps, initial=abs(first.log_likelihood - second.log_likelihood) / 3)

    def one(name: str) -> None:
        cohort = kinds.cohort(name)
        fit = both(name, "fit", lambda x: _fit(name, x), in_errors)
        both(name, "forecast", lambda x: _forecast(fit, cohort, x), lambda a, b: abs(a - b).max())
        models = {name: fit.model}
        if name == "entry_strata":
            models["network"] = kinds.with_network(fit.model)
        for kind, model in models.items():
            both(kind, "train", partial(_train, model, cohort), lambda a, b: abs(b / a - 1))

    with kinds.own_parts(), warnings.catch_warnings(action="ignore"):
        for name in names:
            one(name)
    return pd.DataFrame(rows, columns=["kind", "task", "cpu", "device", "gap", "agrees"])


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu tries the command itself")
    parser.add_argument("--kinds", nargs="+", default=list(kinds.KINDS), choices=kinds.KINDS)
    given = parser.parse_args(arguments)
    if given.device == "cuda" and not torch.cuda.is_available():
        print("Skipped, since there is no GPU.")
        return 0
    table = compare(given.device, given.kinds)
    print(table.to_string(index=False, float_format="{:.3g}".format))
    return int(not table.agrees.all())


if __name__ == "__main__":
    sys.exit(main())
