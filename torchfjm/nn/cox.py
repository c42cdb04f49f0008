"""The Cox model: a linear log risk and a Breslow baseline."""

import math
from typing import Any

import torch
from torch import Tensor, nn


class Baseline(nn.Module):
    """A baseline hazard h₀ that jumps at `times`, which ascend."""

    times: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("times", torch.zeros(0, dtype=torch.float64))
        self.log_jumps = nn.Parameter(self.times.clone(), requires_grad=False)

    def forward(self, time: Tensor) -> Tensor:
        """The cumulative hazard H₀ at `time`. It is flat after the last jump."""
        return log_cumulative(self.log_jumps)[self.count_jumps(time)].exp()

    def count_jumps(self, time: Tensor) -> Tensor:
        """The number of jumps at or before `time`."""
        return torch.searchsorted(self.times, time.to(self.times.dtype).contiguous(), right=True)

    def assign(self, times: Tensor, log_jumps: Tensor) -> None:
        """Replace the jumps, whose number may change."""
        self.times = times.detach().to(self.times, copy=True)
        self.log_jumps.data = log_jumps.detach().to(self.log_jumps, copy=True)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The number of jumps comes from the data, so a new module cannot know it.
        times = state.get(f"{prefix}times")
        if times is not None and times.shape != self.times.shape:
            self.assign(times, torch.zeros_like(times))
        super()._load_from_state_dict(state, prefix, *args)


class CoxHead(nn.Module):
    """Proportional hazards on any features x: h(t) = h₀(t) exp(x'γ)."""

    def __init__(self, in_features: int) -> None:
        super().__init__()
        self.in_features = in_features
        bound = 1 / math.sqrt(max(in_features, 1))
        weight = torch.empty(in_features, dtype=torch.float64).uniform_(-bound, bound)
        self.weight = nn.Parameter(weight)
        self.baseline = Baseline()

    def forward(self, features: Tensor) -> Tensor:
        """The log risk x'γ, in the dtype of the features: (subject, feature) -> (subject)."""
        return features @ self.weight.to(features.dtype)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}"


def log_cumulative(log_jumps: Tensor) -> Tensor:
    """log H₀ after 0, 1, 2, ... jumps."""
    return nn.functional.pad(log_jumps.logcumsumexp(0), (1, 0), value=-math.inf)


def at_risk(by_jumps: Tensor) -> Tensor:
    """Sums over each jump's risk set (jump, ...), from sums by the number of jumps outlived."""
    return by_jumps[1:].flip(0).cumsum(0).flip(0)
