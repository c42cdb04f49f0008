"""An illness that is seen only at visits, so that some fall ill and die unseen.

After their last clear visit, a subject either stays well, or falls ill within one of the rows that
follow and stays alive. The likelihood sums these paths (Joly and others, 2002). The causes are
well->ill, well->dead and ill->dead, and within a row their hazards count as constant.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.nn.events.interval import MODE_UPDATES
from torchfjm.nn.integrate.adaptive import Integrand
from torchfjm.nn.integrate.risk import bounded_rates

IMPOSSIBLE = -1e30
"""A log chance. -inf would give a NaN gradient."""


class Onset(NamedTuple):
    rows: slice
    """Those from the last clear visit until the diagnosis or the end, in order of time."""
    cause: Tensor
    """1 first for a diagnosis that ends them, or second for a death: (subject, cause)."""
    barred: Tensor
    """Whether a cause has no hazard in the subject's stratum: (subject, cause)."""

    def take(self, subjects: slice) -> Self:
        return self._replace(cause=self.cause[subjects], barred=self.barred[subjects])

    def __call__(self, rates: Tensor, at_event: Tensor) -> Tensor:
        """The log likelihood (subject, node), from its `rates` (subject, node, cause, row).

        `at_event` (subject, node, cause) has the log hazards at each subject's first event.
        """
        return self.paths(rates, at_event).logsumexp(2)

    def paths(self, rates: Tensor, at_event: Tensor) -> Tensor:
        """The log likelihood of an onset in each row, and last of none: (subject, node, row +
        1)."""
        death = at_event.masked_fill(self.barred[:, None], IMPOSSIBLE) * self.cause[:, None, 1:2]
        well = death[..., 1:2] - rates[:, :, :2].sum((2, 3))[..., None]
        return torch.cat(
            [log_onsets(rates) + death[..., 2:], well + IMPOSSIBLE * self.cause[:, None, :1]], 2
        )

    def integrand(
        self, log_rate: Tensor, linear: Tensor, mode_of: Callable[[Integrand], Tensor], bends: bool
    ) -> Integrand:
        """As `Interval.integrand`: the events and exposures that are expected at the mode."""
        inside, slopes = log_rate[:, :, self.rows], log_rate[..., 1:].flatten(1, 2).contiguous()
        at_death = log_rate[:, 1:, self.rows.stop, 1:] * self.cause[:, 1, None, None]

        def integrand(mode: Tensor) -> Integrand:
            rates = bounded_rates(
                inside[..., 0] + (inside[..., 1:] @ mode[:, None, :, None])[..., 0]
            )
            shares = self.paths(rates[:, None], rates.sum(2).log()[:, None])[:, 0].softmax(1)
            onset, never = shares[:, :-1], shares[:, -1:]
            ill = (onset.cumsum(1) - onset / 2).clamp(1e-12, 1 - 1e-6)
            offsets = log_rate[..., 0].clone()
            offsets[:, :, self.rows] += torch.stack([1 - ill, 1 - ill, ill], 1).log()
            events = (onset[:, None] @ inside[:, 0, :, 1:])[:, 0] + at_death[:, 1].lerp(
                at_death[:, 0], never
            )
            return Integrand(offsets.flatten(1), slopes, linear + events)

        found = integrand(torch.zeros_like(linear))
        for _ in range(MODE_UPDATES):
            found = integrand(mode_of(found))
        return found


def log_onsets(rates: Tensor) -> Tensor:
    """The log chance (subject, node, row) of falling ill in each row, and outliving the last."""
    onset, death, later_death = rates.unbind(2)
    leaving = onset + death
    before = pad(leaving[..., :-1], (1, 0)).cumsum(2)
    after = pad(later_death[..., 1:], (0, 1)).flip(2).cumsum(2).flip(2)
    return onset.log() - before - after + _log_mean_exp(leaving, later_death)


def _log_mean_exp(a: Tensor, b: Tensor) -> Tensor:
    """log ∫ exp{-au - b(1 - u)} du over (0, 1)."""
    gap = (a - b).abs()
    far = gap.clamp(min=0.03)
    exact = (-torch.expm1(-far) / far).log() - a.minimum(b)
    return torch.where(gap < 0.03, (a - b).clamp(-1, 1).square() / 24 - (a + b) / 2, exact)
