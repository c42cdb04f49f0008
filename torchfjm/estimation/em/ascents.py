"""The paper's EM, with an exact E-step or with its Monte Carlo one."""

import math
from typing import Any

import torch

from torchfjm.estimation.em.anderson import Anderson
from torchfjm.estimation.em.engine import ExactEngine
from torchfjm.estimation.engine import Pass
from torchfjm.estimation.optimise.ascent import Ascent
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.integrate.trapezoid import MonteCarlo
from torchfjm.nn.parameters import Parameters
from torchfjm.options import FitOptions

WINDOW = 5
"""The iterations whose gain together must be below the tolerance."""
SLOW_GAIN = 3e-3
"""EM has slowed once three iterations together gain less than this for each subject."""


class EMAscent(Ascent):
    engine: ExactEngine

    def __init__(
        self,
        engine: ExactEngine,
        parameters: Parameters,
        penalty: Penalty,
        options: FitOptions,
        state: dict[str, Any] | None = None,
    ) -> None:
        self.options = options
        self.matrices = penalty.curves.matrices(penalty.weights) if penalty.weights.any() else None
        super().__init__(engine, parameters, penalty, state)

    def _m_step(self) -> Parameters:
        parameters, statistics = self.point.parameters, self.point.found.statistics
        return self.engine.m_step(parameters, statistics, self.matrices, self.penalty)


class AcceleratedEM(EMAscent):
    """With the quadrature E-step and Anderson acceleration. The objective never falls."""

    def __init__(
        self,
        engine: ExactEngine,
        parameters: Parameters,
        penalty: Penalty,
        options: FitOptions,
        state: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(engine, parameters, penalty, options, state)
        # The many jumps of the baseline together count as one parameter.
        events = engine.events
        metric = torch.ones_like(parameters.to_vector())
        metric[len(metric) - len(events) :] = (events / events.sum()).sqrt()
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
        enough = SLOW_GAIN * self.engine.outcomes.n_subjects
        return len(self.gains) >= 3 and sum(self.gains[-3:]) < enough

    def state_dict(self) -> dict[str, Any]:
        anderson = {"history": self.anderson.history, "ridge": self.anderson.ridge}
        return super().state_dict() | anderson


class MonteCarloEM(EMAscent):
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

    @torch.inference_mode()
    def monitor(self, changes: Changes) -> dict[str, float]:
        """The subjects share their draws, so their errors add up. Quadrature gives the total."""
        exact = self.engine.e_step(self.point.parameters).log_likelihood.item()
        found = {
            f"log10_{name}_over_threshold": math.log10(max(change / threshold, 1e-10))
            for name, change in changes._asdict().items()
            if (threshold := getattr(self.options.monte_carlo, name))
        }
        found |= {"draws": self._draws(), "error": abs(self.point.log_likelihood - exact)}
        return {f"monte_carlo/{name}": value for name, value in found.items()}

    def _draws(self) -> int:
        rules = self.options.monte_carlo
        return rules.burn_in_draws if len(self.gains) < rules.burn_in_iterations else rules.draws

    def _e_step(self, parameters: Parameters) -> Pass:
        integrator = MonteCarlo(self._draws(), self.options.seed, parameters.weight.device)
        return self.engine.e_step(parameters, integrator)


EM_ASCENTS: dict[str, type[EMAscent]] = {"quadrature": AcceleratedEM, "monte_carlo": MonteCarloEM}
