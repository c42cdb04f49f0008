"""Binary, ordinal and counted measurements."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from torchfjm.nn.families.family import Family
from torchfjm.nn.families.special import log_incomplete_beta
from torchfjm.nn.integrate.risk import bounded_exp

LEAST_DISPERSION = 1e-4
FIRST_DISPERSION = 0.25
THRESHOLD_WIDENING = 1.5
"""Thresholds given the curve lie further apart than the marginal ones, and start this much so."""
FAR = 1e4
"""A finite stand-in for the thresholds at each end, which keeps gradients finite."""


class Ordinal(Family):
    """Ordered levels, by the cumulative logit (proportional odds) model.

    P(Y ≤ k) = expit(c_k - predictor), where k is a position among the levels, from 0. The first
    threshold c_0 is 0, and `shape` holds the logs of the gaps between the thresholds.

    Args:
        levels: The values that the outcome can have, in rising order. `adapt` replaces them with
            the distinct training values.

    Examples:
        >>> family = torchfjm.nn.Ordinal(levels=(1, 2, 3))
        >>> family.cdf(torch.tensor([0.0, 1.0, 2.0]), torch.zeros(3), torch.zeros(2))
        tensor([0.5000, 0.7311, 1.0000])
    """

    name = "ordinal"
    link = "logit"
    needs = "a level that the training data had, so merge any rare one"
    levels: Tensor

    def __init__(self, levels: tuple[float, ...] = (0.0, 1.0)) -> None:
        super().__init__(*[0.0] * (len(levels) - 2))
        self.register_buffer("levels", torch.tensor(levels, dtype=torch.float64))

    def adapt(self, values: Tensor) -> None:
        levels, counts = values.unique(return_counts=True)
        self._resize(levels.to(self.levels))
        if self.shape is not None:
            marginal = (counts.cumsum(0)[:-1] / len(values)).logit()
            self.shape.data.copy_((THRESHOLD_WIDENING * marginal.diff()).log())

    def allows(self, values: Tensor) -> Tensor:
        return torch.isclose(values, self.levels[self.encode(values).long()].to(values), 1e-6, 0)

    def encode(self, values: Tensor) -> Tensor:
        between = (self.levels[1:] + self.levels[:-1]) / 2
        return torch.bucketize(values.contiguous(), between.to(values)).to(values)

    def response(self, y: Tensor) -> Tensor:
        return self.levels[y.long()]

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        lower, upper = self._threshold(y - 1, own), self._threshold(y, own)
        gap = torch.log(-torch.expm1(lower - upper))
        return logsigmoid(upper - predictor) + logsigmoid(predictor - lower) + gap

    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        return (self._threshold(y, own) - predictor).sigmoid()

    def probabilities(self, predictor: Tensor, own: Tensor) -> Tensor:
        """Of each level, given the curve: (level, ...), with the later axes of `predictor`."""
        codes = torch.arange(len(self.levels), device=own.device).view(-1, *[1] * predictor.ndim)
        return torch.stack([self.log_density(code, predictor, own).exp() for code in codes])

    def mean(self, predictor: Tensor, own: Tensor) -> Tensor:
        values = self.response(torch.arange(len(self.levels), device=own.device)).to(own)
        return torch.tensordot(values, self.probabilities(predictor, own), 1)

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        cuts = _thresholds(own[..., 1:]).flatten()
        middles = torch.cat([cuts[:1] - 2, (cuts[1:] + cuts[:-1]) / 2, cuts[-1:] + 2])
        return middles[y.long()], torch.full_like(y, 0.25)

    def estimates(self, shape: Tensor, span: Tensor) -> dict[str, Tensor]:
        return {"thresholds": _thresholds(shape)[1:]}

    def _threshold(self, y: Tensor, own: Tensor) -> Tensor:
        cuts = pad(pad(_thresholds(own[..., 1:]), (1, 0), value=-FAR), (0, 1), value=FAR)
        at = (y.long() + 1).clamp(0, len(self.levels))
        return cuts.view(*[1] * (at.ndim - cuts.ndim), *cuts.shape).take_along_dim(at, -1)

    def _resize(self, levels: Tensor) -> None:
        if len(levels) != len(self.levels):
            self.shape = (
                nn.Parameter(levels.new_zeros(len(levels) - 2)) if levels[2:].numel() else None
            )
        self.levels = levels.clone()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}levels" in state:
            self._resize(state[f"{prefix}levels"].to(self.levels))
        super()._load_from_state_dict(state, prefix, *args)


class Bernoulli(Ordinal):
    """A binary outcome with a logit link: the second level has the probability expit(predictor).

    Args:
        levels: The two values that the outcome can have. `adapt` leaves them as they are.

    Examples:
        >>> torchfjm.nn.Bernoulli().mean(torch.tensor([0.0, 2.0]), torch.zeros(1))
        tensor([0.5000, 0.8808])
    """

    name, needs = "bernoulli", "0 or 1, or one of two levels in data.levels"

    def adapt(self, values: Tensor) -> None:
        pass  # its levels are given

    def encode(self, values: Tensor) -> Tensor:
        return ((values - self.levels[1]).abs() < (values - self.levels[0]).abs()).to(values)

    def response(self, y: Tensor) -> Tensor:
        return y

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        return logsigmoid((2 * y - 1) * predictor)


class Poisson(Family):
    """A Poisson count with a log link, so that its mean is exp(predictor).

    Args:
        *start: The first values of a subclass's `shape`. This family has none.

    Examples:
        >>> y, predictor = torch.tensor([0.0, 1.0, 2.0]), torch.zeros(3)
        >>> torchfjm.nn.Poisson().log_density(y, predictor, torch.zeros(1)).exp()
        tensor([0.3679, 0.3679, 0.1839])
    """

    name, link, needs = "poisson", "log", "a whole number, 0 or more"

    def allows(self, values: Tensor) -> Tensor:
        return (values >= 0) & (values == values.round())

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        return y * predictor - bounded_exp(predictor) - (y + 1).lgamma()

    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        return torch.special.gammaincc(y.relu() + 1, bounded_exp(predictor)) * (y >= 0)

    def mean(self, predictor: Tensor, own: Tensor) -> Tensor:
        return bounded_exp(predictor)

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        return (y + 0.5).log(), y + 0.5


class NegativeBinomial(Poisson):
    """An overdispersed count, with mean μ = exp(predictor) and variance μ + αμ².

    `dispersion` gives α from the one parameter in `shape`. It starts near 0.25.

    Examples:
        With μ = 1 and α near 1, the counts are nearly geometric.

        >>> y, predictor, own = torch.arange(3.0), torch.zeros(3), torch.tensor([0.0, 1.0])
        >>> torchfjm.nn.NegativeBinomial().log_density(y, predictor, own).exp()
        tensor([0.5000, 0.2500, 0.1250])
    """

    name = "negative_binomial"

    def __init__(self) -> None:
        super().__init__(FIRST_DISPERSION**0.5)

    @staticmethod
    def dispersion(shape: Tensor) -> Tensor:
        """α = 0.0001 + shape², so that the Poisson limit is at a `shape` of 0."""
        return LEAST_DISPERSION + shape.square()

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        size = 1 / self.dispersion(own[..., 1:])
        odds = predictor - size.log()
        ways = (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()
        return ways + y * odds + (y + size) * logsigmoid(-odds)

    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        size = 1 / self.dispersion(own[..., 1:])
        return log_incomplete_beta(size, y.relu() + 1, size.log() - predictor).exp() * (y >= 0)

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        return (y + 0.5).log(), 1 / (1 / (y + 0.5) + self.dispersion(own[..., 1]))

    def estimates(self, shape: Tensor, span: Tensor) -> dict[str, Tensor]:
        return {"dispersion": self.dispersion(shape[0])}

    def doubts(self, shape: Tensor) -> Iterator[str]:
        if self.dispersion(shape) < 2 * LEAST_DISPERSION:
            yield (
                "varies no more than a Poisson count, so its dispersion is at its limit, and its "
                "interval means nothing. Make it "
                f"{self.name.replace('negative_binomial', 'poisson')}"
                " in model.families"
            )


def _thresholds(log_gaps: Tensor) -> Tensor:
    return pad(log_gaps.exp(), (1, 0)).cumsum(-1)
