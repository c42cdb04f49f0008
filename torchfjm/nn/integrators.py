"""The one integral that a subject needs.

The hazard sees the scores only through the log risk s. Given the outcomes, s = μ + σx with x
standard normal, so the survival factor is E[exp(Δs - H₀eˢ)] over x alone. An integrator says where
to put the nodes x; all else is common to them.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Integrator(Protocol):
    def nodes(self, offset: Tensor, spread: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes x and log weights (node, subject) for an expectation over a standard normal.

        The integrand is exp(Δσx - exp(offset + σx)), where `spread` is σ and `event` is Δ, and
        also that times exp(σx).
        """


class Quadrature:
    """The trapezoid rule, over the range in which each subject's integrand is not negligible.

    The integrand is smooth and dies off at both ends, so the error falls exponentially with the
    step. Range and step are set to keep a subject's relative error below `tolerance`. Unlike
    Gauss-Hermite, this does not suffer from the skew that a large σ brings.
    """

    MOST_NODES = 2048

    def __init__(self, tolerance: float = 1e-9) -> None:
        self.depth = -math.log(tolerance)

    def nodes(self, offset: Tensor, spread: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        depth, variance = self.depth, spread.square()
        events = torch.stack([event, event + 1])
        lambert = _lambert_of_exp(offset + events * variance + variance.log())
        hazard = lambert / variance
        mode = spread * (events - hazard)

        # At a distance t from its mode, the log integrand has dropped by
        # t²/2 + hazard (exp(σt) - 1 - σt). Both reaches are upper bounds on where that is `depth`.
        left = torch.full_like(spread, math.sqrt(2 * depth))
        for _ in range(2):
            decay = torch.expm1(-spread * left)
            drop = left.square() / 2 + hazard[0] * (decay + spread * left)
            left = left - (drop - depth) / (left - hazard[0] * spread * decay)
        right = (2 * depth / (1 + lambert[1])).sqrt()
        right = right.minimum(torch.log1p(depth / hazard[1] + spread * right) / spread)
        start, width = mode[0] - left, mode[1] + right - mode[0] + left

        # The step must resolve the peak, and the cliff of exp(-eˢ), which is π/2 wide in s.
        density = (
            depth * (1 + lambert[1]) / 2 + variance * (depth / math.pi) ** 2
        ).sqrt() / math.pi
        needed = (width * density).nan_to_num(0).clamp(max=self.MOST_NODES)
        count = max(16, math.ceil(needed.max().item())) if len(needed) else 16
        step = width / count
        grid = torch.arange(count + 1, dtype=step.dtype, device=step.device)[:, None]
        nodes = torch.addcmul(start, grid, step)
        return nodes, torch.addcmul((step / math.sqrt(2 * math.pi)).log(), nodes, nodes, value=-0.5)


class MonteCarlo:
    """Equally weighted normal draws, in antithetic pairs. One seed gives one stream of them."""

    def __init__(self, draws: int, seed: int, device: torch.device) -> None:
        self.pairs = (draws + 1) // 2
        self.generator = torch.Generator(device).manual_seed(seed)

    def nodes(self, offset: Tensor, spread: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        # Drawn in float32, which is several times faster and far finer than the sampling error.
        half = offset.new_empty(self.pairs, len(offset), dtype=torch.float32)
        half = half.normal_(generator=self.generator).to(offset.dtype)
        return torch.cat([half, -half]), offset.new_full((1, 1), -math.log(2 * self.pairs))


class RiskPosterior(NamedTuple):
    """The log risk s = μ + σx given the outcomes and the survival data, as weighted nodes."""

    mean: Tensor
    """μ, given the outcomes alone: (subject)."""
    spread: Tensor
    """σ, given the outcomes alone: (subject)."""
    nodes: Tensor
    """x: (node, subject)."""
    weights: Tensor
    """(node, subject), summing to 1."""
    log_integral: Tensor
    """log E[exp(Δs - H₀eˢ) | y]: (subject)."""

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of x."""
        weighted = self.weights * self.nodes
        mean = weighted.sum(0)
        return mean, (weighted * self.nodes).sum(0) - mean.square()

    def weighted_by_risk(self) -> tuple[Tensor, "RiskPosterior"]:
        """log E[eˢ], and this distribution reweighted by eˢ."""
        peak = self.spread * self.nodes.amax(0)
        weights = self.weights * torch.addcmul(-peak, self.spread, self.nodes).exp()
        total = weights.sum(0)
        return self.mean + peak + total.log(), self._replace(weights=weights / total)


def integrate(
    mean: Tensor, variance: Tensor, event: Tensor, log_hazard: Tensor, integrator: Integrator
) -> RiskPosterior:
    """Weigh s ~ N(mean, variance) by the survival data Δ and log H₀(T), all (subject)."""
    limits = torch.finfo(variance.dtype)
    spread = (variance + limits.eps).sqrt()  # the root has no derivative at 0
    offset = mean + log_hazard
    nodes, log_weights = integrator.nodes(offset.detach(), spread.detach(), event)
    hazard = torch.addcmul(offset, spread, nodes).clamp(max=math.log(limits.max) - 10).exp()
    terms = torch.addcmul(log_weights - hazard, event * spread, nodes)
    peak = terms.detach().amax(0)
    weights = (terms - peak).exp()
    total = weights.sum(0)
    return RiskPosterior(mean, spread, nodes, weights / total, event * mean + peak + total.log())


def _lambert_of_exp(exponent: Tensor) -> Tensor:
    """Lambert's W at exp(exponent): Winitzki's approximation and two Newton steps."""
    exponent = exponent.clamp(min=-60)
    soft = torch.nn.functional.softplus(exponent)
    value = soft * (1 - torch.log1p(soft) / (2 + soft))
    for _ in range(2):
        value = value * (1 + exponent - value.log()) / (1 + value)
    return value
