"""Measurements that are positive, are shares, or are positive with a mass at 0."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from torchfjm.nn.families.family import Family
from torchfjm.nn.families.special import log_incomplete_beta
from torchfjm.nn.integrate.risk import bounded_exp

FURTHEST_LOGIT = 30


class Gamma(Family):
    """The mean is exp(predictor), and the variance is its square over the shape."""

    name, link, needs = "gamma", "log", "a number above 0, so with zeros use hurdle_lognormal"
    arg_constraints: ClassVar = {"shape": constraints.positive}

    def distribution(self, predictor: Tensor, shape: Tensor) -> Distribution:  # type: ignore[override]
        return torch.distributions.Gamma(shape, shape * bounded_exp(-predictor), False)

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        return y.log(), own[..., 1].exp().expand_as(y)


class Beta(Family):
    """The mean is μ = expit(predictor), and the variance is μ(1 - μ) / (1 + precision)."""

    name, link, needs = "beta", "logit", "a share above 0 and below 1"
    arg_constraints: ClassVar = {"precision": constraints.positive}

    def distribution(self, predictor: Tensor, precision: Tensor) -> Distribution:  # type: ignore[override]
        return torch.distributions.Beta(*_shapes(predictor, precision), False)

    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        least = torch.finfo(y.dtype).eps
        inside = log_incomplete_beta(*_shapes(predictor, own[..., 1:].exp()), y.logit(least)).exp()
        return torch.where((y > 0) & (y < 1), inside, y >= 1)

    def response(self, y: Tensor) -> Tensor:
        return y.clamp(0, 1)

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        return y.logit(), y * (1 - y) * (1 + own[..., 1].exp())


class HurdleLogNormal(Family):
    """A two-part model. A positive value's log is normal about the predictor, with a scale.

    The log odds of being positive are a line in the predictor, so the zeros inform the curve too.
    """

    name, link, needs = "hurdle_lognormal", "log", "a number, 0 or more"
    arg_constraints: ClassVar = {
        "scale": constraints.positive,
        "intercept": constraints.real,
        "slope": constraints.real,
    }
    _has_mass_at_zero = True

    def distribution(  # type: ignore[override]
        self, predictor: Tensor, scale: Tensor, intercept: Tensor, slope: Tensor
    ) -> Distribution:
        positive = torch.distributions.LogNormal(predictor, scale, False)
        return _Hurdle(positive, intercept + slope * predictor)

    def adapt(self, values: Tensor) -> None:
        if self.shape is not None and len(positive := values[values > 0].to(self.marginal)) > 1:
            centre, spread, share = (
                positive.log().mean(),
                positive.log().std(),
                (values > 0).to(positive).mean(),
            )
            self.marginal.copy_(torch.stack([centre, spread, positive.median(), positive.std()]))
            self.shape.data.copy_(torch.stack([(spread / 2).log(), share.logit(1e-3), 0 * share]))

    def quantile(self, chance: Tensor, predictors: Tensor, weights: Tensor, own: Tensor) -> Tensor:
        at_zero = weights @ self.cdf(0 * predictors, predictors, own)
        return super().quantile(chance, predictors, weights, own).relu() * (at_zero < chance)

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        (centre, spread), precision = self.marginal[:2].to(y), (-2 * own[..., 1]).exp()
        return torch.where(y > 0, y.log(), centre - spread), precision * torch.where(y > 0, 1, 0.01)


class _Hurdle(Distribution):
    arg_constraints: Any = {}  # noqa: RUF012
    support: Any = constraints.nonnegative

    def __init__(self, positive: Distribution, log_odds: Tensor) -> None:
        super().__init__(log_odds.shape, validate_args=False)
        self.positive, self.log_odds = positive, log_odds

    @property
    def mean(self) -> Tensor:
        return self.log_odds.sigmoid() * self.positive.mean

    def log_prob(self, value: Tensor) -> Tensor:
        beyond = (value > 0) * self.positive.log_prob(value.masked_fill(value <= 0, 1))
        return logsigmoid(torch.where(value > 0, self.log_odds, -self.log_odds)) + beyond

    def cdf(self, value: Tensor) -> Tensor:
        return 1 - self.log_odds.sigmoid() * (1 - self.positive.cdf(value))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        chances = self.log_odds.sigmoid().expand(self._extended_shape(sample_shape))
        return chances.bernoulli() * self.positive.sample(sample_shape)


def _shapes(predictor: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    bounded = predictor.clamp(-FURTHEST_LOGIT, FURTHEST_LOGIT)
    return precision * bounded.sigmoid(), precision * (-bounded).sigmoid()
