"""R's regression splines, `ns` and `bs`, whose knots come from the training data and are saved."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfjm.errors import InputError
from torchfjm.formulas.expressions import Expression, Variables
from torchfjm.formulas.training import refuse_undefined


class Spline(NamedTuple):
    label: str
    is_natural: bool
    degree: int
    n_knots: int
    """The inner ones."""
    knots: tuple[float, ...] = ()
    """If they are given. Otherwise they are at evenly spaced quantiles."""
    boundary: tuple[float, ...] = ()
    """If it is given. Otherwise it is the range."""

    @property
    def n_columns(self) -> int:
        return self.n_knots + (1 if self.is_natural else self.degree)


class SplineColumn(Expression):
    """One B-spline, held as a polynomial between each pair of knots and beyond each end."""

    knots: Tensor
    """With the boundary's."""
    coefficients: Tensor
    """Of the distance from the knot below, or from the first, highest first: (power, piece)."""

    def __init__(self, argument: Expression, spline: Spline, column: int) -> None:
        super().__init__("spline", argument, value=column)
        self.spline = spline
        self.register_buffer("knots", torch.linspace(0, 1, spline.n_knots + 2, dtype=torch.float64))
        self.register_buffer(
            "coefficients", self.knots.new_zeros(1 + spline.degree, spline.n_knots + 3)
        )

    def forward(self, given: Variables) -> Tensor:
        values = self.arguments[0](given)
        piece = torch.bucketize(values.detach().contiguous(), self.knots, right=True)
        distance = values - torch.cat([self.knots[:1], self.knots])[piece]
        total = self.coefficients[0][piece]
        for row in self.coefficients[1:]:
            total = torch.addcmul(row[piece], total, distance)
        return total

    def adapt(self, given: Variables) -> None:
        values, spline = self.arguments[0](given).expand_as(given.time), self.spline
        refuse_undefined(values[:, None], [spline.label], ~values[:, None].isfinite())
        seen = values.double().cpu().numpy()
        low, high = spline.boundary or (seen.min(), seen.max())
        inside = seen[(seen >= low) & (seen <= high)]
        shares = np.arange(1, 1 + spline.n_knots) / (1 + spline.n_knots)
        inner = spline.knots or np.quantile(inside if len(inside) else [low], shares)
        if not (np.diff(knots := np.array([low, *inner, high])) > 0).all():
            raise InputError(
                f"The term {spline.label} would have knots at "
                f"{', '.join(f'{x:.4g}' for x in knots)}, with the boundary's, but they must rise. "
                "Lower its df, or give it knots=."
            )
        self.knots.copy_(torch.from_numpy(knots))
        self.coefficients.copy_(torch.from_numpy(_as_in_r(knots, spline)[..., self.value]))


def _as_in_r(knots: np.ndarray, spline: Spline) -> np.ndarray:
    """(power, piece, column) The B-splines but the first.

    Natural ones are the combinations with no bend at either end, and go on as lines beyond it.
    """
    from scipy.interpolate import BSpline

    padded, starts = np.pad(knots, spline.degree, "edge"), np.append(knots[0], knots)
    splines = BSpline(padded, np.eye(len(padded) - spline.degree - 1)[:, 1:], spline.degree)
    powers = range(spline.degree, -1, -1)
    pieces = np.stack([splines(starts, power) / math.factorial(power) for power in powers])
    if not spline.is_natural:
        return pieces
    pieces[:2, [0, -1]] = 0
    return pieces @ np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
