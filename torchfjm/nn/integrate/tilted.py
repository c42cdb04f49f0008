"""A normal log risk given survival, in closed form, for the many draws behind a forecast's limits.

The density of s is proportional to N(s; μ, σ²) exp(-H eˢ). Up to its place and scale, that depends
on only two numbers, so its moments and quantiles are interpolated in one table.
"""

import math
from functools import cache

import torch
from torch import Tensor

from torchfjm.nn.integrate.trapezoid import hazard_at_mode

Z_95, INNER = 1.959963984540054, 1.0
"""A tail is taken as that of the normal with the same quantiles at these two deviates."""
LOG_DEVIATIONS, TILTS = (-3.0, 3.0, 25), (-5.0, 3.0, 65)
"""The table's axes: log σ, and asinh log(σ²λ), where λ is H eˢ at the mode."""
NEWTON_STEPS, ROUGH_STEPS = 2, 14
ROUGH = 0.5
"""Of a mixture's deviation: components narrower than this need the further steps."""


class Tilted:
    """Every tensor is (draw, subject). `hazard` is H, the baseline's total so far, or 0."""

    def __init__(self, mean: Tensor, variance: Tensor, hazard: Tensor) -> None:
        self.variance = variance = variance.clamp(min=1e-12)
        self.move = -variance * hazard_at_mode(mean + hazard.log(), variance)
        self.mode, self.deviation = mean + self.move, (variance / (1 - self.move)).sqrt()
        axes = (((-self.move).log().asinh(), TILTS), (variance.log() / 2, LOG_DEVIATIONS))
        self.place = torch.stack(
            [(2 * x - low - high) / (high - low) for x, (low, high, _) in axes], -1
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        """(E[s] - μ)/σ² and (Var[s] - σ²)/σ⁴, which carry over to anything correlated with s."""
        mean, deviation = self._look_up(slice(2))
        change = (deviation.square() - self.variance) / self.variance.square()
        return (self.move + mean) / self.variance, change

    def tails(self) -> list[tuple[Tensor, Tensor]]:
        """The mean and the deviation of the normal for the lower tail, and for the upper."""
        lowest, low, high, highest = self._look_up(slice(2, None))
        below, above = (low - lowest) / (Z_95 - INNER), (highest - high) / (Z_95 - INNER)
        return [(self.mode + low + INNER * below, below), (self.mode + high - INNER * above, above)]

    def chance_limits(self, log_hazard: Tensor, z: float) -> Tensor:
        """The limits (time, 1, 2, subject) of the chance of an event, at the normal deviate `z`.

        `log_hazard` (draw, time, subject) is the log of the baseline's total in each window.
        """
        limits = [
            mixture_quantile(middle[:, None] + log_hazard, scale[:, None], side)
            for side, (middle, scale) in zip((-z, z), self.tails(), strict=True)
        ]
        return -torch.expm1(-torch.stack(limits, 1).exp())[:, None]

    def _look_up(self, rows: slice) -> Tensor:
        table = _table()[None, rows].to(self.place)
        found = torch.nn.functional.grid_sample(table, self.place[None], "bilinear", "border", True)
        return found[0] * self.deviation


@cache
def _table() -> Tensor:
    """The mean, the deviation and four quantiles, from the mode and in Laplace's deviations."""
    with torch.inference_mode(False), torch.device("cpu"):
        variance = (2 * torch.linspace(*LOG_DEVIATIONS, dtype=torch.float64)).exp()[:, None, None]
        tilt = torch.linspace(*TILTS, dtype=torch.float64).sinh().exp()[:, None]
        deviation = (variance / (1 + tilt)).sqrt()
        grid = torch.linspace(-1, 1, 301, dtype=tilt.dtype)
        left = 6 * variance.sqrt().minimum(deviation + 3 * variance / (1 + tilt))
        right = (6 * deviation).minimum((20 * variance / tilt).log1p() + 2)
        t = (right - left) / 2 + (right + left) / 2 * grid
        weights = (-(t.square() / 2 + tilt * (t.expm1() - t)) / variance).softmax(-1)
        t = t / deviation
        mean = (weights * t).sum(-1, keepdim=True)
        spread = (weights * (t - mean).square()).sum(-1, keepdim=True).sqrt()
        below = weights.cumsum(-1) - weights / 2
        wanted = torch.special.ndtr(t.new_tensor([-Z_95, -INNER, INNER, Z_95])).repeat(
            *t.shape[:2], 1
        )
        after = torch.searchsorted(below, wanted)
        (a, b), (x, y) = ((z.gather(-1, after - 1), z.gather(-1, after)) for z in (below, t))
        return torch.cat([mean, spread, x.lerp(y, (wanted - a) / (b - a))], -1).permute(2, 0, 1)


def mixture_quantile(mean: Tensor, deviation: Tensor, z: float) -> Tensor:
    """At the normal deviate z, of an equal mixture of the normals along the first axis.

    Newton's method on the probit scale starts from the mixture's moments, and keeps to a bracket.
    """
    sign = math.copysign(1, z)
    mean, z = mean * sign, abs(z)
    own = torch.add(mean, deviation, alpha=z)
    low, high, centre = own.amin(0), own.amax(0), mean.mean(0)
    spread = ((mean - centre).square().mean(0) + deviation.square().mean(0)).sqrt()
    at, steepness = (centre + z * spread).clamp(low, high), 1 / (deviation * math.sqrt(2))
    rough = deviation.mean(0) < ROUGH * spread
    at = _solve(mean, steepness, z, torch.stack([low, at, high]), NEWTON_STEPS)
    if rough.any():
        steepness = steepness.expand_as(mean)[:, rough]
        at[:, rough] = _solve(mean[:, rough], steepness, z, at[:, rough], ROUGH_STEPS)
    return at[1] * sign


def _solve(mean: Tensor, steepness: Tensor, z: float, bracket: Tensor, steps: int) -> Tensor:
    low, at, high = bracket
    for _ in range(steps):
        distance = (at - mean).mul_(steepness).clamp_(-25, 25)
        found = -torch.special.ndtri(distance.erfc().mean(0) / 2)
        density = distance.square_().neg_().exp_().mul_(steepness).mean(0) * math.sqrt(2)
        low, high = torch.where(found < z, at, low), torch.where(found < z, high, at)
        step = at + (z - found) * (-found.square() / 2).exp() / density
        at = torch.where((low <= step) & (step <= high), step, (low + high) / 2)
    return torch.stack([low, at, high])
