"""Gaussian measurements that stand for some that are not, so that they too reduce to sums."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.series import Series
from torchfjm.nn.integrate.sums import VisitSums
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.standardise import Standardise


class Sites(NamedTuple):
    """Each log density of a series as a quadratic in its predictor. Tensors are (subject, row)."""

    series: Series
    mean: Tensor
    """Of the predictor."""
    slope: Tensor
    precision: Tensor

    @classmethod
    def of(
        cls,
        series: Series,
        family: Family,
        mean: Tensor,
        variance: Tensor,
        own: Tensor,
        noise: Tensor | None,
    ) -> Self:
        """Those that suit predictors with this `mean` and `variance`."""
        found = rescaled_site(family, series, mean, variance, own, noise)
        return cls(series, mean, *(x.nan_to_num(0, 0, 0) * series.seen for x in found))

    def log_density(self, predictors: Tensor) -> Tensor:
        """Summed over the rows, up to a constant: (subject, node, row) -> (subject, node)."""
        distance = predictors - self.mean[:, None]
        return (distance * (self.slope[:, None] - self.precision[:, None] / 2 * distance)).sum(2)

    def added_to(
        self, sums: VisitSums, basis: SplineBasis, outcomes: Standardise, loadings: MixedParameters
    ) -> VisitSums:
        """`sums` with these measurements too. Their squares and their number are left out."""
        at, (start, end) = self.series.outcome, basis.domain
        functions, products = basis.with_products(
            start.lerp(end, self.series.time), self.series.functions
        )
        center, spread = outcomes.center[at], outcomes.spread[at]
        linear = (self.slope + self.precision * (self.mean - center)) * spread
        noise = loadings.log_noise.exp().diag()[at, :, None, None]  # the sums are divided by it
        gram = torch.einsum("sr,srb->bs", self.precision * spread.square(), products)
        cross = torch.einsum("sr,srb->bs", linear, functions)
        return sums._replace(gram=sums.gram + noise * gram, cross=sums.cross + noise * cross)


def rescaled_site(
    family: Family,
    series: Series,
    mean: Tensor,
    variance: Tensor,
    own: Tensor,
    noise: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """`Family.site`, where each row adds its `noise` to log σ."""
    if noise is None:
        return family.site(series.values, series.side, mean, variance, own)
    unit = (-noise.clamp(-30, 30)).exp()
    slope, precision = family.site(series.values * unit, None, mean * unit, variance * unit**2, own)
    return slope * unit, precision * unit**2
