"""Follow-up as rows of a Poisson regression, and the log density of any history of events.

Each node of an integral over time is a row with an exposure and no event. The last few rows hold
the events, and have no exposure. The subject is the first axis.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.baselines.baseline import BaselineDesign
from torchfjm.nn.events.interval import Interval
from torchfjm.nn.events.onset import Onset
from torchfjm.nn.integrate.risk import bounded_rates


class Rows(NamedTuple):
    """All that the hazards of some subjects need, and that no parameter changes."""

    functions: Tensor
    """The association's φ: (subject, row, function)."""
    baselines: tuple[BaselineDesign, ...]
    """One for each cause."""
    log_exposure: Tensor
    """-inf where a cause does not act, and for padding: (subject, cause, row)."""
    covariates: Tensor
    """Standardised: (subject, episode, term)."""
    episode: Tensor
    """(subject, row)"""
    in_time: Tensor
    """For effects that change, covariates times functions of time: (subject, row, feature)."""
    events: Tensor
    """Those at known times, as 0.0 or 1.0, in the last rows alone: (subject, cause, row)."""
    time: Tensor
    """(subject, row)"""
    log_risk: Tensor | None = None
    """A term from outside the model that changes: (subject, 1 or cause, row)."""
    inputs: Tensor | None = None
    """The design of each input of a nonlinear term: (subject, row, input, basis)."""
    recorded: Tensor | None = None
    """For a nonlinear formula, the covariates in the user's units: (subject, row, term)."""
    before_entry: Tensor | None = None
    """(subject, row), or None without delayed entry."""
    interval: Interval | Onset | None = None

    @property
    def at_events(self) -> slice:
        return slice(self.episode.shape[1] - self.events.shape[2], None)

    @property
    def joint_rows(self) -> slice:
        """Those that enter the log density together, and not as a sum."""
        if (interval := self.interval) is None:
            return slice(0, 0)
        return slice(interval.rows.start, interval.rows.stop + isinstance(interval, Onset))

    def by_row(self) -> Tensor:
        """The features that do not depend on the scores: (subject, row, feature)."""
        covariates = self.covariates.take_along_dim(self.episode[..., None], 1)
        return torch.cat([covariates, self.in_time], 2) if self.in_time.numel() else covariates

    def log_density(self, log_hazards: Sequence[Tensor]) -> Tensor:
        """log f(T, Δ | η) (subject, node), from each cause's log hazard (subject, node, row)."""
        total, inside, interval = self.events.new_zeros(()), [], self.interval
        first = self.at_events.start
        for cause, log_hazard in enumerate(log_hazards):
            before, at_events = log_hazard.split([first, log_hazard.shape[2] - first], 2)
            rates = bounded_rates(before + self.log_exposure[:, None, cause, :first])
            if interval is not None:
                inside.append(rates[..., interval.rows])
                rates = rates[..., : interval.rows.start]
            total = total + (at_events * self.events[:, None, cause]).sum(2) - rates.sum(2)
        if interval is None:
            return total
        at_event = torch.stack([x[..., first] for x in log_hazards], 2)
        return total + interval(torch.stack(inside, 2), at_event)

    def expected_events(self, log_hazards: Tensor) -> Tensor:
        """Less any share of an event within an interval: (subject, node, cause, row)."""
        rates = bounded_rates(log_hazards + self.log_exposure[:, None])
        if (interval := self.interval) is not None:
            inside, first = rates[..., interval.rows], self.at_events.start
            in_rates, at_event = _slopes(interval, inside, log_hazards[..., first])
            rates[..., interval.rows], rates[..., first] = -inside * in_rates, -at_event
        return rates

    def take(self, subjects: slice) -> Self:
        parts: Any = (x[subjects] if isinstance(x, Tensor) else x for x in self)
        found = type(self)(*parts)
        baselines = tuple(design.take(subjects) for design in self.baselines)
        return found._replace(
            baselines=baselines, interval=self.interval and self.interval.take(subjects)
        )

    def until_entry(self) -> Self | None:
        if self.before_entry is None:
            return None
        return self._replace(
            log_exposure=self.log_exposure.masked_fill(~self.before_entry[:, None], -math.inf),
            events=torch.zeros_like(self.events),
            before_entry=None,
            interval=None,
        )


@torch.inference_mode(False)
@torch.enable_grad()
def _slopes(interval: Any, *arguments: Tensor) -> tuple[Tensor, ...]:
    leaves = [x.clone().requires_grad_() for x in arguments]
    interval = interval._make([interval.rows, *(x.clone() for x in interval[1:])])
    return torch.autograd.grad(interval(*leaves).sum(), leaves, materialize_grads=True)
