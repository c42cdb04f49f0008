"""What every family provides: the distribution of a measurement, given its outcome's curve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchfjm.nn.integrate.gauss import normal_product

BISECTIONS, FIRST_STEP = 28, 8.0
"""Of the search for a quantile, whose steps are in the inverse hyperbolic sine of y."""


class Family(nn.Module, ABC):
    """The base of every family: the distribution of a measurement y, given its outcome's curve.

    It generalises f(y | x) in the paper's equation 4, which is `Gaussian`. The value of the curve
    is called the `predictor`, and is on the scale of the link. The methods take the parameters as
    an argument, `own`, so that each node of an integral can have its own. Its last axis holds log
    σ, which a discrete family ignores, and then the family's `shape`.

    A subclass sets `name`, and defines `log_density`, `cdf`, `mean` and `stand_in`. It sets
    `is_continuous` if it has a scale σ, and otherwise names its `link`. Then `register` makes it
    known by its name.

    Args:
        *start: The first values of `shape`, the family's parameters beyond σ. With none, `shape` is
            None.

    Examples:
        >>> family = torchfjm.nn.NegativeBinomial()
        >>> family.name, family.link, family.shape.tolist()
        ('negative_binomial', 'log', [0.5])
    """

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
        """The log density or log probability of exact measurements, log f(y | predictor).

        Args:
            y: The measurements, as `encode` gives them.
            predictor: The subject's curve at each measurement, on the scale of the link.
            own: log σ and then the family's `shape`, along the last axis. Its other axes broadcast
                against `predictor`.

        Returns:
            A tensor in the shape that `y` and `predictor` broadcast to.

        Examples:
            >>> y, predictor, own = torch.tensor([0.0, 1.0]), torch.zeros(2), torch.zeros(1)
            >>> torchfjm.nn.Gaussian().log_density(y, predictor, own)
            tensor([-0.9189, -1.4189])
        """

    @abstractmethod
    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        """The distribution function P(Y ≤ y | predictor), before any censoring.

        Args:
            y: The measurements, as `encode` gives them. A discrete family must also take -1.
            predictor: The subject's curve at each measurement, on the scale of the link.
            own: log σ and then the family's `shape`, along the last axis. Its other axes broadcast
                against `predictor`.

        Returns:
            Probabilities, in the shape that `y` and `predictor` broadcast to.

        Examples:
            >>> y, predictor, own = torch.tensor([0.0, 1.96]), torch.zeros(2), torch.zeros(1)
            >>> torchfjm.nn.Gaussian().cdf(y, predictor, own)
            tensor([0.5000, 0.9750])
        """

    @abstractmethod
    def mean(self, predictor: Tensor, own: Tensor) -> Tensor:
        """The expected `response`, given the curve. With bounds, it is that of the clipped value.

        Args:
            predictor: The subject's curve at each measurement, on the scale of the link.
            own: log σ and then the family's `shape`, along the last axis. Its other axes broadcast
                against `predictor`.

        Returns:
            A tensor in the shape of `predictor`.

        Examples:
            >>> torchfjm.nn.Poisson().mean(torch.tensor([0.0, 1.0]), torch.zeros(1))
            tensor([1.0000, 2.7183])
        """

    @abstractmethod
    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        """A rough Gaussian measurement of the predictor, like a GLM's first working response.

        A fit starts from these, so they need not be accurate.

        Args:
            y: The measurements, as `encode` gives them.
            own: log σ and then the family's `shape`, along the last axis. Its other axes have size
                1.

        Returns:
            The rough measurements and their precisions, each in the shape of `y`.

        Examples:
            >>> torchfjm.nn.Poisson().stand_in(torch.tensor([0.0, 7.0]), torch.zeros(1))
            (tensor([-0.6931,  2.0149]), tensor([0.5000, 7.5000]))
        """

    def forward(self, y: Tensor, side: Tensor | None, predictor: Tensor, own: Tensor) -> Tensor:
        """The log likelihood of measurements that are all exact, or else all censored.

        Args:
            y: The measurements, as `encode` gives them.
            side: None if they are exact. Otherwise it is -1 for each that says "at most y" and 1
                for each that says "at least y", and is never 0. Only a `Continuous` family reads
                it.
            predictor: The subject's curve at each measurement, on the scale of the link.
            own: log σ and then the family's `shape`, along the last axis. Its other axes broadcast
                against `predictor`.

        Returns:
            A tensor in the shape that `y` and `predictor` broadcast to.

        Examples:
            >>> y, side = torch.tensor([1.96, 1.96]), torch.tensor([-1, 1])
            >>> torchfjm.nn.Gaussian()(y, side, torch.zeros(2), torch.zeros(1)).exp()
            tensor([0.9750, 0.0250])
        """
        return self.log_density(y, predictor, own)

    def quantile(self, chance: Tensor, predictors: Tensor, weights: Tensor, own: Tensor) -> Tensor:
        """Quantiles of the `response` when the curve is uncertain, and so y is a mixture.

        It bisects on the inverse hyperbolic sine of y, which reaches far into heavy tails.

        Args:
            chance: The probabilities, which broadcast against (subject, time).
            predictors: The values that the curve may have: (subject, node, time).
            weights: The probabilities of those values, which add up to 1: (node).
            own: log σ and then the family's `shape`: (1, 1, parameter).

        Returns:
            The quantiles: (subject, time).

        Examples:
            >>> predictors, weights, own = torch.zeros(1, 1, 1), torch.ones(1), torch.zeros(1, 1, 1)
            >>> torchfjm.nn.Gaussian().quantile(torch.tensor(0.975), predictors, weights, own)
            tensor([[1.9600]])
        """
        centre = weights @ predictors * self.is_continuous
        scale = own[0, 0, 0].exp() if self.is_continuous else 1
        found = torch.zeros_like(centre)
        for step in range(BISECTIONS):
            y = (centre + scale * found.sinh())[:, None]
            below = weights @ self.cdf(y if self.is_continuous else y.floor(), predictors, own)
            found += torch.where(below < chance, FIRST_STEP, -FIRST_STEP) / 2**step
        y = centre + scale * found.sinh()
        return self.response(y if self.is_continuous else y.round().abs())

    def adapt(self, values: Tensor) -> None:
        """Take note of the training values, in place. Only `Ordinal` needs to, to find its levels.

        A model calls it for its discrete families alone.

        Args:
            values: The outcome's measurements in the user's units, with no NaN: (measurement).

        Examples:
            >>> family = torchfjm.nn.Ordinal()
            >>> family.adapt(torch.tensor([1.0, 2.0, 2.0, 4.0]))
            >>> family.levels.tolist()
            [1.0, 2.0, 4.0]
        """

    def allows(self, values: Tensor) -> Tensor:
        """Which values the family can have. A model refuses any other of a discrete outcome.

        Args:
            values: Measurements in the user's units, of any shape.

        Returns:
            A boolean tensor of the same shape.

        Examples:
            >>> torchfjm.nn.Poisson().allows(torch.tensor([3.0, 2.5, -1.0]))
            tensor([ True, False, False])
        """
        return torch.ones_like(values, dtype=torch.bool)

    def encode(self, values: Tensor) -> Tensor:
        """The user's values as the `y` of the other methods.

        Args:
            values: Measurements in the user's units, of any shape.

        Returns:
            For `Ordinal` and `Bernoulli`, each value's position among the levels, from 0. For the
            other families, the values themselves.

        Examples:
            >>> torchfjm.nn.Ordinal(levels=(1, 2, 4)).encode(torch.tensor([4.0, 1.0]))
            tensor([2., 0.])
        """
        return values

    def response(self, y: Tensor) -> Tensor:
        """Encoded measurements on the scale of `mean` and of the forecasts.

        Args:
            y: The measurements, as `encode` gives them.

        Returns:
            A tensor of the same shape. It holds the levels for `Ordinal`, 0 or 1 for `Bernoulli`,
            the values clipped to any bounds for a `Continuous` family, and otherwise `y` itself.

        Examples:
            >>> torchfjm.nn.Gaussian(bounds=(0, 30)).response(torch.tensor([28.0, 33.0]))
            tensor([28., 30.])
        """
        return y

    def estimates(self, shape: Tensor, span: Tensor) -> dict[str, Tensor]:
        """The family's parameters as a fit reports them.

        Args:
            shape: The family's parameters beyond σ: (parameter).
            span: The length of the curves' domain, for a parameter that is a time.

        Returns:
            Differentiable values, by the name of their group in `Fit.parameters`. The built-in
            groups are `degrees_of_freedom`, `thresholds`, `dispersion`, `serial_share`,
            `serial_range` and `serial_ratio`.

        Examples:
            >>> torchfjm.nn.NegativeBinomial().estimates(torch.tensor([0.5]), torch.tensor(10.0))
            {'dispersion': tensor(0.2501)}
        """
        return {}

    def doubts(self, shape: Tensor) -> Iterator[str]:
        """Warnings about an estimate at the edge of its range, where a simpler family would do.

        Args:
            shape: The family's parameters beyond σ: (parameter).

        Yields:
            The text of each warning. It follows the outcome's name, and has no final full stop.

        Examples:
            >>> list(torchfjm.nn.NegativeBinomial().doubts(torch.tensor([0.0])))
            ['varies no more than a Poisson count, ... Make it poisson in model.families']
        """
        yield from ()

    def site(
        self, y: Tensor, side: Tensor | None, mean: Tensor, variance: Tensor, own: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The quadratic that stands for each log likelihood in a Gaussian variational posterior.

        Its slope and curvature are those of the log likelihood, averaged over a normal predictor by
        Stein's lemma and Gauss-Hermite quadrature. They only place the points of the importance
        sampler, so a subclass may give rougher ones.

        Args:
            y: The measurements, as `encode` gives them: (subject, row).
            side: None if they are exact, or else -1 for "at most" and 1 for "at least": (subject,
                row).
            mean: The mean of the predictor: (subject, row).
            variance: Its variance: (subject, row).
            own: log σ and then the family's `shape`: (1, 1, parameter).

        Returns:
            The slope at `mean`, and the precision, which is minus the curvature and is never
            negative. Each is (subject, row).

        Examples:
            >>> y, mean, variance = torch.tensor([[2.0]]), torch.zeros(1, 1), torch.ones(1, 1)
            >>> found = torchfjm.nn.Gaussian().site(y, None, mean, variance, torch.zeros(1, 1, 1))
            >>> [round(part.item(), 3) for part in found]
            [2.0, 1.0]
        """
        points, weights = (x.to(mean) for x in normal_product((7,), 1, 5))
        spread = variance.clamp(min=math.sqrt(torch.finfo(mean.dtype).eps)).sqrt()
        predictor = mean[:, None] + spread[:, None] * points
        terms = self(y[:, None], None if side is None else side[:, None], predictor, own)
        slope = (weights * points[:, 0]) @ terms / spread
        return slope, ((weights * (1 - points[:, 0].square())) @ terms / spread.square()).relu()
