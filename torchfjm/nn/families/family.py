"""What every family provides: the distribution of a measurement y, given its outcome's curve.

The curve is the `predictor`, on the scale of the link, and y is in the user's units. `own` holds
log σ, which a discrete family ignores, and then the family's `shape`, on its last axis. It is
shaped to broadcast against the predictor, so each node can have parameters of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchfjm.nn.integrate.gauss import normal_product

BISECTIONS = 28


class Family(nn.Module, ABC):
    """`start` gives the first values of `shape`, the family's parameters beyond the noise."""

    name: ClassVar[str]
    link: ClassVar[str] = "identity"
    is_continuous: ClassVar[bool] = False
    needs: ClassVar[str] = "any number"
    """The values that it `allows`, in words."""
    noise_share: ClassVar[float] = 1.0
    """σ² over the variance of the noise, at the first `shape`."""
    in_sums = False
    """Whether exact measurements reduce to `VisitSums`."""
    in_rows = True
    """Whether some measurements may not, so that the likelihood is sampled."""

    def __init__(self, *start: float) -> None:
        super().__init__()
        values = torch.tensor(start, dtype=torch.float64)
        self.shape = nn.Parameter(values) if start else None

    @abstractmethod
    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        """log f(y | predictor), for encoded y."""

    @abstractmethod
    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        """P(Y ≤ y | predictor), for encoded y."""

    @abstractmethod
    def mean(self, predictor: Tensor, own: Tensor) -> Tensor:
        """The expected `response`."""

    @abstractmethod
    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        """A rough Gaussian measurement of the predictor, and its precision, to start from."""

    def forward(self, y: Tensor, side: Tensor | None, predictor: Tensor, own: Tensor) -> Tensor:
        """The log likelihood of measurements. With a `side` of -1 or 1 they are censored."""
        return self.log_density(y, predictor, own)

    def quantile(self, chance: Tensor, predictors: Tensor, weights: Tensor, own: Tensor) -> Tensor:
        """Of the `response`, when `predictors` (subject, node, time) has the `weights` (node).

        `chance` broadcasts against the result, which is (subject, time). It bisects on an inverse
        hyperbolic sine, which reaches far into heavy tails.
        """
        centre = weights @ predictors * self.is_continuous
        scale = own[0, 0, 0].exp() if self.is_continuous else 1
        found = torch.zeros_like(centre)
        for step in range(BISECTIONS):
            y = (centre + scale * found.sinh())[:, None]
            below = weights @ self.cdf(y if self.is_continuous else y.floor(), predictors, own)
            found += torch.where(below < chance, 8.0, -8.0) / 2**step
        y = centre + scale * found.sinh()
        return self.response(y if self.is_continuous else y.round().abs())

    def adapt(self, values: Tensor) -> None:
        """Take note of the training values."""

    def allows(self, values: Tensor) -> Tensor:
        return torch.ones_like(values, dtype=torch.bool)

    def encode(self, values: Tensor) -> Tensor:
        """The user's values as the y of the other methods."""
        return values

    def response(self, y: Tensor) -> Tensor:
        """An encoded y on the scale of `mean`."""
        return y

    def estimates(self, shape: Tensor, span: Tensor) -> dict[str, Tensor]:
        """`shape` in the user's terms. `span` is the length of the curves' domain."""
        return {}

    def doubts(self, shape: Tensor) -> Iterator[str]:
        """What to say of an estimate at the edge of its range, and which simpler family it is."""
        yield from ()

    def site(
        self, y: Tensor, side: Tensor | None, mean: Tensor, variance: Tensor, own: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The slope and the precision of a quadratic that stands for each log likelihood.

        They are averaged over a normal predictor (subject, row), by Stein's lemma.
        """
        points, weights = (x.to(mean) for x in normal_product((7,), 1, 5))
        spread = variance.clamp(min=math.sqrt(torch.finfo(mean.dtype).eps)).sqrt()
        predictor = mean[:, None] + spread[:, None] * points
        terms = self(y[:, None], None if side is None else side[:, None], predictor, own)
        slope = (weights * points[:, 0]) @ terms / spread
        return slope, ((weights * (1 - points[:, 0].square())) @ terms / spread.square()).relu()
