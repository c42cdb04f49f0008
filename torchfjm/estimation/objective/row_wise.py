"""A factor's derivatives: autograd takes each row in its predictors, and the designs do the rest.

Below, z is a node (1, x). A predictor's summand is its design times a matrix (function, z), or
times a vector, whose one column goes with the 1 in z.
"""

from collections.abc import Iterator, Mapping
from itertools import product

import torch
from torch import Tensor

from torchfjm.nn.likelihood.factors import FactorValues, Summand
from torchfjm.nn.user_parts import checked

Block = tuple[str, str, Tensor]
"""Two summands' names, and expected second derivatives (subject, function, z, function, z)."""


class RowWise:
    """`weights` (subject, node) are the posterior's, and are 0 where a node is to be ignored.

    If `twice`, `slopes` are those at each node. Otherwise they have been multiplied by the weights.
    """

    def __init__(self, found: FactorValues, weights: Tensor, twice: bool) -> None:
        self.factor, self.values, self.weights = found.factor, found.values, weights
        seeds = (weights != 0).to(weights) if twice else weights
        self._slopes = self._gradient(found.log_density, seeds, twice)
        self.slopes = [
            (predictor, slope)
            for predictor, slope in zip(
                self.factor.predictors, self._cleaned(self._slopes), strict=True
            )
            if slope is not None
        ]
        """For each predictor that the density depends on: (subject, node, row)."""

    def second(self, squares: Tensor, widths: Mapping[str, int]) -> Iterator[Block]:
        """Blocks whose sum, once it is made symmetric, is the expected Hessian.

        `squares` (subject, node, z, z) is the weights times zz', and `widths` gives each summand's
        number of columns.
        """
        predictors, joint = self.factor.predictors, self.factor.joint_rows

        def moments(bends: Tensor) -> Tensor:
            return (bends.mT @ squares.flatten(2)).unflatten(2, squares.shape[2:])

        for left, slope in zip(predictors, self._slopes, strict=True):
            if slope is None or not slope.requires_grad:
                continue
            # Rows that are a sum have a diagonal Hessian, which one backward pass gives. A
            # parameter, or a row that is not, needs a pass of its own.
            identity = slope.new_ones(slope.shape[2]).diag()
            singles = identity if left.is_constant else identity[joint]
            seeds = (*singles, *[1 - singles.sum(0)] * (not left.is_constant))
            passes = [
                self._cleaned(self._gradient(slope, x.expand_as(slope), False)) for x in seeds
            ]
            for right, bends in zip(predictors, zip(*passes, strict=True), strict=True):
                if bends[0] is None or (right.is_constant and not left.is_constant):
                    continue
                found = [moments(x) for x in bends if x is not None]
                dense = torch.stack(found[: len(singles)], 1) if len(singles) else None
                for a, b in product(left.summands, right.summands):
                    count = 2 if left.is_constant != right.is_constant else _count(a, b)
                    cut = ..., slice(widths[a.name]), slice(widths[b.name])
                    if count and dense is not None:
                        yield a.name, b.name, count * _dense(a, b, singles, dense[cut])
                    if count and not left.is_constant and (a is b or isinstance(a.design, Tensor)):
                        yield a.name, b.name, count * _diagonal(a, b, found[-1][cut])

    def _gradient(self, of: Tensor, seeds: Tensor, again: bool) -> tuple[Tensor | None, ...]:
        return torch.autograd.grad(of, self.values, seeds, True, again, allow_unused=True)

    def _cleaned(self, derivatives: tuple[Tensor | None, ...]) -> list[Tensor | None]:
        """A user's density may overflow at a node of no weight, and 0 times that is NaN."""
        parts, found = self.factor.user_parts, [x if x is None else x.detach() for x in derivatives]
        for at, x in enumerate(found):
            if parts and x is not None:
                found[at] = checked(x.where(self.weights[..., None] != 0, 0), parts, "a derivative")
        return found


def _count(a: Summand, b: Summand) -> int:
    """A pair is taken in one order alone, and counted twice. A baseline's design comes second."""
    first, second = ((not isinstance(x.design, Tensor), x.name) for x in (a, b))
    return (first <= second) + (first < second)


def _diagonal(a: Summand, b: Summand, moments: Tensor) -> Tensor:
    """Σ over the rows of the two designs times `moments` (subject, row, z, z)."""
    if not isinstance(a.design, Tensor):  # Breslow's is too large to write out
        return a.design.gram(moments[..., 0, 0])[None, :, None, :, None]
    by_row = (a.design[..., None, None] * moments[:, :, None]).movedim(1, -1)
    return b.transposed(by_row.flatten(1, 3)).unflatten(1, by_row.shape[1:4]).transpose(3, 4)


def _dense(a: Summand, b: Summand, chosen: Tensor, moments: Tensor) -> Tensor:
    """The same for `moments` (subject, row of a, row of b, z, z), at a's `chosen` rows alone."""
    by_row = moments.movedim(2, -1)
    right = b.transposed(by_row.flatten(1, 3)).unflatten(1, by_row.shape[1:4])
    left = a.transposed(chosen.expand(len(moments), -1, -1))
    return torch.einsum("srf,srxyg->sfxgy", left, right)
