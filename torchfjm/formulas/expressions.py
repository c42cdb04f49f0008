"""A formula's columns as trees of listed functions, which torch evaluates."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    "I": (lambda x: x, 1),
    "abs": (torch.abs, 1),
    "exp": (torch.exp, 1),
    "log": (torch.log, 1),
    "log2": (torch.log2, 1),
    "log10": (torch.log10, 1),
    "log1p": (torch.log1p, 1),
    "sqrt": (torch.sqrt, 1),
    "sin": (torch.sin, 1),
    "cos": (torch.cos, 1),
    "tanh": (torch.tanh, 1),
    "plogis": (torch.sigmoid, 1),
    "pmin": (lambda x, y: torch.where(x <= y, x, y), 2),
    "pmax": (lambda x, y: torch.where(x <= y, y, x), 2),
}
"""Those that a formula may call, each with its number of arguments."""
COMPARISONS = {
    "Lt": torch.lt,
    "LtE": torch.le,
    "Gt": torch.gt,
    "GtE": torch.ge,
    "Eq": torch.eq,
    "NotEq": torch.ne,
}
ARITHMETIC = {
    "Add": torch.add,
    "Sub": torch.sub,
    "Mult": torch.mul,
    "Div": torch.div,
    "Pow": torch.pow,
    "USub": torch.neg,
}


class Variables(NamedTuple):
    """What a formula can read, in the user's units. They broadcast against one another."""

    time: Tensor
    covariates: Tensor
    """(..., term), with the visit covariates' terms last."""
    features: Sequence[Tensor] = ()
    """Of the markers' curves."""


class Expression(nn.Module):
    """A function of its `arguments`, or else a leaf.

    A leaf is a "number", the "time", or the "column" or "feature" whose position is its `value`.
    """

    def __init__(self, operation: str, *arguments: "Expression", value: Any = None) -> None:
        super().__init__()
        self.operation, self.value = operation, value
        self.arguments: Any = nn.ModuleList(arguments)

    def forward(self, given: Variables) -> Tensor:
        values = [argument(given) for argument in self.arguments]
        match self.operation:
            case "number":
                return given.time.new_tensor(self.value)
            case "time":
                return given.time
            case "column":
                return given.covariates[..., self.value]
            case "feature":
                return given.features[self.value]
            case "transform":
                return self.value.transform(*values)
            case "Pow" if self.arguments[1].operation == "number":
                return values[0] ** self.arguments[1].value  # a tensor's power has no slope at 0
            case name if name in COMPARISONS:
                return COMPARISONS[name](*values).to(given.time.dtype)
            case name:
                function: Any = ARITHMETIC.get(name) or FUNCTIONS[name][0]
                return function(*values)

    def reads(self, leaf: str) -> list[Any]:
        """The `value` of each of its leaves of this kind."""
        return [x.value for x in self.modules() if getattr(x, "operation", "") == leaf]

    def kinks(self) -> list[float]:
        """The times at which it plainly jumps or bends, as `I(t > 2)` and `pmax(t - 2, 0)` do."""
        found = [time for argument in self.arguments for time in argument.kinks()]
        others = self.reads("column") + self.reads("feature")
        if self.operation in (*COMPARISONS, "pmin", "pmax", "abs") and not others:
            times = torch.tensor([0.0, 1.0], dtype=torch.float64, device="cpu")
            given = Variables(times, times[:0])
            first, *second = (x(given) for x in self.arguments)
            start, end = (first - sum(second) + 0 * given.time).tolist()
            found += [start / (start - end)] if abs(start - end) > 0 else []
        return found


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def product(factors: Sequence[Expression]) -> Expression:
    return reduce(lambda x, y: Expression("Mult", x, y), factors) if factors else number(1)


def side_by_side(columns: Sequence[Expression], given: Variables) -> Tensor:
    """(..., column), in the shape of the time."""
    values = [column(given).expand_as(given.time) for column in columns]
    return torch.stack(values, -1) if values else given.time.new_zeros(*given.time.shape, 0)
