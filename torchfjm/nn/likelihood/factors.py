"""The form in which a model is written: factors of the likelihood, each a function of predictors.

A subject's `effects` v are 1, any mean covariates, the scores and any frailty. At a node (1, x) of
an integral they are a matrix (subject, effect, 1 + axis) times that node. A predictor is linear in
them, and so it is a line in x.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.baselines.baseline import BaselineDesign
from torchfjm.nn.user_parts import checked

NO_ROWS = slice(0, 0)


class Summand(NamedTuple):
    """A design times the coefficients called `name`, and times v if those are a matrix."""

    name: str
    design: Tensor | BaselineDesign
    """(subject, row, function)"""

    def transposed(self, by_row: Tensor) -> Tensor:
        """By the design's transpose: (subject, any, row) -> (subject, any, function)."""
        design = self.design
        return by_row @ design if isinstance(design, Tensor) else design.transposed(by_row)


class Predictor(NamedTuple):
    """Some summands, plus an offset that no parameter touches."""

    summands: tuple[Summand, ...]
    lines: Tensor
    """Its value is this times (1, x): (subject, row, 1 + axis). Or it is (1, row, 1), for some
    parameters that are the same for every subject and node."""

    @property
    def is_constant(self) -> bool:
        return self.lines.shape[2] == 1

    def at(self, nodes: Tensor) -> Tensor:
        """(subject, node, row), or (1, 1, row)."""
        return self.lines.mT if self.is_constant else nodes @ self.lines.mT


class Factor(NamedTuple):
    """A log density, which is a sum over rows of some function of that row's predictors."""

    predictors: list[Predictor]
    log_density: Callable[..., Tensor]
    """From the predictors' values to (subject, node)."""
    user_parts: str = ""
    """Any of the user's own that it calls, in words."""
    joint_rows: slice = NO_ROWS
    """Those that enter it together, and not as a sum."""

    def evaluate(self, nodes: Tensor, order: int = 0, apart: bool = False) -> "FactorValues":
        """Ready to be differentiated this many times, and with `apart`, for each subject."""
        values = [predictor.at(nodes) for predictor in self.predictors]
        # For a gradient at each node.
        if order > 1 or (order and (self.user_parts or apart)):
            values = [x.expand(*nodes.shape[:2], -1).contiguous() for x in values]
        values = [x.detach().requires_grad_() for x in values] if order else values
        with torch.set_grad_enabled(order > 0 or torch.is_grad_enabled()):
            return FactorValues(self, values, self.log_density(*values))


class FactorValues(NamedTuple):
    factor: Factor
    values: list[Tensor]
    log_density: Tensor

    def checked(self) -> Tensor:
        """The `log_density`, unless a user's part has made a NaN out of numbers."""
        parts = self.factor.user_parts
        is_to_blame = parts and all(x.lines.isfinite().all() for x in self.factor.predictors)
        return checked(self.log_density, parts if is_to_blame else "", "the log density")
