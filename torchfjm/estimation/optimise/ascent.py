"""One climb to a maximum of the penalised likelihood, an iteration at a time."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.engine import Engine, Pass
from torchfjm.estimation.noise_prior import LEAST_NOISE
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.parameters import Parameters

MOST_LOG_JUMP = 150
"""A covariate that separates the events sends the hazard off for ever. This stops it in range."""
RUNAWAY = 10.0
"""For one standard deviation of a term, no real effect or standard error comes near this."""
MOST_THETA = 1e5
"""Extrapolation drifts where the data say nothing. Beyond this, rounding swamps the likelihood."""


class Point(NamedTuple):
    """Parameters, and what an E-step found there."""

    parameters: Parameters
    found: Pass
    log_likelihood: float
    objective: float
    """The log likelihood less the penalty."""

    @property
    def has_run_away(self) -> bool:
        """Whether a coefficient of the hazard seems to be on its way to infinity."""
        return not self.parameters.weight.abs().max() < RUNAWAY


class Ascent(ABC):
    """A climb under one penalty. `state` is a `state_dict` to carry on from."""

    def __init__(
        self,
        engine: Engine,
        parameters: Parameters,
        penalty: Penalty,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.engine, self.penalty = engine, penalty
        self.gains: list[float] = list(state["gains"]) if state else []
        self.point = self._visit(parameters)
        self.refusal: Exception | None = None
        """What a user's part raised at the last point that was tried."""

    @abstractmethod
    def step(self) -> None:
        """Move `point` by one iteration, and append to `gains`."""

    @abstractmethod
    def has_settled(self, changes: Changes, tolerance: float) -> bool: ...

    def has_slowed(self) -> bool:
        """Whether another method would now do better."""
        return False

    def monitor(self, changes: Changes) -> dict[str, float]:
        """What else there is to log of the latest iteration, by tag."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        return {"gains": list(self.gains)}

    def _e_step(self, parameters: Parameters) -> Pass:
        return self.engine.e_step(parameters)

    @torch.inference_mode()
    def _visit(self, parameters: Parameters) -> Point:
        parameters = self.engine.agreed(parameters)
        found = self._e_step(parameters)
        cost = self.penalty(parameters).masked_fill(_out_of_range(parameters), math.inf)
        totals = torch.stack([found.log_likelihood, cost])
        log_likelihood, penalty = self.engine.processes.decide(totals)
        return Point(parameters, found, log_likelihood, log_likelihood - penalty)

    def _try(self, parameters: Parameters, slack: float = 0.0) -> bool:
        point = self._visit(parameters)
        self.refusal = point.found.error
        climbed = point.objective >= self.point.objective - self._rounding() - slack
        if climbed:
            self.point = point
        return climbed

    def _rounding(self) -> float:
        """How far rounding alone can move the objective."""
        return 50 * torch.finfo(self.engine.events.dtype).eps * self.engine.outcomes.n_observations


def _out_of_range(parameters: Parameters) -> Tensor:
    return (
        (parameters.log_jumps.abs() > MOST_LOG_JUMP).any()
        | (parameters.to_theta().abs().max() > MOST_THETA)
        | (parameters.loadings.log_noise.min() < math.log(LEAST_NOISE / 2))
    )
