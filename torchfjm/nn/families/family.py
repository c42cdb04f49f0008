"""What every family provides: the distribution of a measurement, given its outcome's curve."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, transform_to
from torch.distributions.constraints import Constraint

from torchfjm import parts
from torchfjm.nn.families import distributions
from torchfjm.nn.integrate.gauss import normal_product
from torchfjm.nn.user_parts import PartError

BISECTIONS, FIRST_STEP = 28, 8.0
"""Of the search for a quantile, whose steps are in the inverse hyperbolic sine of y."""


FURTHEST_SHAPE = 40
"""Beyond this, a constrained parameter would round to the end of its range."""


class _FromSupport:
    """An attribute that follows from a family's `distribution`, if it has one."""

    def __init__(self, default: object, derive: Callable[[Any], object]) -> None:
        self.default, self.derive = default, derive

    def __get__(self, family: Any, kind: type) -> Any:
        if family is None or not family._has_distribution():
            return self.default
        return self.derive(family._example().support)


class Family(nn.Module):
    """The base of every family: the distribution of a measurement y, given its outcome's curve.

    It generalises f(y | x) in the paper's equation 4, which is `Gaussian`. The value of the curve
    is called the `predictor`, and is on the scale of the link.

    A subclass sets `name`, lists any further parameters in `arg_constraints`, and defines
    `distribution`. All the other methods follow from that. Then `register` makes it known by its
    name. If the predictor is not on the scale of the measurements, `link` says what it is on.

    A subclass may instead define `log_density`, `cdf`, `mean` and `stand_in`, as the built-in ones
    do, and set `is_continuous` if it has a scale σ. These methods take the parameters as `own`,
    whose last axis holds log σ, which some families ignore, and then the family's `shape`.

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
    arg_constraints: ClassVar[Mapping[str, Constraint]] = {}
    """The keywords of `distribution`, each with its range. `shape` holds them unconstrained."""
    is_continuous: Any = _FromSupport(False, lambda support: not support.is_discrete)
    needs: Any = _FromSupport("any number", distributions.describe_support)
    """The values that it `allows`, in words."""
    noise_share: ClassVar[float] = 1.0
    """σ² over the variance of the noise, at the first `shape`."""
    in_sums = False
    """Whether exact measurements reduce to `VisitSums`."""
    in_rows = True
    """Whether some measurements may not, so that the likelihood is sampled."""
    _has_kink = _has_mass_at_zero = False
    marginal: Tensor
    """With a `distribution`: the predictor that suits all the training values, a wide spread
    about it, the value nearest their mean, and their standard deviation."""

    def __init_subclass__(cls, **how: Any) -> None:
        super().__init_subclass__(**how)
        parts.enter(parts.FAMILIES, cls)

    def __init__(self, *start: float) -> None:
        super().__init__()
        values = torch.tensor(start or [0.0] * len(self.arg_constraints), dtype=torch.float64)
        self.shape = nn.Parameter(values) if len(values) else None
        if self._has_distribution():
            self.register_buffer("marginal", values.new_tensor([0.5, 3, 1, 1]))

    def distribution(self, predictor: Tensor, **parameters: Tensor) -> Distribution:
        """The distribution of measurements, given their curve. It needs no `cdf`.

        Args:
            predictor: The subject's curve at each measurement, which may be any real number.
            **parameters: Those of `arg_constraints`, which broadcast against `predictor`.

        Returns:
            One of `torch.distributions`, with a scalar for each entry of `predictor`.

        Examples:
            >>> class Gumbel(torchfjm.nn.Family):
            ...     name = "gumbel"
            ...     arg_constraints = {"scale": torch.distributions.constraints.positive}
            ...
            ...     def distribution(self, predictor, scale):
            ...         return torch.distributions.Gumbel(predictor, scale)
            >>> Gumbel().mean(torch.zeros(1), own=torch.zeros(2))
            tensor([0.5772])
        """
        raise NotImplementedError(f"{type(self).__name__} defines no distribution.")

    def sample(self, predictor: Tensor, own: Tensor, seed: int = 0) -> Tensor:
        """Draw measurements, from the `distribution` or else by inverting the `cdf`.

        Args:
            predictor: The subject's curve at each measurement: (subject, any, time).
            own: log σ and then the family's `shape`: (1, 1, parameter).
            seed: The same seed gives the same draws.

        Returns:
            A `response` for each entry of `predictor`.

        Examples:
            >>> draws = torchfjm.nn.Poisson().sample(torch.ones(1, 1, 4000), torch.zeros(1, 1, 1))
            >>> round(draws.mean().item(), 1)
            2.7
        """
        if self._has_distribution():
            return distributions.draw(self._at(predictor, own), seed, 1)[0].to(predictor)
        flat, generator = predictor.reshape(1, 1, -1), torch.Generator().manual_seed(seed)
        chance = torch.rand(flat.shape[1:], generator=generator, dtype=flat.dtype, device="cpu")
        return self.quantile(chance.to(flat), flat, flat.new_ones(1), own).view(predictor.shape)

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
        return self._at(predictor, own).log_prob(y)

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
        distribution: Any = self._at(predictor, own)
        if not self._has_cdf():
            return distributions.cdf_by_draws(distribution, y)
        inside, typical = distribution.support.check(y), self.marginal[2].to(y)
        return torch.where(inside, distribution.cdf(y.where(inside, typical)), y > typical)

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
        try:
            return distributions.mean_of(self._at(predictor, own), predictor).expand_as(predictor)
        except NotImplementedError:
            raise PartError(
                f"The distribution of {type(self).__name__} has neither a mean nor an icdf. Define "
                "the family's own `mean`."
            ) from None

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        """The working response of each of `y`, as a GLM's first, and its precision.

        A fit starts from these, so they need not be accurate. All but `own`'s last axis have size
        1.
        """
        centre, width = self.marginal[:2].to(y)
        return distributions.working_response(
            lambda predictor: self.log_density(y, predictor, own.flatten()), y, centre, width
        )

    def forward(self, y: Tensor, side: Tensor | None, predictor: Tensor, own: Tensor) -> Tensor:
        """The log likelihood of exact measurements, or with a `side`, of censored ones.

        That is -1 for "at most y" and 1 for "at least y". Only a `Continuous` family reads it.
        """
        return self.log_density(y, predictor, own)

    def quantile(self, chance: Tensor, predictors: Tensor, weights: Tensor, own: Tensor) -> Tensor:
        """Of the `response` (subject, time), over `predictors` (subject, node, time) of `weights`.

        It bisects on the inverse hyperbolic sine of y, which reaches far into heavy tails.
        """
        if not self._has_cdf():
            return distributions.quantile_by_draws(
                lambda x: self.sample(x, own), chance, predictors, weights
            )
        found, is_continuous = torch.zeros_like(predictors[:, 0]), self.is_continuous
        centre, scale = found * 0, found.new_ones(())
        if self._has_scale():
            centre, scale = weights @ predictors, own[0, 0, 0].exp()
        elif is_continuous:
            centre, scale = self.marginal[2:].to(found)
        for step in range(BISECTIONS):
            y = (centre + scale * found.sinh())[:, None]
            below = weights @ self.cdf(y if is_continuous else y.floor(), predictors, own)
            found += torch.where(below < chance, FIRST_STEP, -FIRST_STEP) / 2**step
        y = centre + scale * found.sinh()
        return self.response(y if is_continuous else y.round().abs())

    def adapt(self, values: Tensor) -> None:
        """Take note, in place, of the training `values`. A model calls it unless there is a σ.

        With a `distribution`, the parameters start from the best fit that ignores the curves.
        """
        if not self._has_distribution() or not len(values := values[self.allows(values)]):
            return
        values = values.to(self.marginal)
        shape = self.marginal[:0] if self.shape is None else self.shape.data
        centre, fitted, width = distributions.fit_marginal(
            lambda y, predictor, x: self.log_density(y, predictor, nn.functional.pad(x, (1, 0))),
            values,
            shape,
        )
        typical, spread = values[(values - values.mean()).abs().argmin()], values.std(correction=0)
        self.marginal.copy_(torch.stack([centre, width, typical, spread + (spread == 0)]))
        shape.copy_(fitted)

    def allows(self, values: Tensor) -> Tensor:
        """Which values the family can have. A model refuses any other.

        Args:
            values: Measurements in the user's units, of any shape.

        Returns:
            A boolean tensor of the same shape.

        Examples:
            >>> torchfjm.nn.Poisson().allows(torch.tensor([3.0, 2.5, -1.0]))
            tensor([ True, False, False])
        """
        if self._has_distribution():
            return distributions.in_support(self._example(), values.cpu()).to(values.device)
        return torch.ones_like(values, dtype=torch.bool)

    def encode(self, values: Tensor) -> Tensor:
        """The user's values as the `y` of the other methods, such as a level's position."""
        return values

    def response(self, y: Tensor) -> Tensor:
        """Encoded measurements on the scale of `mean` and of the forecasts."""
        return y

    def estimates(self, shape: Tensor, span: Tensor) -> dict[str, Tensor]:
        """The family's parameters as a fit reports them.

        Args:
            shape: The family's parameters beyond σ: (parameter).
            span: The length of the curves' domain, for a parameter that is a time.

        Returns:
            Differentiable values, by the name of their group in `Fit.parameters`. The built-in
            groups are `degrees_of_freedom`, `thresholds`, `dispersion`, `serial_share`,
            `serial_range` and `serial_ratio`. One of `arg_constraints` is `<family>_<name>`.

        Examples:
            >>> torchfjm.nn.NegativeBinomial().estimates(torch.tensor([0.5]), torch.tensor(10.0))
            {'dispersion': tensor(0.2501)}
        """
        return {f"{self.name}_{key}": x[0] for key, x in self._constrained(shape).items()}

    def doubts(self, shape: Tensor) -> Iterator[str]:
        """Boundary warnings, each to follow the outcome's name, with no full stop."""
        yield from ()

    def site(
        self, y: Tensor, side: Tensor | None, mean: Tensor, variance: Tensor, own: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The slope and precision (subject, row) of a quadratic that stands for each log density.

        They are averaged over a normal predictor of this `mean` and `variance`, by Stein's lemma
        and Gauss-Hermite quadrature. They only place the sampled points, and so may be rough.
        """
        points, weights = (x.to(mean) for x in normal_product((7,), 1, 5))
        spread = variance.clamp(min=math.sqrt(torch.finfo(mean.dtype).eps)).sqrt()
        predictor = mean[:, None] + spread[:, None] * points
        terms = self(y[:, None], None if side is None else side[:, None], predictor, own)
        slope = (weights * points[:, 0]) @ terms / spread
        return slope, ((weights * (1 - points[:, 0].square())) @ terms / spread.square()).relu()

    @classmethod
    def _has_distribution(cls) -> bool:
        return cls.distribution is not Family.distribution

    def _has_scale(self) -> bool:
        """Whether it has a σ, and so the curve is on the scale of the measurements."""
        return not self._has_distribution() and self.is_continuous

    def _has_cdf(self) -> bool:
        if type(self).cdf is Family.cdf:
            try:
                self._example().cdf(torch.tensor(0.5, dtype=torch.float64, device="cpu"))
            except NotImplementedError:
                return False
        return True

    def _constrained(self, shape: Tensor) -> dict[str, Tensor]:
        return {
            key: transform_to(kind)(shape[..., at, None].clamp(-FURTHEST_SHAPE, FURTHEST_SHAPE))
            for at, (key, kind) in enumerate(self.arg_constraints.items())
        }

    def _at(self, predictor: Tensor, own: Tensor) -> Distribution:
        try:
            found = self.distribution(predictor, **self._constrained(own[..., 1:]))
        except ValueError as error:
            raise PartError(
                f"{type(self).__name__} could not make its distribution: "
                f"{str(error).partition(', but found')[0]}. It must give no NaN, and take any real "
                "predictor, so apply an inverse link such as exp."
            ) from error
        return distributions.without_validation(found)

    def _example(self) -> Distribution:
        """One whose predictor suits any link, to ask about its support."""
        with torch.device("cpu"):
            like = torch.full((1 + len(self.arg_constraints),), 0.3, dtype=torch.float64)
            return self._at(like[:1], like)
