"""One climb to a maximum of the penalised likelihood, an EM iteration at a time."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.engines.exact.e_step import Statistics
from torchfjm.estimation.engines.exact.engine import Problem
from torchfjm.estimation.engines.outcomes.m_step import LEAST_NOISE
from torchfjm.estimation.optimise.acceleration import Anderson
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.integrate.trapezoid import MonteCarlo
from torchfjm.nn.likelihoods.base import Parameters
from torchfjm.options import FitOptions

WINDOW = 5
"""The iterations whose gain together must be below the tolerance."""
SLOW_GAIN = 3e-3
"""EM has slowed once three iterations together gain less than this for each subject."""
MOST_LOG_JUMP = 150
"""A covariate that separates the events sends the hazard off for ever. This stops it in range."""
MOST_THETA = 1e5
"""Extrapolation drifts where the data say nothing. Beyond this, rounding swamps the likelihood."""


class Point(NamedTuple):
    """Parameters, and what an E-step found there."""

    parameters: Parameters
    statistics: Statistics
    log_risk: Tensor
    log_likelihood: float
    objective: float
    """The log likelihood less the penalty."""


class Ascent(ABC):
    """A climb under one penalty. `state` is a `state_dict` to carry on from."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        penalty: Penalty,
        options: FitOptions,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.problem, self.penalty, self.options = problem, penalty, options
        self.matrices, self.penalised = penalty.matrices(), bool(penalty.weights.any())
        self.gains: list[float] = list(state["gains"]) if state else []
        self.point = self._visit(parameters)

    @abstractmethod
    def step(self) -> None:
        """Move `point` by one iteration, and append to `gains`."""

    @abstractmethod
    def has_settled(self, changes: Changes, tolerance: float) -> bool: ...

    def has_slowed(self) -> bool:
        """Whether another method would now do better."""
        return False

    def state_dict(self) -> dict[str, Any]:
        return {"gains": list(self.gains)}

    def _e_step(self, parameters: Parameters) -> tuple[Statistics, Tensor]:
        return self.problem.e_step(parameters)

    def _m_step(self) -> Parameters:
        return self.problem.m_step(
            *self.point[:2], self.matrices, self.penalised, self.penalty.noise_prior
        )

    @torch.inference_mode()
    def _visit(self, parameters: Parameters) -> Point:
        parameters = self.problem.agreed(parameters)
        statistics, log_risk = self._e_step(parameters)
        cost = self.penalty(parameters.loadings)
        cost = cost.masked_fill(_out_of_range(parameters), math.inf)
        totals = torch.stack([statistics.log_likelihood, cost])
        log_likelihood, penalty = self.problem.processes.decide(totals)
        return Point(parameters, statistics, log_risk, log_likelihood, log_likelihood - penalty)

    def _try(self, parameters: Parameters) -> bool:
        point = self._visit(parameters)
        climbed = point.objective >= self.point.objective - self._rounding()
        if climbed:
            self.point = point
        return climbed

    def _rounding(self) -> float:
        """How far rounding alone can move the objective."""
        return 50 * torch.finfo(self.problem.events.dtype).eps * self.problem.n_observations


class ExactAscent(Ascent):
    """Accelerated EM with the quadrature E-step. The objective never falls."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        penalty: Penalty,
        options: FitOptions,
        state: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(problem, parameters, penalty, options, state)
        # The many jumps of the baseline together count as one parameter.
        events = problem.events
        metric = torch.ones_like(parameters.to_vector())
        metric[-len(events) :] = (events / events.sum()).sqrt()
        self.anderson = Anderson(metric)
        if state:
            self.anderson.history = state["history"].to(metric)
            self.anderson.ridge = state["ridge"]

    @torch.inference_mode()
    def step(self) -> None:
        before, plain = self.point.objective, self._m_step()
        here, image = self.point.parameters.to_vector(), plain.to_vector()
        leap, moved = self.anderson.propose(here, image), False
        if leap is not None:
            moved = self._try(plain.from_vector(leap))
            self.anderson.judge(moved)
        # The Newton step for the hazard can overshoot, but it always points uphill.
        for share in (1.0, 0.3, 0.05):
            moved = moved or self._try(plain.from_vector(here.lerp(image, share)))
        self.gains.append(self.point.objective - before)

    def has_settled(self, changes: Changes, tolerance: float) -> bool:
        enough = max(tolerance, 10 * self._rounding())
        return len(self.gains) >= WINDOW and sum(self.gains[-WINDOW:]) < enough

    def has_slowed(self) -> bool:
        return len(self.gains) >= 3 and sum(self.gains[-3:]) < SLOW_GAIN * self.problem.n_subjects

    def state_dict(self) -> dict[str, Any]:
        anderson = {"history": self.anderson.history, "ridge": self.anderson.ridge}
        return super().state_dict() | anderson


class MonteCarloAscent(Ascent):
    """The paper's Monte Carlo EM.

    Every iteration reuses the same normal draws. With fresh ones the parameters would jitter for
    ever, and a stopping criterion would be met only by luck.
    """

    @torch.inference_mode()
    def step(self) -> None:
        before, parameters = self.point.objective, self._m_step()
        self.gains.append(0.0)  # the next E-step belongs to the new iteration
        point = self._visit(parameters)
        if math.isfinite(point.objective):
            self.point = point
        self.gains[-1] = self.point.objective - before

    def has_settled(self, changes: Changes, tolerance: float) -> bool:
        rules = self.options.monte_carlo
        return len(self.gains) > rules.burn_in_iterations and (
            changes.relative_change < rules.relative_change
            or changes.absolute_change < rules.absolute_change
            or changes.likelihood_change < rules.likelihood_change
        )

    def _e_step(self, parameters: Parameters) -> tuple[Statistics, Tensor]:
        rules = self.options.monte_carlo
        draws = rules.burn_in_draws if len(self.gains) < rules.burn_in_iterations else rules.draws
        integrator = MonteCarlo(draws, self.options.seed, parameters.weight.device)
        return self.problem.e_step(parameters, integrator)


def _out_of_range(parameters: Parameters) -> Tensor:
    return (
        (parameters.log_jumps.abs().max() > MOST_LOG_JUMP)
        | (parameters.to_theta().abs().max() > MOST_THETA)
        | (parameters.loadings.log_noise.min() < math.log(LEAST_NOISE / 2))
    )


ASCENTS: dict[str, type[Ascent]] = {"quadrature": ExactAscent, "monte_carlo": MonteCarloAscent}
