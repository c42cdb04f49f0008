"""The integral over the scores when the hazard changes in time.

With x standard normal, the integrand is exp{b'x - Σ exp(a + u'x)}, summed over a subject's rows.
It is log-concave, and each subject's nodes are centred at its mode and scaled by its curvature.
One direction, the overall level of the hazard, carries nearly all that is not Gaussian, so the
principal axes of the curvature get fewer and fewer nodes, and the first follow the skew too.
The subject is the first axis of every tensor.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.integrate.gauss import Rule, normal_product
from torchfjm.nn.integrate.risk import bounded_exp

MOST_NEWTON_STEPS = 60
SKEWED_AXES = 2
ORDERS = ((5,), (7, 5), (11, 7), (17, 11, 5))
"""Of Gauss-Hermite on the leading axes, at each level."""
ORDERS_ALONE = (11, 31, 101, 301)
"""The same where there is one axis. A log risk with a large variance needs the longest."""
MOST_ORDERS = (101, 41, 21)
"""On each axis of `CausesQuadrature`."""


class Integrand(NamedTuple):
    log_rate: Tensor
    """a: (subject, row)."""
    slopes: Tensor
    """u: (subject, row, axis)."""
    linear: Tensor
    """b: (subject, axis)."""

    def curvature(self, rates: Tensor) -> Tensor:
        """Σ rates uu': (subject, axis, axis)."""
        return self.slopes.mT @ (self.slopes * rates[..., None])


class AdaptiveRule(ABC):
    """A rule for the standard normal, moved to Laplace's approximation of each integrand."""

    @abstractmethod
    def standard(self, n_axes: int, slopes: Tensor | None = None) -> Rule:
        """The rule before it is moved. `slopes` are the log rates' along its axes, if known."""

    @torch.no_grad()
    def nodes(self, integrand: Integrand, focus: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """x (subject, node, axis), and log weights (subject, node) for a standard normal.

        `focus` (subject, axis, axis) is a curvature whose directions need many nodes too.
        """
        mode, rates = find_mode(integrand)
        values, axes = torch.linalg.eigh(integrand.curvature(rates).nan_to_num(0, 0, 0))
        precision = 1 + values.flip(-1).clamp(min=0)
        root = axes.flip(-1) * precision.rsqrt()[:, None]
        if focus is not None:
            both = root.mT @ focus @ root + (1 - 1 / precision).diag_embed()
            root = root @ torch.linalg.eigh(both.nan_to_num(0, 0, 0)).eigenvectors.flip(-1)
        # An axis's sign is arbitrary, and would differ between processors and orders of outcomes.
        root = root * torch.where((rates[:, None] @ integrand.slopes) @ root < 0, -1, 1)

        slopes = integrand.slopes @ root
        standard, weights = self.standard(mode.shape[1], slopes)
        log_weights = (weights.log() + standard.square().sum(1) / 2).to(mode)
        points = standard.to(mode).repeat(len(mode), 1, 1)
        for axis, along in enumerate(slopes[..., :SKEWED_AXES].unbind(2)):
            values, which = (
                x.to(mode.device) for x in standard[:, axis].unique(return_inverse=True)
            )
            moved, log_slope = (
                x.to(mode) for x in _follow_skew(values, rates.double(), along.double())
            )
            points[..., axis], log_weights = moved[:, which], log_weights + log_slope[:, which]
        nodes = mode[:, None] + points @ root.mT
        volume = precision.log().sum(1, keepdim=True)
        return nodes, log_weights - (nodes.square() @ torch.ones_like(mode[0]) + volume) / 2


class AdaptiveQuadrature(AdaptiveRule):
    """Adaptive Gauss-Hermite. `level`, a position in `ORDERS`, says how fine it is.

    It is exact to degree 5 on every axis, because the missing information is a fourth moment.
    """

    def __init__(self, level: int = 1) -> None:
        self.level = level

    def standard(self, n_axes: int, slopes: Tensor | None = None) -> Rule:
        orders = (ORDERS_ALONE[self.level],) if n_axes == 1 else ORDERS[self.level]
        return normal_product(orders, n_axes, 5)


class CausesQuadrature(AdaptiveRule):
    """With a row for each cause. An axis has more nodes, the more any log risk varies along it."""

    def __init__(self, is_rough: bool) -> None:
        self.is_rough = is_rough

    def standard(self, n_axes: int, slopes: Tensor | None = None) -> Rule:
        assert slopes is not None
        spread = slopes.abs().nan_to_num(0).amax((0, 1))
        wanted = 3.5 + 4 * spread if self.is_rough else 7 + 16 * spread.square()
        orders = [
            math.ceil(min(x, most)) | 1
            for x, most in zip(wanted.tolist(), MOST_ORDERS, strict=False)
        ]
        # Under a large variance, one tail is far longer than Laplace's.
        least = 1e-12 if self.is_rough or max(orders) < 41 else 1e-18
        nodes, weights = normal_product(tuple(orders), n_axes, 5, least)
        return nodes[weights > least], weights[weights > least]


class ForecastQuadrature(AdaptiveRule):
    """For a chance, which can climb from 0 to 1 within a small part of the posterior's range."""

    def __init__(self, is_rough: bool = False) -> None:
        self.orders = (11, 3) if is_rough else (120, 5)

    def standard(self, n_axes: int, slopes: Tensor | None = None) -> Rule:
        return normal_product(self.orders, n_axes, 3)


def _follow_skew(points: Tensor, rates: Tensor, along: Tensor) -> tuple[Tensor, Tensor]:
    """Move standard normal `points` to where the integrand has fallen as far as a normal would.

    This is the signed root transformation, which cuts Gauss-Hermite's error some fifty times.
    `along` (subject, row) is the log rates' slope on one axis. The rows are taken as one, with the
    same second and third derivatives. Returns (subject, point), and the log of the map's slope.
    """
    share = (rates * along.square()).sum(1, keepdim=True).clamp(1e-12, 1 - 1e-9)
    skew = (rates * along**3).sum(1, keepdim=True) / share
    skew = skew.sign().masked_fill(skew == 0, 1) * skew.abs().clamp(1e-3, 20)
    central, given = points.abs() < 1e-6, points
    points = points.masked_fill(central, 1)
    moved = points - share * skew * points.square() / 6 / (1 + (share * skew * points).abs() / 3)
    for _ in range(5):
        growth = torch.expm1(skew * moved)
        slope = (1 - share) * moved + share * growth / skew
        fall = (1 - share) * moved.square() / 2 + share * (growth - skew * moved) / skew.square()
        # Newton's method on the log of the fall, which is nearly straight on both sides.
        moved = moved * (-(2 * fall / points.square()).log() * fall / (slope * moved)).exp()
    slope = (1 - share) * moved + share * torch.expm1(skew * moved) / skew
    return torch.where(central, given, moved), (points / slope).log().masked_fill(central, 0)


def plus_identity(curvature: Tensor, identity: Tensor) -> Tensor:
    """The precision, which stays definite even where rounding loses the 1s."""
    nudge = 100 * torch.finfo(curvature.dtype).eps
    return torch.addcmul(curvature + identity, curvature, identity, value=nudge)


def find_mode(integrand: Integrand) -> tuple[Tensor, Tensor]:
    """By Newton's method. Returns the mode (subject, axis), and the rates there (subject, row)."""
    log_rate, slopes, linear = integrand
    mode, identity = torch.zeros_like(linear), linear.new_ones(linear.shape[1]).diag()
    settled = max(1e-3, math.sqrt(torch.finfo(mode.dtype).eps) * 100)  # a step squares the error
    for _ in range(MOST_NEWTON_STEPS):
        rates = bounded_exp(log_rate)
        gradient = linear - mode - (rates[:, None] @ slopes)[:, 0]
        precision = plus_identity(integrand.curvature(rates), identity)
        step = torch.linalg.solve_ex(precision, gradient).result
        step = step.nan_to_num(0, 0, 0)  # a hazard that has run off to infinity
        change = (slopes @ step[..., None])[..., 0]
        # The quadratic knows nothing of a rate that is small now and would explode.
        room = 2 + (-log_rate).relu()
        length = 1 / (change / room).amax(1, keepdim=True).clamp(min=1)
        mode, log_rate = mode + length * step, log_rate + length * change
        if not (step.abs() > settled).any():
            break
    return mode, bounded_exp(log_rate)
