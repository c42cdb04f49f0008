"""Draws of the parameters, from which a forecast's limits come."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from torchfjm.levels import deviate, tail
from torchfjm.nn.forecasts.closed_form import StackedDraws
from torchfjm.nn.likelihood.base import Likelihood
from torchfjm.nn.likelihood.closed_form import ClosedForm
from torchfjm.nn.parameters import Parameters

VALUES_AT_ONCE = 2**21


class Draws:
    """`vectors` (draw, entry) are of parameters like `centre`. `make` gives a likelihood."""

    def __init__(
        self,
        make: Callable[[Parameters], Likelihood],
        centre: Parameters,
        vectors: Tensor,
        level: float = 0.95,
    ) -> None:
        self.make, self.centre, self.vectors = make, centre, vectors
        self.tail, self.deviate = tail(level), deviate(level)
        # vmap repeats an operation that it has no rule for, which is right, and quick enough.
        warnings.filterwarnings("ignore", "There is a performance drop", module="torchfjm")

    def map(self, work: Callable[..., Tensor], *along: Tensor, size: int = 1) -> Tensor:
        """`work` on each draw's likelihood and its row of every tensor `along`, stacked by draw.

        `size` is about how many values the work on one draw holds.
        """

        return torch.cat(list(self._in_lots(work, (self.vectors, *along), size)))

    def mean(self, work: Callable[[Any], Tensor], size: int) -> Tensor:
        """The average over the draws of work that is nearly quadratic in the parameters.

        The second half of the draws mirrors the first, so it would only cancel the linear term.
        That term is taken instead from the work at each half's average.
        """
        half = (len(self.vectors) + 1) // 2
        first, second = self.vectors[:half], self.vectors[-half:]
        vectors = torch.cat([first, first.mean(0, True), second.mean(0, True)])
        weights = vectors.new_tensor([1 / half] * half + [-0.5, 0.5])
        lots = self._in_lots(lambda draw, weight: weight * work(draw), (vectors, weights), size)
        return reduce(torch.add, (lot.sum(0) for lot in lots))

    @cached_property
    def together(self) -> StackedDraws | None:
        """For the paper's model with one cause, which has a far quicker way to its limits."""
        likelihood = self.make(self.centre)
        if isinstance(likelihood, ClosedForm) and len(self.centre.weight) == 1:
            return StackedDraws(likelihood, self.vectors)
        return None

    def _in_lots(
        self, work: Callable[..., Tensor], along: tuple[Tensor, ...], size: int
    ) -> Iterator[Tensor]:
        def one(vector: Tensor, *rows: Tensor) -> Tensor:
            return work(self.make(self.centre.from_vector(vector)), *rows)

        lots = (x.split(1 + VALUES_AT_ONCE // size) for x in along)
        for lot in zip(*lots, strict=True):
            try:
                found = torch.vmap(one)(*lot)
            except RuntimeError:
                # A user's own part may do what vmap cannot. A real error is raised again here.
                found = torch.stack([one(*rows) for rows in zip(*lot, strict=True)])
            yield found
