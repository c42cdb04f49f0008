"""The log risks, weighed by the survival data."""

import math
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor


class Integrator(Protocol):
    def nodes(self, offset: Tensor, factor: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        """x (cause, node, subject) and log weights (node, subject) for a standard normal.

        `offset` and `event` Δ are (cause, subject), and `factor` L is (cause, cause, subject).
        """

    def subjects_at_once(self, n_causes: int) -> int:
        """How many subjects' nodes to hold in memory together."""


class RiskPosterior(NamedTuple):
    """The linear forms s = μ + Lx of the scores that the hazard sees, as weighted nodes."""

    mean: Tensor
    """μ, given the outcomes alone: (form, subject)."""
    factor: Tensor
    """L, given the outcomes alone: (form, form, subject)."""
    nodes: Tensor
    """x: (form, node, subject)."""
    weights: Tensor
    """(node, subject), summing to 1."""
    hazard: Tensor
    """The cumulative hazard λ at the subject's duration: (cause, node, subject)."""
    log_integral: Tensor
    """log E[exp(Δ's - Σλ) | y]: (subject)."""

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[x] (form, subject), and Cov[x] - I (form, form, subject)."""
        weighted = self.weights * self.nodes
        mean = weighted.sum(1)
        identity = torch.eye(len(mean), dtype=mean.dtype, device=mean.device)[..., None]
        second = torch.stack([(row * self.nodes).sum(1) for row in weighted])
        return mean, second - mean[:, None] * mean - identity

    def values(self) -> Tensor:
        """s: (form, node, subject)."""
        return at_nodes(self.mean, self.factor, self.nodes)

    def weighted_by_hazard(self, cause: int) -> tuple[Tensor, Self]:
        """E[λ] (subject) for one cause, and this distribution reweighted by λ."""
        weights = self.weights * self.hazard[cause]
        total = weights.sum(0)
        tiny = torch.finfo(total.dtype).tiny
        return total, self._replace(weights=weights / total.clamp(min=tiny))


def integrate(
    mean: Tensor, factor: Tensor, event: Tensor, log_hazard: Tensor, integrator: Integrator
) -> RiskPosterior:
    """Weigh s = mean + factor x by the survival data Δ and log H₀(T), each (cause, subject)."""
    offset = mean + log_hazard
    nodes, terms = integrator.nodes(offset.detach(), factor.detach(), event)
    hazard = bounded_exp(at_nodes(offset, factor, nodes))
    slopes = (event[:, None] * factor).sum(0)
    for slope, coordinate, own_hazard in zip(slopes, nodes, hazard, strict=True):
        terms = torch.addcmul(terms - own_hazard, slope, coordinate)
    weights, log_total = normalise(terms)
    return RiskPosterior(mean, factor, nodes, weights, hazard, (event * mean).sum(0) + log_total)


def at_nodes(mean: Tensor, factor: Tensor, nodes: Tensor) -> Tensor:
    values = mean[:, None]
    for column, coordinate in zip(factor.unbind(1), nodes, strict=True):
        values = torch.addcmul(values, column[:, None], coordinate)
    return values


def systematic_resample(weights: Tensor, levels: Tensor) -> Tensor:
    """The nodes (subject, level) at which their `weights` (subject, node) add up to each level."""
    totals = weights.cumsum(1).contiguous()
    chosen = torch.searchsorted(totals, levels.repeat(len(totals), 1))
    return chosen.clamp(max=totals.shape[1] - 1)


def normalise(log_weights: Tensor, axis: int = 0) -> tuple[Tensor, Tensor]:
    """Weights that sum to 1 over `axis`, and the log of what they summed to."""
    peak = log_weights.detach().amax(axis, keepdim=True)
    # Below the floor, exp and all that follows would crawl through subnormal numbers.
    floor = math.log(torch.finfo(peak.dtype).tiny) / 2
    weights = (log_weights - peak).clamp(min=floor).exp()
    total = weights.sum(axis, keepdim=True)
    return weights / total, (peak + total.log()).squeeze(axis)


def bounded_exp(exponent: Tensor) -> Tensor:
    return exponent.clamp(max=largest_exponent(exponent.dtype)).exp()


def bounded_rates(log_rates: Tensor) -> Tensor:
    """Their exponentials, in place. Below the floor, all would crawl through subnormal numbers."""
    floor = math.log(torch.finfo(log_rates.dtype).tiny) / 4
    ceiling = largest_exponent(log_rates.dtype)
    log_rates.detach().clamp_(floor, ceiling)  # unseen by autograd, which saves it two passes
    return log_rates.exp_()


def largest_exponent(dtype: torch.dtype) -> float:
    """Where a hazard is as good as infinite, but its fourth power is still finite."""
    return math.log(torch.finfo(dtype).max) / 10 + 8
