"""From the saved formats of earlier releases to today's, one version at a time.

A step sees plain JSON and tensors, and calls nothing else in the package. So it keeps giving what
its release meant, however the package changes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Step = Callable[[dict[str, Any], dict[str, Tensor]], None]


def _from_version_1(record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Version 1 did not hold which jumps each row of the baseline's covariance stands for."""
    record["model"]["baseline"] = "breslow"
    n_causes = len(record["data"]["causes"]) or 1
    n_strata = len(record["data"]["stratum_names"]) or 1
    most, start, groups = max(8, 48 // (n_causes * n_strata)), 0, []
    for cause in range(n_causes):
        strata = tensors[f"model.heads.{cause}.baseline.strata"]
        for size in filter(None, strata.bincount().tolist()):
            groups.append(start + torch.arange(size, device="cpu") * min(size, most) // size)
            start += min(size, most)
    tensors["covariance_jump_groups"] = torch.cat(groups)


def _from_version_2(record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Version 3 says which families were the user's, since more names are now built in."""
    built_in = {"gaussian", "student", "bernoulli", "ordinal", "poisson", "negative_binomial"}
    record["own_families"] = sorted(set(record["model"].get("families", {}).values()) - built_in)


STEPS: list[Step] = [_from_version_1, _from_version_2]
"""The step at position k turns version k + 1 into version k + 2, in place."""
FORMAT_VERSION = len(STEPS) + 1


def migrate(version: int, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Bring a record and its tensors from `version` up to `FORMAT_VERSION`, in place."""
    for step in STEPS[version - 1 :]:
        step(record, tensors)
