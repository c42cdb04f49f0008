"""A weak prior that keeps a small study's noise variances away from 0.

When subjects have about as many scores as measurements, the curves can pass through every
measurement, and the likelihood then rises without bound as σ² falls to 0.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

LEAST_NOISE = 1e-10
"""A floor on σ², as a share of the outcome's variance. With none the likelihood is unbounded."""
MOST_PSEUDO_MEASUREMENTS = 4.0
ENOUGH_SPARE = 200
"""With this many measurements beyond each subject's first two, an outcome gets no prior."""


class NoisePrior(NamedTuple):
    """A scaled inverse χ² prior on each σ², as if ν more residuals had this `variance`."""

    degrees_of_freedom: Tensor
    """ν (outcome), which is 0 for no prior."""
    variance: Tensor
    """s² (outcome), for the standardised outcome."""

    @classmethod
    def none(cls, log_noise: Tensor) -> Self:
        return cls(torch.zeros_like(log_noise), torch.ones_like(log_noise))

    @classmethod
    def sized_to(cls, within: Tensor, repeats: Tensor, spare: Tensor) -> Self:
        """Centred on half the variance within subjects, and fading out as the data grow.

        Each argument is (outcome): the sum of squares about each subject's own mean, and the
        numbers of measurements beyond each subject's first one and first two.
        """
        count = MOST_PSEUDO_MEASUREMENTS * (1 - spare / ENOUGH_SPARE).clamp(min=0)
        return cls(count, torch.where(repeats > 0, within / repeats, 1).clamp(min=1e-6) / 2)

    def __call__(self, log_noise: Tensor) -> Tensor:
        """Minus the log density of log σ², which is 0 at its mode."""
        gap = log_noise - self.variance.log()
        return self.degrees_of_freedom @ (gap + torch.expm1(-gap)) / 2
