"""The named transforms of outcomes and numeric covariates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Ids, Indices, Sides
from torchfjm.data.options import Layout, Transform
from torchfjm.errors import InputError


class _Function(NamedTuple):
    apply: Callable[[Floats], Floats]
    undo: Callable[[Floats], Floats]
    domain: str = "any number"


FUNCTIONS: dict[Transform, _Function] = {
    "log": _Function(np.log, np.exp, "values above 0"),
    "log2": _Function(np.log2, np.exp2, "values above 0"),
    "log10": _Function(np.log10, lambda x: 10**x, "values above 0"),
    "log1p": _Function(np.log1p, np.expm1, "values above -1"),
    "sqrt": _Function(np.sqrt, lambda x: x.clip(min=0) ** 2, "values of 0 or more"),
    "logit": _Function(
        lambda p: np.log(p) - np.log1p(-p),
        lambda x: (1 + np.tanh(x / 2)) / 2,
        "values between 0 and 1",
    ),
    "asinh": _Function(np.arcsinh, np.sinh),
    "negate": _Function(np.negative, np.negative),
}


def transformed(values: Floats, name: str, layout: Layout, ids: Ids, subject: Indices) -> Floats:
    """The values of the column `name` under its transform, if it has one."""
    if name not in layout.transforms:
        return values
    transform = layout.transforms[name]
    with np.errstate(divide="ignore", invalid="ignore"):
        result = FUNCTIONS[transform].apply(values)
    outside = np.flatnonzero(~np.isfinite(result) & ~np.isnan(values))
    if outside.size:
        raise InputError(
            f"{transform}({name}) needs {FUNCTIONS[transform].domain}, but subject "
            f"{ids[subject[outside[0]]]} has {values[outside[0]]:g}. Choose another transform in "
            "data.transforms, or list the value in data.missing_values if it is a code."
        )
    return result


def transformed_sides(sides: Sides | None, layout: Layout) -> Sides | None:
    """(visit, outcome) The sides of censoring, where negating turns "at most" into "at least"."""
    signs = [-1 if layout.transforms.get(name) == "negate" else 1 for name in layout.outcomes]
    return None if sides is None else sides * np.array(signs, np.int8)


def transformed_bounds(name: str, layout: Layout) -> tuple[float, float]:
    """An outcome's floor and ceiling under its transform. One that it lacks is infinite."""
    ends = np.array(layout.bounds.get(name, (None, None)), dtype=float)
    if transform := layout.transforms.get(name):
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = FUNCTIONS[transform].apply(ends)[:: -1 if transform == "negate" else 1]
    low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends).tolist()
    return low, high
