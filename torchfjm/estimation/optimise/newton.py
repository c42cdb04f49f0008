"""The end of a large cohort's climb, by quasi-Newton steps.

EM crawls along the ridge between the shared and the specific hazard coefficients. The observed
information costs about ten passes, and once EM is near the maximum it saves several times that.
"""

from typing import Any

import torch
from torch import Tensor

from torchfjm.estimation import derivatives
from torchfjm.estimation.engines.exact.engine import Problem
from torchfjm.estimation.engines.exact.information import expected_objective
from torchfjm.estimation.inference.curvature import Curvature
from torchfjm.estimation.optimise.ascent import Ascent
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.likelihoods.base import Parameters
from torchfjm.options import FitOptions

MOST_STEPS = 30
"""After this many, the curvature that they began with is out of date."""
LONGEST_STEP = 0.15
"""Of the first step along any axis of the curvature, on the working scale. The ridge bends."""


class NewtonAscent(Ascent):
    """L-BFGS, with `curvature` as its first guess at the Hessian. The objective never falls."""

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        penalty: Penalty,
        options: FitOptions,
        curvature: Curvature,
        state: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(problem, parameters, penalty, options, state)
        self.origin, self.jump_slope = curvature.parameters, curvature.information.jump_slope
        start = self.origin.to_vector()
        values, axes, noise = curvature.eigen()
        # Taking the size of a negative curvature leads away from a saddle.
        damped = values.abs().maximum((curvature.gradient @ axes).abs() / LONGEST_STEP)
        self.root = curvature.free @ axes * damped.maximum(noise).rsqrt()
        self.history = state["history"].to(start) if state else start.new_zeros(0, 2, len(start))
        """Each step, and the fall in the gradient over it: (step, 2, entry + jump)."""
        self.gradient, self.stuck = self._gradient(), False
        self._aim()

    def step(self) -> None:
        before, here = self.point, self.point.parameters.to_vector()
        self.stuck = not any(
            self._try(self.origin.from_vector(here + share * self.direction))
            for share in (1.0, 0.3, 0.1, 0.01)
        )
        self.gains.append(self.point.objective - before.objective)
        if not self.stuck:
            gradient = self._gradient()
            pair = torch.stack([self.point.parameters.to_vector() - here, self.gradient - gradient])
            self.history, self.gradient = torch.cat([self.history, pair[None]]), gradient
            self._aim()

    def has_settled(self, changes: Changes, tolerance: float) -> bool:
        enough = max(tolerance, 10 * self._rounding())
        return self.gains[-1] < enough and abs(self.promised) < enough

    def has_slowed(self) -> bool:
        return self.stuck or len(self.gains) >= MOST_STEPS

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"origin": self.origin.to_vector(), "history": self.history}

    def _gradient(self) -> Tensor:
        """EM's objective touches the log likelihood, so the E-step's sums give the gradient."""
        parameters = self.point.parameters
        objective, expected = expected_objective(self.problem, parameters, self.point.statistics)
        slope = derivatives.gradient(
            lambda theta: objective(theta) - self.penalty(parameters.from_theta(theta).loadings),
            parameters.to_theta(),
        )
        return torch.cat([slope, self.problem.events - expected])

    def _aim(self) -> None:
        """Set the next step, and the gain that it promises, by the two-loop recursion."""
        steps, falls = self.history.unbind(1)
        bends = (steps * falls).sum(1)
        weights = torch.where(bends > 0, 1 / bends, 0)
        rest = self.gradient
        shares: list[Tensor] = []
        for step, fall, weight in reversed(list(zip(steps, falls, weights, strict=True))):
            shares.insert(0, weight * (step @ rest))
            rest = rest - shares[0] * fall
        self.direction = self._first_guess(rest)
        for step, fall, weight, share in zip(steps, falls, weights, shares, strict=True):
            self.direction += (share - weight * (fall @ self.direction)) * step
        (self.promised,) = self.problem.processes.decide((self.gradient @ self.direction / 2)[None])

    def _first_guess(self, gradient: Tensor) -> Tensor:
        """Newton's step in θ, with the jumps following it and taking Breslow's step as well."""
        in_theta, in_jumps = gradient.tensor_split([len(self.root)])
        step = self.root @ ((in_theta + in_jumps @ self.jump_slope) @ self.root)
        return torch.cat([step, self.jump_slope @ step + in_jumps / self.problem.events])
