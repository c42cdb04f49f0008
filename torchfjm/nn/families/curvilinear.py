"""A score that is Gaussian after a monotone transform, which is estimated with the rest."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.nn.families.family import Family
from torchfjm.nn.integrate.gauss import gauss_legendre

N_KNOTS, MEAN_NODES = 5, 12
"""By default, and between each pair of knots for the integral that gives a mean."""
FIRST_SPREAD = 2.0
"""The standard deviation of H(y) at the start, where that of the noise is 1."""
LEAST_SLOPE = 1e-12


class Curvilinear(Family):
    """H(y) = predictor + standard normal noise, where H is a rising cubic spline.

    This is Proust-Lima's curvilinear link. H is a sum of I-splines, whose weights are the squares
    of `shape`, and it is 0 at the training median. The density has the factor H'(y), so it is that
    of the score itself. Means, quantiles and draws stay within the outer knots.

    Args:
        knots: Their places, or how many to put at evenly spaced quantiles of the training values.

    Examples:
        >>> torchfjm.nn.Curvilinear([0, 20, 26, 30]).knots.tolist()
        [0.0, 20.0, 26.0, 30.0]
    """

    name, link, is_continuous = "curvilinear", "latent", True
    knots: Tensor
    origin: Tensor
    """The I-splines where H is 0."""

    def __init__(self, knots: int | Sequence[float] = N_KNOTS) -> None:
        self.at_quantiles = isinstance(knots, int)
        places = list(range(knots)) if isinstance(knots, int) else list(knots)
        super().__init__(*[1.0] * (len(places) + 1))
        self.register_buffer("knots", torch.tensor(places, dtype=torch.float64))
        self.register_buffer("origin", self.knots.new_zeros(len(places) + 1))
        self.register_buffer("marginal", self.knots.new_tensor([0, 3, 0, 1]))

    def _transform(self, y: Tensor, own: Tensor) -> Tensor:
        """H(y), which goes on as a line beyond the outer knots."""
        return _weighted(self._splines(y)[0] - self.origin, own)

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        levels, slopes = self._splines(y)
        noise = _weighted(levels - self.origin, own) - predictor
        log_slope = (_weighted(slopes, own) + LEAST_SLOPE).log()
        return log_slope - (noise.square() + math.log(2 * math.pi)) / 2

    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        return torch.special.ndtr(self._transform(y, own) - predictor)

    def mean(self, predictor: Tensor, own: Tensor) -> Tensor:
        # The floor, plus the integral of P(Y > y) up to the ceiling.
        points, weights = (x[MEAN_NODES].to(self.knots) for x in gauss_legendre(MEAN_NODES))
        lengths, total = self.knots.diff()[:, None], self.knots[0]
        cuts = self._transform((self.knots[:-1, None] + lengths * points).flatten(), own)
        for cut, weight in zip(cuts.split(1, -1), (lengths * weights).flatten(), strict=True):
            total = total + weight * torch.special.ndtr(predictor - cut)
        return total

    def response(self, y: Tensor) -> Tensor:
        return y.clamp(self.knots[0], self.knots[-1])

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        return self._transform(y, own.flatten()), torch.ones_like(y)

    def site(
        self, y: Tensor, side: Tensor | None, mean: Tensor, variance: Tensor, own: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self._transform(y, own.flatten()) - mean, torch.ones_like(mean)

    @torch.no_grad()
    def adapt(self, values: Tensor) -> None:
        """H starts in proportion to the values' normal scores."""
        values = values.to(self.knots).sort().values
        if self.at_quantiles:
            self.knots.copy_(_knots_at_quantiles(values, len(self.knots)))
        self.origin.copy_(self._splines(values.median())[0])
        self.marginal[2:] = torch.stack([values.median(), values.std()])
        ranks = sum(torch.searchsorted(values, self._greville(), right=x) for x in (False, True))
        scores = torch.special.ndtri((ranks / 2 + 1) / (len(values) + 2))
        assert self.shape is not None
        self.shape.copy_((FIRST_SPREAD * scores.diff()).clamp(min=0.05).sqrt())

    def _has_scale(self) -> bool:
        return False

    def _padded_knots(self) -> Tensor:
        return torch.cat([self.knots[:1].expand(3), self.knots, self.knots[-1:].expand(3)])

    def _greville(self) -> Tensor:
        """Where each B-spline has its weight."""
        return self._padded_knots()[1:-1].unfold(0, 3, 1).mean(1)

    def _splines(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The I-splines and their slopes (..., function), by de Boor's recursion."""
        knots, y = self._padded_knots(), y.to(self.knots.dtype)[..., None]
        inside = self.response(y)
        piece = (inside >= self.knots[1:-1]).sum(-1, keepdim=True) + 3
        found: Any = (piece == torch.arange(len(knots) - 1, device=y.device)).to(y)
        for degree in (1, 2, 3):
            widths = knots[degree:] - knots[:-degree]
            density = found / widths.masked_fill(widths == 0, 1)
            rising, falling = (
                (inside - knots[:-degree]) * density,
                (knots[degree:] - inside) * density,
            )
            found = rising[..., :-1] + falling[..., 1:]
        slopes = 3 * density[..., 1:-1]
        return 1 - found.cumsum(-1)[..., :-1] + slopes * (y - inside), slopes


def _weighted(functions: Tensor, own: Tensor) -> Tensor:
    return torch.einsum("...rk,...k->...r", functions, own[..., 1:].square())


def _knots_at_quantiles(ascending: Tensor, count: int) -> Tensor:
    """Where a pile of values would tie two of them, they move to neighbouring values."""
    steps = torch.arange(count, device=ascending.device)
    knots = ascending[(steps * (len(ascending) - 1) / (count - 1)).round().long()]
    if len(distinct := ascending.unique()) < count:
        raise ValueError(f"A curvilinear outcome needs {count} distinct values for its knots.")
    places = pad(torch.searchsorted(distinct, knots[1:]) - steps[1:], (1, 0)).cummax(0).values
    return distinct[places.clamp(max=len(distinct) - count) + steps]
