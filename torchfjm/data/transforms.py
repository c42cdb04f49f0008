"""The named transforms of outcomes and numeric covariates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Ids, Indices
from torchfjm.data.options import Layout, Transform
from torchfjm.errors import InputError


class _Function(NamedTuple):
    apply: Callable[[Floats], Floats]
    domain: str = "any number"


FUNCTIONS: dict[Transform, _Function] = {
    "log": _Function(np.log, "values above 0"),
    "log2": _Function(np.log2, "values above 0"),
    "log10": _Function(np.log10, "values above 0"),
    "log1p": _Function(np.log1p, "values above -1"),
    "sqrt": _Function(np.sqrt, "values of 0 or more"),
    "logit": _Function(lambda p: np.log(p) - np.log1p(-p), "values between 0 and 1"),
    "asinh": _Function(np.arcsinh),
    "negate": _Function(np.negative),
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
