"""Measurements that are their curve plus symmetric noise of scale σ, and may be censored."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfjm.nn.families.family import Family
from torchfjm.nn.families.special import log_incomplete_beta

MOST_DEGREES = 200
"""Student's t is as good as normal here, and its likelihood as good as flat."""
FIRST_STUDENT_SHAPE = 0.57
"""About 4 degrees of freedom."""


class Continuous(Family):
    """The base of the families in which y = predictor + σZ, for a symmetric noise Z.

    A subclass defines `log_density`, `log_below` and `moment_above`. From those, this class gives
    the likelihood of a censored measurement, as in the Tobit model, and the mean of a bounded one.

    Args:
        bounds: The floor and the ceiling, or None. With them, measurements can be censored, and
            forecasts stay within them. Either may be infinite, as for a detection limit that is no
            limit on forecasts.
        *start: The first values of `shape`, the family's parameters beyond σ.

    Examples:
        A ceiling lowers the expected measurement of a curve that is near it.

        >>> family = torchfjm.nn.Gaussian(bounds=(0, 30))
        >>> family.mean(torch.tensor([15.0, 30.0]), torch.zeros(1))
        tensor([15.0000, 29.6011])
    """

    is_continuous = True

    def __init__(self, bounds: tuple[float, float] | None = None, *start: float) -> None:
        super().__init__(*start)
        self.is_censored, self.bounds = bounds is not None, bounds or (-math.inf, math.inf)

    @abstractmethod
    def log_below(self, z: Tensor, own: Tensor) -> Tensor:
        """log P(Z ≤ z), where Z is the noise divided by σ.

        Args:
            z: The points, of any shape.
            own: log σ, which is not used, and then the family's `shape`, along the last axis.

        Returns:
            A tensor in the shape of `z`.

        Examples:
            >>> torchfjm.nn.Gaussian().log_below(torch.tensor([0.0, 1.96]), torch.zeros(1)).exp()
            tensor([0.5000, 0.9750])
        """

    @abstractmethod
    def moment_above(self, z: Tensor, own: Tensor) -> Tensor:
        """The partial expectation E[Z; Z > z], where Z is the noise divided by σ.

        Args:
            z: The points, of any shape.
            own: log σ, which is not used, and then the family's `shape`, along the last axis.

        Returns:
            A tensor in the shape of `z`.

        Examples:
            >>> torchfjm.nn.Gaussian().moment_above(torch.tensor([0.0]), torch.zeros(1))
            tensor([0.3989])
        """

    def forward(self, y: Tensor, side: Tensor | None, predictor: Tensor, own: Tensor) -> Tensor:
        if side is None:
            return self.log_density(y, predictor, own)
        return self.log_below((predictor - y) * (side * (-own[..., :1]).exp()), own)

    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        return self.log_below((y - predictor) * (-own[..., :1]).exp(), own).exp()

    def mean(self, predictor: Tensor, own: Tensor) -> Tensor:
        total, scale = predictor, own[..., :1].exp()
        for side, bound in zip((-1, 1), self.bounds, strict=True):
            if math.isfinite(bound):
                z = side * (bound - predictor) / scale
                overshoot = self.moment_above(z, own) - z * self.log_below(-z, own).exp()
                total = total - side * scale * overshoot
        return total.clamp(*self.bounds)

    def response(self, y: Tensor) -> Tensor:
        return y.clamp(*self.bounds)

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        return y, (-2 * own[..., 0]).exp().expand_as(y)


class Gaussian(Continuous):
    """Independent normal noise of variance σ², as in the paper's equation 4.

    Args:
        bounds: The floor and the ceiling, or None. With them, measurements can be censored, and the
            likelihood is computed by importance sampling.
        *start: The first values of a subclass's `shape`. This family has none.

    Examples:
        >>> y, predictor, own = torch.tensor([1.0]), torch.tensor([0.0]), torch.zeros(1)
        >>> torchfjm.nn.Gaussian().log_density(y, predictor, own).exp()
        tensor([0.2420])
    """

    name, in_sums = "gaussian", True

    def __init__(self, bounds: tuple[float, float] | None = None, *start: float) -> None:
        super().__init__(bounds, *start)
        self.in_rows = self.is_censored

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        z = (y - predictor) * (-own[..., :1]).exp()
        return -(z.square() + math.log(2 * math.pi)) / 2 - own[..., :1]

    def log_below(self, z: Tensor, own: Tensor) -> Tensor:
        return torch.special.log_ndtr(z)

    def moment_above(self, z: Tensor, own: Tensor) -> Tensor:
        return (-z.square() / 2).exp() / math.sqrt(2 * math.pi)


class Student(Continuous):
    """Noise that is σ times Student's t, for an outcome with outliers.

    The degrees of freedom ν start near 4, and lie between 1 and 200. `degrees` gives them from the
    one parameter in `shape`.

    Args:
        bounds: The floor and the ceiling, or None. With them, measurements can be censored.

    Examples:
        A measurement 5σ from its curve is far less surprising than under normal noise.

        >>> y, predictor, own = torch.tensor([5.0]), torch.zeros(1), torch.tensor([0.0, 0.57])
        >>> torchfjm.nn.Student().log_density(y, predictor, own)
        tensor([-5.9468])
        >>> torchfjm.nn.Gaussian().log_density(y, predictor, own)
        tensor([-13.4189])
    """

    name, noise_share = "student", 0.5

    def __init__(self, bounds: tuple[float, float] | None = None) -> None:
        super().__init__(bounds, FIRST_STUDENT_SHAPE)

    @staticmethod
    def degrees(shape: Tensor) -> Tensor:
        """ν = 1 + 1 / (1/199 + shape²), whose nearly normal limit an optimiser can reach, at 0."""
        return 1 + 1 / (1 / (MOST_DEGREES - 1) + shape.square())

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        nu = self.degrees(own[..., 1:])
        power, width = (nu + 1) / 2, nu * (2 * own[..., :1]).exp()
        constant = power.lgamma() - (nu / 2).lgamma() + (nu * width.log() - math.log(math.pi)) / 2
        return torch.addcmul(constant, (predictor - y).square().add_(width).log(), -power)

    def log_below(self, z: Tensor, own: Tensor) -> Tensor:
        nu, square = self.degrees(own[..., 1:]), z.square().clamp(min=1e-12)
        tails = log_incomplete_beta(nu / 2, torch.full_like(nu, 0.5), nu.log() - square.log())
        return torch.where(z < 0, tails - math.log(2), torch.log1p(-tails.exp() / 2))

    def moment_above(self, z: Tensor, own: Tensor) -> Tensor:
        nu = self.degrees(own[..., 1:])
        unit = torch.nn.functional.pad(own[..., 1:], (1, 0))
        return (nu + z.square()) / (nu - 1) * self.log_density(z, 0 * z, unit).exp()

    def site(
        self, y: Tensor, side: Tensor | None, mean: Tensor, variance: Tensor, own: Tensor
    ) -> tuple[Tensor, Tensor]:
        if side is not None:
            return super().site(y, side, mean, variance, own)
        # Its log density is not concave, so take the weights of its normal scale mixture.
        nu, noise = self.degrees(own[..., 1]), (2 * own[..., 0]).exp()
        weight = (nu + 1) / (nu * noise + (y - mean).square() + variance)
        return weight * (y - mean), weight * (nu + 1) / (nu + 3)

    def estimates(self, shape: Tensor, span: Tensor) -> dict[str, Tensor]:
        return {"degrees_of_freedom": self.degrees(shape[0])}

    def doubts(self, shape: Tensor) -> Iterator[str]:
        if self.degrees(shape) > MOST_DEGREES / 2:
            yield (
                "has tails no heavier than a normal's, so its degrees of freedom are at their "
                "limit, and their interval means nothing. Take it out of model.families"
            )
