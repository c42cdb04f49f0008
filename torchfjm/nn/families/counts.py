"""Counts with a ceiling, and counts with more zeros than their mean explains."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torchfjm.nn.families.discrete import FIRST_DISPERSION, NegativeBinomial, Poisson
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.special import log_incomplete_beta

LEAST_ZEROS, FIRST_ZEROS = 1e-6, 0.1


class Binomial(Family):
    """The successes in a number of `trials`, each of which has the chance expit(predictor)."""

    name, link = "binomial", "logit"

    def __init__(self, trials: int = 1) -> None:
        super().__init__()
        self.trials, self.needs = trials, f"a whole number from 0 to {trials}, its model.trials"

    def allows(self, values: Tensor) -> Tensor:
        return values == values.round().clamp(0, self.trials)

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        failures = self.trials - y
        ways = (y + failures + 1).lgamma() - (y + 1).lgamma() - (failures + 1).lgamma()
        return ways + y * logsigmoid(predictor) + failures * logsigmoid(-predictor)

    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        inside = y.clamp(0, self.trials - 1)
        found = log_incomplete_beta(self.trials - inside, inside + 1, -predictor).exp()
        return torch.where(y == inside, found, y > inside)

    def mean(self, predictor: Tensor, own: Tensor) -> Tensor:
        return self.trials * predictor.sigmoid()

    def stand_in(self, y: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
        share = (y + 0.5) / (self.trials + 1)
        return share.logit(), self.trials * share * (1 - share)


class _ZeroInflated(Family):
    """With a constant chance, a count is 0 whatever its curve. That is the last of `shape`."""

    def log_density(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        zeros = _extra_zeros(own[..., -1:])
        counted = super().log_density(y, predictor, own[..., :-1]) + torch.log1p(-zeros)
        return torch.where(y > 0, counted, zeros.log() + softplus(counted - zeros.log()))

    def cdf(self, y: Tensor, predictor: Tensor, own: Tensor) -> Tensor:
        zeros = _extra_zeros(own[..., -1:])
        return zeros * (y >= 0) + (1 - zeros) * super().cdf(y, predictor, own[..., :-1])

    def mean(self, predictor: Tensor, own: Tensor) -> Tensor:
        return (1 - _extra_zeros(own[..., -1:])) * super().mean(predictor, own)

    def estimates(self, shape: Tensor, span: Tensor) -> dict[str, Tensor]:
        return super().estimates(shape[:-1], span) | {"extra_zeros": _extra_zeros(shape[-1])}

    def doubts(self, shape: Tensor) -> Iterator[str]:
        yield from super().doubts(shape[:-1])
        if _extra_zeros(shape[-1]) < 100 * LEAST_ZEROS:
            yield (
                "has no more zeros than its count explains, so the interval of their share means "
                f"nothing. Make it {self.name.removeprefix('zero_inflated_')} in model.families"
            )


class ZeroInflatedPoisson(_ZeroInflated, Poisson):
    name = "zero_inflated_poisson"

    def __init__(self) -> None:
        super().__init__(FIRST_ZEROS**0.5)


class ZeroInflatedNegativeBinomial(_ZeroInflated, NegativeBinomial):
    name = "zero_inflated_negative_binomial"

    def __init__(self) -> None:
        Family.__init__(self, FIRST_DISPERSION**0.5, FIRST_ZEROS**0.5)


def _extra_zeros(angle: Tensor) -> Tensor:
    """So that an optimiser can reach none."""
    return LEAST_ZEROS + (1 - 2 * LEAST_ZEROS) * angle.sin().square()
