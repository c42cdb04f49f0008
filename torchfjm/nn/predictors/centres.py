"""Random intercepts for centres, which are parameters under a Gaussian prior.

Given those, the subjects are independent. Each term is one more column of a subject's effects, just
after the 1, which a marker's curve or a hazard adds to itself.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.parameters import GaussianPrior

FIRST_SPREAD = 0.3


class Centres(nn.Module):
    """`columns` are the covariates that name the centre, and `names` a pattern for each term.

    `outcomes` has the marker that each term is in, or -1 for a hazard.
    """

    codes: Tensor
    """Of the training centres, in order: (centre)."""
    spread: Tensor
    """The standard deviation of each term, on the working scale."""

    def __init__(self, columns: Sequence[int], names: Sequence[str], outcomes: list[int]) -> None:
        super().__init__()
        self.columns, self.names, self.outcomes = list(columns), list(names), outcomes
        self.register_buffer("spread", torch.full((len(names),), FIRST_SPREAD, dtype=torch.float64))
        self._resize(self.spread[:0])

    def adapt(self, parts: Iterable[Batch]) -> None:
        self._resize(torch.cat([self._code(part.covariates).unique() for part in parts]).unique())

    def working(self) -> dict[str, Tensor]:
        return {"centres": self.effects}

    def index(self, covariates: Tensor) -> Tensor:
        """Each subject's position in `codes`, or -1 for a new centre."""
        code = self._code(covariates)
        at = torch.searchsorted(self.codes, code).clamp(max=len(self.codes) - 1)
        return at.masked_fill(self.codes[at] != code, -1)

    def moments(self, effects: Tensor, index: Tensor) -> Tensor:
        """The means and deviations (2, term, subject) of effects that are known, or else new."""
        is_new, least = index < 0, torch.finfo(effects.dtype).eps ** 0.25
        deviations = (self.spread[:, None] * is_new).clamp(min=least)
        return torch.stack([effects[index].T * ~is_new, deviations])

    def priors(self) -> list[GaussianPrior]:
        roots = self.spread.new_ones(self.effects.numel()).diag().unflatten(0, self.effects.shape)
        terms = zip(roots.unbind(1), self.names, (self.spread**-2).tolist(), strict=True)
        return [GaussianPrior("centres", x, True, ("centres", name), y) for x, name, y in terms]

    def _code(self, covariates: Tensor) -> Tensor:
        """The columns are one number, or indicators of the levels."""
        numbers = self.spread.new_ones(len(self.columns)).cumsum(0)
        return covariates[:, self.columns].to(numbers) @ numbers

    def _resize(self, codes: Tensor) -> None:
        self.register_buffer("codes", codes.to(self.spread).clone())
        self.effects = nn.Parameter(self.spread.new_zeros(len(codes), len(self.names)))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if len(codes := state.get(f"{prefix}codes", self.codes)) != len(self.codes):
            self._resize(codes)
        super()._load_from_state_dict(state, prefix, *args)
