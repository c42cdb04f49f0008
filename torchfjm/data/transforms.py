"""The transforms of outcomes and numeric covariates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Ids, Indices, Sides
from torchfjm.data.options import Layout, Transform
from torchfjm.errors import InputError


class Function(NamedTuple):
    apply: Callable[[Floats], Floats]
    undo: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]
    """The log of the size of the derivative, at values that are not transformed."""
    domain: str = "any number"


_POSITIVE = "values above 0"
_NAMED = {
    "log": Function(np.log, np.exp, lambda x: -np.log(x), _POSITIVE),
    "log2": Function(np.log2, np.exp2, lambda x: -np.log(x * np.log(2)), _POSITIVE),
    "log10": Function(np.log10, lambda x: 10**x, lambda x: -np.log(x * np.log(10)), _POSITIVE),
    "log1p": Function(np.log1p, np.expm1, lambda x: -np.log1p(x), "values above -1"),
    "sqrt": Function(
        np.sqrt, lambda x: x.clip(min=0) ** 2, lambda x: -np.log(4 * x) / 2, "values of 0 or more"
    ),
    "logit": Function(
        lambda p: np.log(p) - np.log1p(-p),
        lambda x: (1 + np.tanh(x / 2)) / 2,
        lambda p: -np.log(p) - np.log1p(-p),
        "values between 0 and 1",
    ),
    "asinh": Function(np.arcsinh, np.sinh, lambda x: -np.log1p(x * x) / 2),
    "negate": Function(np.negative, np.negative, np.zeros_like),
}


def function_of(transform: Transform | None) -> Function:
    """The function that a name or a power stands for, or the identity for None."""
    if transform is None:
        return Function(np.asarray, np.asarray, np.zeros_like)
    return _NAMED[transform] if isinstance(transform, str) else box_cox(transform)


def box_cox(power: float) -> Function:
    """Box and Cox's (xᵖ − 1) / p. A value beyond its range is undone to 0 or to infinity."""

    def undo(values: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(np.log1p((power * values).clip(min=-1)) / power)

    if not power:
        return _NAMED["log"]
    return Function(
        lambda x: np.expm1(power * np.log(x)) / power,
        undo,
        lambda x: (power - 1) * np.log(x),
        "values of 0 or more" if power > 0 else _POSITIVE,
    )


def keeps_digits(values: Floats, power: float) -> bool:
    """Whether the 1 in a Box-Cox transform leaves these values' differences to be seen."""
    return not 0 < np.nanmedian(values) ** power < 1e-6 and bool(np.isfinite(np.nanmedian(values)))


def transformed(values: Floats, name: str, layout: Layout, ids: Ids, subject: Indices) -> Floats:
    """The values of the column `name` under its transform, if it has one."""
    if name not in layout.transforms:
        return values
    function = function_of(layout.transforms[name])
    with np.errstate(divide="ignore", invalid="ignore"):
        result = function.apply(values)
    outside = np.flatnonzero(~np.isfinite(result) & ~np.isnan(values))
    if outside.size:
        raise InputError(
            f"{layout.with_transform(name)} needs {function.domain}, but subject "
            f"{ids[subject[outside[0]]]} has {values[outside[0]]:g}. Choose another transform in "
            "data.transforms, or list the value in data.missing_values if it is a code."
        )
    return result


def recorded(values: Floats, name: str, layout: Layout) -> Floats:
    """Transformed values of the column `name`, back in the units of the user's table."""
    return function_of(layout.transforms.get(name)).undo(values)


def transformed_sides(sides: Sides | None, layout: Layout) -> Sides | None:
    """(visit, outcome) The sides of censoring, where negating turns "at most" into "at least"."""
    signs = [-1 if layout.transforms.get(name) == "negate" else 1 for name in layout.outcomes]
    return None if sides is None else sides * np.array(signs, np.int8)


def transformed_bounds(name: str, layout: Layout) -> tuple[float, float]:
    """An outcome's floor and ceiling under its transform. One that it lacks is infinite."""
    ends = np.array(layout.bounds.get(name, (None, None)), dtype=float)
    if transform := layout.transforms.get(name):
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = function_of(transform).apply(ends)[:: -1 if transform == "negate" else 1]
    low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends).tolist()
    return low, high
