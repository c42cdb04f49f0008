"""Where to put the nodes of the one integral that a subject needs.

The hazard sees the scores only through a log risk s_c for each cause. Given the outcomes,
s = μ + Lx with x standard normal, so the survival factor is an expectation over x alone, of
exp Σ_c {Δ_c (Lx)_c - exp(offset_c + (Lx)_c)}, where the offset is μ + log H₀(T).
"""

import math

import torch
from torch import Tensor

from torchfjm.nn.integrate.adaptive import CausesQuadrature, Integrand

NODES_AT_ONCE = 2**18


class Quadrature:
    """For one cause, the trapezoid rule over the region where the integrand is not negligible.

    The integrand is smooth and dies off on all sides, so the error falls exponentially with the
    step. Region and step keep a subject's relative error near `tolerance`, however skewed a large
    variance makes it. More causes would need too large a grid, and take adaptive Gauss-Hermite of
    an order that resolves a forecast's chance too. If it `is_rough`, the error is near 1e-6.
    """

    def __init__(self, tolerance: float = 1e-9, is_rough: bool = False) -> None:
        self.depth, self.is_rough = -math.log(tolerance), is_rough

    def subjects_at_once(self, n_causes: int) -> int:
        return NODES_AT_ONCE // max(50, (12 if self.is_rough else 28) ** n_causes)

    def nodes(self, offset: Tensor, factor: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        if len(offset) > 1:
            return self._adaptive(offset, factor, event)
        nodes, step = self._on_line(offset[0], factor[0, 0], event[0])
        log_step = (step / math.sqrt(2 * math.pi)).log()
        return nodes, torch.addcmul(log_step, nodes[0], nodes[0], value=-0.5)

    def _on_line(self, offset: Tensor, spread: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        # The Cox step also weighs by eˢ, which is the same integrand with one more event.
        depth, variance = self.depth, spread.square()
        events = torch.stack([event, event + 1])
        hazard = hazard_at_mode(offset + events * variance, variance)
        mode, curvature = spread * (events - hazard), 1 + hazard[1] * variance

        # At a distance t from its mode, the log integrand has dropped by
        # t²/2 + hazard (exp(σt) - 1 - σt). Both reaches are upper bounds on where that is `depth`.
        left = torch.full_like(spread, math.sqrt(2 * depth))
        decay = torch.expm1(-spread * left)
        left = left - (decay + spread * left) / (left / hazard[0] - spread * decay)
        right = (2 * depth / curvature).sqrt()
        right = right.minimum(torch.log1p(depth / hazard[1] + spread * right) / spread)
        start, width = mode[0] - left, mode[1] + right - mode[0] + left

        # The steps must resolve the peak, and the cliff of exp(-eˢ), which is π/2 wide in s.
        density = (depth * curvature / 2 + variance * (depth / math.pi) ** 2).sqrt() / math.pi
        count = int((width * density).nan_to_num(0).clamp(8, 2048).max().ceil())
        step = width / count
        grid = torch.arange(count + 1, dtype=step.dtype, device=step.device)
        return torch.addcmul(start, grid[:, None], step)[None], step

    def _adaptive(self, offset: Tensor, factor: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        slopes = factor.movedim(-1, 0).contiguous()
        linear, rule = (event.T[:, None] @ slopes)[:, 0], CausesQuadrature(self.is_rough)
        # With no hazard yet, the axes are still those along which the risks vary most.
        log_rate = offset.T.clamp(min=-30).contiguous()
        nodes, log_weights = rule.nodes(Integrand(log_rate, slopes, linear))
        return nodes.permute(2, 1, 0).contiguous(), log_weights.T.contiguous()


class MonteCarlo:
    """Equally weighted normal draws, in antithetic pairs. One seed gives one stream of them."""

    def __init__(self, draws: int, seed: int, device: torch.device) -> None:
        self.pairs = (draws + 1) // 2
        self.generator = torch.Generator(device).manual_seed(seed)

    def subjects_at_once(self, n_causes: int) -> int:
        return max(1, NODES_AT_ONCE // (2 * self.pairs))

    def nodes(self, offset: Tensor, factor: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        # Drawn in float32, which is several times faster and far finer than the sampling error.
        half = offset.new_empty(len(offset), self.pairs, offset.shape[1], dtype=torch.float32)
        half = half.normal_(generator=self.generator).to(offset.dtype)
        return torch.cat([half, -half], 1), offset.new_full((1, 1), -math.log(2 * self.pairs))


def hazard_at_mode(exponent: Tensor, variance: Tensor) -> Tensor:
    """The λ = exp(exponent - variance λ), by Winitzki's Lambert function and a Newton step."""
    exponent = (exponent + variance.log()).clamp(min=-60)
    soft = torch.nn.functional.softplus(exponent)
    lambert = soft * (1 - torch.log1p(soft) / (2 + soft))
    return lambert * (1 + exponent - lambert.log()) / ((1 + lambert) * variance)
