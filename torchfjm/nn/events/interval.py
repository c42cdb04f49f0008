"""An event that is known only to lie within an interval (L, R].

Given survival to L, its likelihood is the chance that its cause comes first within the interval.
With one cause that is 1 - exp{H(L) - H(R)}.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.integrate.adaptive import Integrand
from torchfjm.nn.integrate.risk import bounded_exp, normalise

MODE_UPDATES = 2
"""How often the approximating integrand is matched again at its own mode."""
GOLDEN_RATIO = (1 + 5**0.5) / 2


class Interval(NamedTuple):
    rows: slice
    """Those that integrate the hazards over the intervals, in order of time."""
    cause: Tensor
    """1 for the event's cause, and all 0 for a subject with no interval: (subject, cause)."""

    def take(self, subjects: slice | Tensor) -> Self:
        return self._replace(cause=self.cause[subjects])

    def __call__(self, rates: Tensor, at_event: Tensor) -> Tensor:
        """The log likelihood (subject, node), from its `rates` (subject, node, cause, row)."""
        cause, present = self.cause[:, None, :, None], self.cause.sum(1, keepdim=True)
        total, of_cause = rates.sum(2), (rates * cause).sum(2) + (1 - present[..., None])
        before = torch.nn.functional.pad(total[..., :-1], (1, 0)).cumsum(2)
        by_row = of_cause.log() - total.log() + (-torch.expm1(-total)).log() - before
        return normalise(by_row, 2)[1] * present

    def integrand(
        self, log_rate: Tensor, linear: Tensor, mode_of: Callable[[Integrand], Tensor], bends: bool
    ) -> Integrand:
        """An integrand of Poisson rows that resembles the true one near its mode, to place nodes.

        In Λ, the interval's cumulative hazard, log(1 - exp(-Λ)) becomes a log Λ - bΛ. That starts
        as an event at the midpoint, and is then matched in slope and curvature.

        Args:
            log_rate: The rows' log rates as lines in (1, x): (subject, cause, row, 1 + axis).
            linear: The slopes of the exact events' log hazards: (subject, axis).
            mode_of: Gives an integrand's mode (subject, axis).
            bends: Whether the result keeps the term in b. It falls off a cliff that the truth
                lacks, and a rule that follows the skew would put no node beyond that.
        """
        inside, present = log_rate[:, :, self.rows], self.cause.sum(1, keepdim=True)
        slopes = log_rate[..., 1:].flatten(1, 2).contiguous()

        def integrand(mode: Tensor, match: bool, bends: bool = True) -> Integrand:
            logs = inside[..., 0] + (inside[..., 1:] @ mode[:, None, :, None])[..., 0]
            by_cause = (logs.softmax(2)[:, :, None] @ inside[..., 1:])[:, :, 0]
            overall = (logs.logsumexp(2).softmax(1)[:, None] @ by_cause)[:, 0]
            total = bounded_exp(logs.logsumexp((1, 2))).clamp(1e-3, 30)[:, None]
            total = total if match else torch.full_like(total, 1e-3)
            slope = total / torch.expm1(total)
            curvature = bends * slope * (slope + total - 1)
            own = (self.cause[:, None] @ by_cause)[:, 0]
            offsets = log_rate[..., 0].clone()
            offsets[:, :, self.rows] += (curvature / total).clamp(min=1e-30).log()[..., None]
            linear_term = own - present * (1 - slope - curvature) * overall
            return Integrand(offsets.flatten(1), slopes, linear + linear_term)

        found = integrand(torch.zeros_like(linear), match=False)
        for left in reversed(range(MODE_UPDATES)):
            found = integrand(mode_of(found), match=True, bends=bends or left > 0)
        return found


def spread_over_intervals(after: Tensor, by: Tensor) -> Tensor:
    """A time within each interval (after, by], such that those of like intervals lie evenly."""
    order = by.argsort(stable=True)
    rank = order[after[order].argsort(stable=True)].argsort()
    return by - (by - after) * (rank.to(by) * GOLDEN_RATIO).frac()
