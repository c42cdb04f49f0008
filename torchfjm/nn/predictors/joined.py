"""Several associations in one hazard, and the frailty, which is a score that no outcome shows."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.association import Association
from torchfjm.nn.predictors.features import Nonlinear
from torchfjm.nn.predictors.mixed import MixedModel

FIRST_FRAILTY = 0.5
"""A frailty of 0 is always a stationary point, so an optimiser cannot start there."""


class Frailty(Association):
    """A standard normal effect for each subject, which is one more column after the scores.

    Its coefficient in the last cause is the frailty's standard deviation, and is kept positive.
    """

    changes_in_time = False

    def __init__(self) -> None:
        super().__init__()
        self.names, self.linked, self.n_frailties = ["frailty"], [0], 1
        self.meanings = [
            "The frailty is what else makes a subject prone to recurrences. Its ratios are for one "
            "standard deviation of it, which is the recurrences' own coefficient."
        ]

    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        return torch.ones_like(time)[..., None]

    def coefficients(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        return nn.functional.pad(weight, (loadings.n_columns, 0))[:, None]

    def units(self, trajectories: MixedModel, loadings: MixedParameters) -> Tensor:
        return loadings.mean.new_ones(1)

    def start(self, weight: Tensor) -> Tensor:
        return torch.cat([weight[:-1], weight[-1:] + FIRST_FRAILTY])

    def rotated(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        return torch.where(weight[-1] < 0, -weight, weight)


class Joined(Association):
    """The features of each of `parts` in turn. Only the first may change in size with the ranks."""

    def __init__(self, parts: Sequence[Association]) -> None:
        super().__init__()
        self.parts: Any = nn.ModuleList(parts)
        self.names, self.linked, self.meanings = [], [], []
        for part in parts:
            self.linked += [len(self.names) + at for at in part.linked]
            self.names += part.names
            self.meanings += part.meanings * bool(part.linked)
            self.reference = part.reference if part.reads_curves else self.reference
        self.changes_in_time = any(part.changes_in_time for part in parts)
        self.n_frailties = sum(part.n_frailties for part in parts)

    @property
    def reads_curves(self) -> bool:
        return any(part.reads_curves for part in self.parts)

    def adapt(self, start: Tensor) -> None:
        for part in self.parts:
            part.adapt(start)

    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        return torch.cat([part.functions(trajectories, time) for part in self.parts], -1)

    def coefficients(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        width = loadings.n_columns + self.n_frailties
        blocks = (part.coefficients(loadings, own) for part, own in self._with(weight))
        return torch.cat([nn.functional.pad(x, (0, width - x.shape[2])) for x in blocks], 1)

    def units(self, trajectories: MixedModel, loadings: MixedParameters) -> Tensor:
        return torch.cat([part.units(trajectories, loadings) for part in self.parts])

    def kinks(self, trajectories: MixedModel) -> Sequence[Tensor]:
        return [time for part in self.parts for time in part.kinks(trajectories)]

    def start(self, weight: Tensor) -> Tensor:
        return torch.cat([part.start(own) for part, own in self._with(weight)], 1)

    def rotated(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        return torch.cat([x.rotated(own, shared, specific) for x, own in self._with(weight)], 1)

    def resized(self, weight: Tensor, old: MixedParameters, new: MixedParameters) -> Tensor:
        return torch.cat([part.resized(own, old, new) for part, own in self._with(weight)], 1)

    def _nonlinear(self) -> list[Nonlinear]:
        found, start = [], 0
        for part in self.parts:
            for terms in part._nonlinear():
                found.append(terms._replace(positions=[start + at for at in terms.positions]))
            start += len(part.names)
        return found

    def _with(self, weight: Tensor) -> Iterator[tuple[Association, Tensor]]:
        later = [len(part.names) for part in self.parts[1:]]
        return zip(self.parts, weight.split([weight.shape[1] - sum(later), *later], 1), strict=True)
