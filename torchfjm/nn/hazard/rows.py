"""Follow-up as rows of a Poisson regression, which is how any hazard enters the likelihood.

Each node of an integral over time is a row with an exposure and no event. The last few rows hold
the events, and have no exposure. The subject is the first axis.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.hazard.baseline import BaselineDesign
from torchfjm.nn.hazard.interval import Interval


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
    before_entry: Tensor | None = None
    """(subject, row), or None without delayed entry."""
    interval: Interval | None = None

    @property
    def at_events(self) -> slice:
        return slice(self.episode.shape[1] - self.events.shape[2], None)

    def by_row(self) -> Tensor:
        """The features that do not depend on the scores: (subject, row, feature)."""
        covariates = self.covariates.take_along_dim(self.episode[..., None], 1)
        return torch.cat([covariates, self.in_time], 2) if self.in_time.numel() else covariates

    def known_log_risk(self, weight: Tensor) -> Tensor:
        """Their part (subject, cause, row) of the log hazard, from γ (cause, feature)."""
        steady, changing = weight.tensor_split([self.covariates.shape[2]], 1)
        known = (steady @ self.covariates.mT).take_along_dim(self.episode[:, None], 2)
        known = known if self.log_risk is None else known + self.log_risk
        return known + changing @ self.in_time.mT if changing.numel() else known

    def residuals(self, rates: Tensor) -> Tensor:
        """The observed less the expected events, from `rates` (subject, node, cause, row)."""
        residuals = -rates
        residuals[..., self.at_events] += self.events[:, None]
        return residuals

    def take(self, subjects: slice) -> Self:
        return type(self)(
            self.functions[subjects],
            tuple(design.take(subjects) for design in self.baselines),
            self.log_exposure[subjects],
            self.covariates[subjects],
            self.episode[subjects],
            self.in_time[subjects],
            self.events[subjects],
            self.time[subjects],
            None if self.log_risk is None else self.log_risk[subjects],
            None if self.before_entry is None else self.before_entry[subjects],
            self.interval and self.interval.take(subjects),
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
