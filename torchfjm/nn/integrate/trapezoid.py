"""Where to put the nodes of the one integral that a subject needs.

The hazard sees the scores only through a log risk s_c for each cause. Given the outcomes,
s = μ + Lx with x standard normal, so the survival factor is an expectation over x alone, of
exp Σ_c {Δ_c (Lx)_c - exp(offset_c + (Lx)_c)}, where the offset is μ + log H₀(T).
"""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchfjm.nn.small_matrices import product, transpose

NODES_AT_ONCE = 2**18


class Integrator(Protocol):
    def nodes(self, offset: Tensor, factor: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        """x (cause, node, subject) and log weights (node, subject) for a standard normal.

        `offset` and `event` Δ are (cause, subject), and `factor` L is (cause, cause, subject).
        """

    def subjects_at_once(self, n_causes: int) -> int:
        """How many subjects' nodes to hold in memory together."""


class Quadrature:
    """The trapezoid rule, over the region in which each subject's integrand is not negligible.

    The integrand is smooth and dies off on all sides, so the error falls exponentially with the
    step. Region and step keep a subject's relative error near `tolerance` with one cause, and near
    its power 3/4 with more. Unlike Gauss-Hermite, this does not mind the skew that a large variance
    brings.
    """

    def __init__(self, tolerance: float = 1e-9) -> None:
        self.depth = -math.log(tolerance)

    def subjects_at_once(self, n_causes: int) -> int:
        return max(4, NODES_AT_ONCE // 50**n_causes)

    def nodes(self, offset: Tensor, factor: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        if len(offset) == 1:
            nodes, volume = self._on_line(offset[0], factor[0, 0], event[0])
        else:
            nodes, volume = self._in_ball(offset, factor, event)
        log_weights = (volume / (2 * math.pi) ** (len(offset) / 2)).log()
        for coordinate in nodes:
            log_weights = torch.addcmul(log_weights, coordinate, coordinate, value=-0.5)
        return nodes, log_weights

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

        (count,) = count_steps(width[None], curvature, variance, depth, most=2048)
        step = width / count
        grid = torch.arange(count + 1, dtype=step.dtype, device=step.device)
        return torch.addcmul(start, grid[:, None], step)[None], step

    def _in_ball(self, offset: Tensor, factor: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        """The integrand falls from its mode at least as fast as a standard normal."""
        depth, covariance = 0.75 * self.depth, product(factor, transpose(factor))
        hazard = torch.zeros_like(offset)
        for cause in [*range(len(offset))] * 4:
            hazard[cause] = 0
            exponent = offset[cause] + (covariance[cause] * (event - hazard)).sum(0)
            hazard[cause] = hazard_at_mode(exponent, covariance[cause, cause])
        mode = (factor * (event - hazard)[:, None]).sum(0)

        squares = factor.square()
        curvature = 1 + (squares * hazard[:, None]).sum(0)
        radius = math.sqrt(2 * depth) + squares.sum(1).amax(0).sqrt() / 4
        most = round(250_000 ** (1 / len(offset)))
        counts = count_steps(2 * radius, curvature, squares.amax(0), depth, most)
        axes = [
            torch.arange(count + 1, dtype=mode.dtype, device=mode.device) * 2 / count - 1
            for count in counts
        ]
        grid = torch.cartesian_prod(*axes)
        grid = grid[grid.square().sum(1) <= 1].T
        volume = math.prod(2 / count for count in counts) * radius ** len(offset)
        return torch.addcmul(mode[:, None], grid[..., None], radius), volume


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


def count_steps(
    width: Tensor, curvature: Tensor, variance: Tensor, depth: float, most: int
) -> list[int]:
    """For each axis, the steps that give every subject an error of about exp(-depth).

    They must resolve the peak, and the cliff of exp(-eˢ), which is π/2 wide in s.
    """
    density = (depth * curvature / 2 + variance * (depth / math.pi) ** 2).sqrt() / math.pi
    needed = (width * density).nan_to_num(0).clamp(8, most)
    return needed.amax(-1).ceil().long().tolist()


def hazard_at_mode(exponent: Tensor, variance: Tensor) -> Tensor:
    """The λ = exp(exponent - variance λ), by Winitzki's Lambert function and a Newton step."""
    exponent = (exponent + variance.log()).clamp(min=-60)
    soft = torch.nn.functional.softplus(exponent)
    lambert = soft * (1 - torch.log1p(soft) / (2 + soft))
    return lambert * (1 + exponent - lambert.log()) / ((1 + lambert) * variance)
