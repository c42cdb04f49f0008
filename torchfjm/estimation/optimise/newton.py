"""A climb by quasi-Newton steps, which start from the observed information.

The information costs about ten passes. Near the maximum it saves several times that, since EM
crawls along the ridge between the shared and the specific hazard coefficients.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation import derivatives
from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.curvature import Curvature
from torchfjm.estimation.optimise.ascent import Ascent, Point
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.parameters import Parameters

LONGEST_LEAP = 2.0
"""Of any step in any parameter, on the working scale. Far beyond where the curvature was measured,
the integrals can be so wrong that a fall looks like a gain."""


class TrustRegion(NamedTuple):
    """How far one measurement of the curvature is trusted."""

    longest_step: float
    """Of the first step along any axis of the curvature, on the working scale."""
    most_steps: int
    slack: float = 0.0
    """How far the objective may seem to fall through the error of its quadrature."""
    last_resort: bool = False
    """Whether no other method follows, so that the climb is over if a first step fails."""
    least_gain: float = 0.0
    """A gain below this is lost in the sampling error, whatever the tolerance."""
    least_runaway_gain: float = 0.0
    """The same, once a coefficient has run away."""


class NewtonAscent(Ascent):
    """L-BFGS, with `curvature` as its first guess at the Hessian."""

    def __init__(
        self,
        engine: Engine,
        parameters: Parameters,
        penalty: Penalty,
        curvature: Curvature,
        region: TrustRegion,
        state: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(engine, parameters, penalty, state)
        self.origin, self.information = curvature.parameters, curvature.information
        self.curvature, self.region, start = curvature, region, self.origin.to_vector()
        self.gradient, self.stuck = self._gradient(self.point), False
        self.slope = self.information.profiled(self.gradient) @ curvature.free
        """The gradient at the origin, in the free directions."""
        if state:  # the first release did not keep it, and its curvature's is exact
            self.slope = state.get("slope", curvature.gradient).to(start)
        values, axes, noise = curvature.eigen()
        # Taking the size of a negative curvature leads away from a saddle.
        damped = values.abs().maximum((self.slope @ axes).abs() / region.longest_step)
        self.root = curvature.free @ axes * damped.maximum(noise).rsqrt()
        self.history = state["history"].to(start) if state else start.new_zeros(0, 2, len(start))
        """Each step, and the fall in the gradient over it: (step, 2, entry + jump)."""
        self.direction, self.promised = self._aim(self.gradient)

    def step(self) -> None:
        before, here = self.point, self.point.parameters.to_vector()
        slack = self.region.slack if self.promised < self.region.slack else 0.0
        longest = self.direction[: len(self.root)].abs().max()
        leap = self.direction / (longest / LONGEST_LEAP).clamp(min=1)
        self.stuck = not any(
            self._try(self.origin.from_vector(here + share * leap), slack)
            for share in (1.0, 0.3, 0.1, 0.01)
        )
        if self.stuck and self.refusal:
            raise self.refusal
        self.gains.append(self.point.objective - before.objective)
        if not self.stuck:
            gradient = self._gradient(self.point)
            pair = torch.stack([self.point.parameters.to_vector() - here, self.gradient - gradient])
            self.history, self.gradient = torch.cat([self.history, pair[None]]), gradient
            self.direction, self.promised = self._aim(gradient)

    def has_settled(self, changes: Changes, tolerance: float) -> bool:
        least, looser = self.region.least_gain, self.region.least_runaway_gain
        if looser and self.point.has_run_away:  # asking makes the host wait for a GPU
            least = looser
        enough = max(tolerance, 10 * self._rounding(), least)
        if self.region.last_resort and self.stuck and len(self.gains) == 1:
            return True  # whether this is a maximum is judged from the information
        return self.gains[-1] < enough + self.region.slack and abs(self.promised) < enough

    def has_slowed(self) -> bool:
        return self.stuck or len(self.gains) >= self.region.most_steps

    def look_again(self) -> tuple[float, float]:
        """After the engine has changed: the log likelihood here, and the gain that the change in
        the gradient promises."""
        point = self._visit(self.point.parameters)
        return point.log_likelihood, self._aim(self._gradient(point) - self.gradient)[1]

    def continued(self) -> "NewtonAscent":
        """A new climb from here, with all that this one has learnt. The engine may have changed."""
        here, state = self.point.parameters, self.state_dict() | {"gains": []}
        return NewtonAscent(self.engine, here, self.penalty, self.curvature, self.region, state)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "origin": self.origin.to_vector(),
            "slope": self.slope,
            "history": self.history,
        }

    def _gradient(self, point: Point) -> Tensor:
        parameters = point.parameters
        total = self.engine.gradient(parameters, point.found.statistics)
        theta = parameters.to_theta()
        total[: len(theta)] -= derivatives.gradient(
            lambda x: self.penalty(parameters.from_theta(x)), theta
        )
        return total

    def _aim(self, gradient: Tensor) -> tuple[Tensor, float]:
        """The next step, and the gain that it promises, by the two-loop recursion."""
        steps, falls = self.history.unbind(1)
        bends = (steps * falls).sum(1)
        weights = torch.where(bends > 0, 1 / bends, 0)
        rest = gradient
        shares: list[Tensor] = []
        for step, fall, weight in reversed(list(zip(steps, falls, weights, strict=True))):
            shares.insert(0, weight * (step @ rest))
            rest = rest - shares[0] * fall
        direction = self._first_guess(rest)
        for step, fall, weight, share in zip(steps, falls, weights, shares, strict=True):
            direction += (share - weight * (fall @ direction)) * step
        return direction, self.engine.processes.decide((gradient @ direction / 2)[None])[0]

    def _first_guess(self, gradient: Tensor) -> Tensor:
        """Newton's step in θ, with the jumps following it and taking Breslow's step as well."""
        step = self.root @ (self.information.profiled(gradient) @ self.root)
        in_jumps = gradient[len(self.root) :]
        own = in_jumps / self.engine.events + self.information.beyond_breslow(in_jumps)
        return torch.cat([step, self.information.jumps_following(step) + own])
