"""What a training module shows its callbacks."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.predictors.mixed import Estimates


class Iteration(NamedTuple):
    """The state after an epoch. The tensors are of this process's subjects."""

    number: int
    log_likelihood: float
    changes: Changes
    finished: bool
    parameters: Parameters
    estimates: dict[str, Estimates]
    log_risk: Tensor
    """Of the first cause, given the outcomes alone: (subject)."""
    duration: Tensor
    """On the CPU."""
    event: Tensor
    """Of the first cause, on the CPU."""
    monitor: Mapping[str, float] = {}
    """Further scalars to log, by tag."""
