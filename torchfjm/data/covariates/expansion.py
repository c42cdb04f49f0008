"""The terms that are made from covariates: natural splines, and the products of interactions."""

import numpy as np

from torchfjm.data.arrays import Floats
from torchfjm.data.options import Layout
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import function_of
from torchfjm.errors import InputError

_OUTER_QUANTILE = {3: 0.1, 7: 0.025}
"""Harrell's quantile for the first knot, by the number of knots. Otherwise it is 0.05."""


def find_knots(name: str, values: Floats, options: Layout) -> list[float]:
    """A spline's knots in recorded units: as given, or at evenly spaced quantiles."""
    wanted = options.splines[name]
    if isinstance(wanted, list):
        knots = np.sort(wanted)
    else:
        outer = _OUTER_QUANTILE.get(wanted + 1, 0.05)
        exact = np.quantile(values, np.linspace(outer, 1 - outer, wanted + 1))
        knots = np.round(exact, 2 - int(np.floor(np.log10(np.ptp(exact) or 1))))
        knots = np.where(knots * exact > 0, knots, exact)  # so that a log stays defined
    with np.errstate(invalid="ignore", divide="ignore"):
        usable = np.isfinite(_on_scale(knots, name, options)).all() and (np.diff(knots) > 0).all()
    inside = values.min() <= knots[0] < knots[-2] < values.max()
    if not (usable and inside and len(np.unique(values)) >= len(knots)):
        raise InputError(
            f"The spline of {name!r} cannot have knots at {', '.join(f'{x:g}' for x in knots)}, "
            f"since it takes {len(np.unique(values))} values, from {values.min():g} to "
            f"{values.max():g}. In data.splines, give it fewer terms, or a list of distinct knots "
            "within that range."
        )
    return knots.tolist()


def spline_terms(values: Floats, name: str, schema: Schema) -> Floats:
    """(value, term) The transformed `values`, and then any terms of their restricted cubic spline.

    This is the truncated power basis of Stone and Koo, which is linear beyond the outer knots.
    """
    if name not in schema.knots:
        return values[:, None]
    knots = np.sort(_on_scale(np.array(schema.knots[name]), name, schema))
    cubes = (values[:, None] - knots).clip(min=0) ** 3
    bends = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    curved = (bends[:, :-1] - bends[:, -1:]) * (knots[-1] - knots[:-2]) / np.ptp(knots) ** 2
    return np.column_stack([values, curved])


def with_products(matrix: Floats, schema: Schema) -> Floats:
    """(row, term) The covariates' own terms, with which `matrix` starts, and their interactions."""
    if not schema.interactions:
        return matrix
    own = [term for name in schema.covariates for term in schema.terms_of(name)]
    products = [
        matrix[:, [own.index(term) for term in terms]].prod(1)
        for name in schema.interactions
        for terms in schema.factor_terms(name)
    ]
    return np.column_stack([matrix[:, : len(own)], *products])


def _on_scale(values: Floats, name: str, layout: Layout) -> Floats:
    return function_of(layout.transforms.get(name)).apply(values)
