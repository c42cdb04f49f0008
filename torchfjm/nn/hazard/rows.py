"""Follow-up as rows of a Poisson regression, which is how any hazard enters the likelihood.

Each node of the integral over time is a row with an exposure and no event. One last row, at the
duration, has the event and no exposure. The subject is the first axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.hazard.baseline import Baseline, BaselineDesign
from torchfjm.nn.hazard.follow_up import Episodes, TimeNodes


class Rows(NamedTuple):
    """All that the hazards of some subjects need, and that no parameter changes."""

    functions: Tensor
    """The association's φ: (subject, row, function)."""
    baselines: tuple[BaselineDesign, ...]
    """One for each cause."""
    log_exposure: Tensor
    """-inf for the last row, and for padding: (subject, cause, row)."""
    covariates: Tensor
    """Standardised: (subject, episode, term)."""
    episode: Tensor
    """(subject, row)"""
    before_entry: Tensor | None
    """(subject, row), or None without delayed entry."""

    @classmethod
    def at(
        cls,
        nodes: TimeNodes,
        episodes: Episodes,
        functions: Callable[[Tensor], Tensor],
        baselines: Sequence[Baseline],
        entry: Tensor | None,
    ) -> Self:
        """A row for each of `nodes`, and one at the end of the `episodes`."""
        time = torch.cat([nodes.time, episodes.stop[:, -1:]], 1)
        log_weight = torch.nn.functional.pad(nodes.weight, (0, 1)).log()
        designs = tuple(baseline.design(time, episodes.stratum) for baseline in baselines)
        exposures = [log_weight.masked_fill(~design.has_hazard, -math.inf) for design in designs]
        episode = torch.nn.functional.pad(nodes.episode, (0, 1), value=episodes.stop.shape[1] - 1)
        early = None if entry is None else (episodes.stop <= entry[:, None]).gather(1, episode)
        exposure = torch.stack(exposures, 1)
        return cls(functions(time), designs, exposure, episodes.covariates, episode, early)

    def by_row(self) -> Tensor:
        """The covariates: (subject, row, term)."""
        return self.covariates.take_along_dim(self.episode[..., None], 1)

    def take(self, subjects: slice) -> Self:
        return type(self)(
            self.functions[subjects],
            tuple(design.take(subjects) for design in self.baselines),
            self.log_exposure[subjects],
            self.covariates[subjects],
            self.episode[subjects],
            None if self.before_entry is None else self.before_entry[subjects],
        )

    def until_entry(self) -> Self | None:
        if self.before_entry is None:
            return None
        exposure = self.log_exposure.masked_fill(~self.before_entry[:, None], -math.inf)
        return self._replace(log_exposure=exposure, before_entry=None)
