"""Draws of the parameters, from which a forecast's limits come."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from torchfjm.nn.likelihoods.base import Likelihood
from torchfjm.nn.likelihoods.exact import ExactLikelihood
from torchfjm.nn.limits.stacked import StackedDraws
from torchfjm.nn.parameters import Parameters

VALUES_AT_ONCE = 2**21


class Draws:
    """`vectors` (draw, entry) are of parameters like `centre`. `make` gives a likelihood."""

    def __init__(
        self, make: Callable[[Parameters], Likelihood], centre: Parameters, vectors: Tensor
    ) -> None:
        self.make, self.centre, self.vectors = make, centre, vectors
        # vmap repeats an operation that it has no rule for, which is right, and quick enough.
        warnings.filterwarnings("ignore", "There is a performance drop", module="torchfjm")

    def map(self, work: Callable[..., Tensor], *along: Tensor, size: int = 1) -> Tensor:
        """`work` on each draw's likelihood and its row of every tensor `along`, stacked by draw.

        `size` is about how many values the work on one draw holds.
        """

        return torch.cat(list(self._in_lots(work, along, size)))

    def mean(self, work: Callable[[Any], Tensor], size: int) -> Tensor:
        """The same, averaged over the draws, without holding them all."""
        shares = (lot.sum(0) / len(self.vectors) for lot in self._in_lots(work, (), size))
        return reduce(torch.add, shares)

    @cached_property
    def together(self) -> StackedDraws | None:
        """For the paper's model with one cause, which has a far quicker way to its limits."""
        likelihood = self.make(self.centre)
        if isinstance(likelihood, ExactLikelihood) and len(self.centre.weight) == 1:
            return StackedDraws(likelihood, self.vectors)
        return None

    def _in_lots(
        self, work: Callable[..., Tensor], along: tuple[Tensor, ...], size: int
    ) -> Iterator[Tensor]:
        def one(vector: Tensor, *rows: Tensor) -> Tensor:
            return work(self.make(self.centre.from_vector(vector)), *rows)

        lots = (x.split(1 + VALUES_AT_ONCE // size) for x in (self.vectors, *along))
        for lot in zip(*lots, strict=True):
            try:
                found = torch.vmap(one)(*lot)
            except RuntimeError as error:
                if "vmap" not in str(error):
                    raise
                # Some part branches on its parameters, as a user's own may.
                found = torch.stack([one(*rows) for rows in zip(*lot, strict=True)])
            yield found
