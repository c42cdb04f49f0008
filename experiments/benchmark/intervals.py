"""What the limits of a forecast cost, as a multiple of the forecast without them."""

import statistics
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchfjm
from experiments.benchmark.cohorts import MARKERS, Figures, pbc, seconds

LANDMARK, TIMES = 3, [5, 8]
CAUSES = {"event": "ending", "causes": ["death", "transplant"]}
BINARY = {"kind": "linear", "families": {"hepato": "bernoulli"}}
MODELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "the paper's": ({}, {}),
    "two causes": (CAUSES, {}),
    "two causes, two-step": (CAUSES, {"method": "two_step"}),
    "lines": ({}, {"kind": "linear"}),
    "current values": ({}, {"association": "value"}),
    "spline baseline": ({}, {"baseline": "spline"}),
    "serial noise": ({}, {"serial": ["log_bili"]}),
    "a binary marker": ({"outcomes": [*MARKERS[:2], "hepato"]}, BINARY),
}
"""Of PBC: the keys of the data, and those of the fit."""


def measure(folder: Path, quick: bool) -> Figures:
    for name, (keys, options) in list(MODELS.items())[: 1 if quick else None]:
        cohort = pbc(**keys)
        fit, followed = torchfjm.fit(cohort, **options), np.flatnonzero(cohort.at_risk(LANDMARK))
        for size in [1] if quick else [1, 1000]:
            subjects = cohort.subset(np.resize(followed, size))
            for kind in ["survival", "outcomes", *["incidence"] * ("causes" in keys)]:
                forecast = partial(getattr(fit, f"predict_{kind}"), subjects, LANDMARK, TIMES)
                plain = partial(forecast, intervals=False)
                ratios = [seconds(forecast, 1) / seconds(plain, 3) for _ in range(3)]
                yield f"{name}, {kind} of {size}: times as long", statistics.median(ratios)
