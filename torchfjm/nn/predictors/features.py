"""What a hazard can see of one outcome's curve: a linear feature, or any function of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchfjm import parts
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.predictors.mixed import MixedModel


class CurveFeature(ABC):
    """The base of the features of one curve that a hazard can see, such as its value or its slope.

    The curve is a sum of basis functions, so a subclass need only define `__call__(basis, time,
    start)`, which gives the feature of each of them. For one that is not linear in the curve, such
    as the square of the value, it also defines `transform`. Then `register` makes it known by its
    name.

    Attributes:
        name: What `association` calls it. Its terms are called `<outcome>_<name>`.
        meaning: A sentence that explains those terms in the report.
        per_time: Whether `__call__` gives a change over the length of the whole domain, as
            `SplineBasis.slope` does. Its coefficient is then reported for one unit of time.

    Examples:
        >>> class YearAgo(torchfjm.nn.CurveFeature):
        ...     name = "lagged"
        ...
        ...     def __call__(self, basis, time, start):
        ...         return basis((time - 1).clamp(min=start))
        >>> basis = torchfjm.nn.SplineBasis(5, domain=(0.0, 10.0))
        >>> YearAgo()(basis, torch.tensor([0.5, 3.0]), torch.tensor(0.0)).shape
        torch.Size([2, 5])
    """

    name: ClassVar[str]
    meaning: ClassVar[str] = ""
    per_time: ClassVar[bool] = False

    def __init_subclass__(cls, **how: Any) -> None:
        super().__init_subclass__(**how)
        parts.enter(parts.FEATURES, cls)

    @abstractmethod
    def __call__(self, basis: SplineBasis, time: Tensor, start: Tensor) -> Tensor:
        """The feature of each basis function.

        Args:
            basis: It gives the functions' values at any times: (...) -> (..., basis).
            time: On the model's clock: (...).
            start: When the curves start.

        Returns:
            (..., basis)
        """

    def transform(self, feature: Tensor) -> Tensor:
        """What enters the log hazard, which by default is the feature itself.

        A model with any other function samples its scores, and so may have at most 24.

        Args:
            feature: Values of the linear feature in the user's units, of any shape.

        Returns:
            A differentiable function of each value, which is defined for every real number.

        Examples:
            >>> class Squared(torchfjm.nn.CurveFeature):
            ...     name = "squared"
            ...
            ...     def __call__(self, basis, time, start):
            ...         return basis(time)
            ...
            ...     def transform(self, feature):
            ...         return feature**2
            >>> Squared().transform(torch.tensor([-3.0]))
            tensor([9.])
        """
        return feature

    @classmethod
    def _is_linear(cls) -> bool:
        return cls.transform is CurveFeature.transform


class Input(NamedTuple):
    """A linear feature of one outcome's curve, in the user's units."""

    outcome: int
    feature: CurveFeature
    origin: Tensor
    as_mean: bool = False
    """Whether the hazard sees instead the expected measurement, where the curve has this value."""
    of_noise: bool = False
    """Whether it is of the log of the noise's standard deviation, and not of the curve."""

    def design(self, mixed: MixedModel, time: Tensor) -> Tensor:
        """The linear feature is this times the curve's coefficients: (...) -> (..., basis)."""
        functions = self.feature(mixed.basis, time, self.origin)
        return functions / mixed.basis.domain.diff() if self.feature.per_time else functions

    def standardisation(self, mixed: MixedModel) -> tuple[Tensor, Tensor]:
        """Its `transform` at the outcome's average, and the spread about that."""
        basis, outcomes = mixed.basis, mixed.outcomes
        of_one = self.design(mixed, basis.domain.mean()) @ basis.legendre[:, 0]
        step = outcomes.spread[self.outcome] / (basis.domain.diff() if self.feature.per_time else 1)
        grid = torch.arange(-2, 3, device=step.device) * step
        values = self.feature.transform(outcomes.center[self.outcome] * of_one + grid)
        return values[2], (values.std() / 2).masked_fill(values.std() == 0, 1)

    def standardised(self, mixed: MixedModel, features: list[Tensor], *_: Tensor) -> list[Tensor]:
        center, unit = self.standardisation(mixed)
        return [(self.feature.transform(features[0]) - center) / unit]


class Nonlinear(NamedTuple):
    """Some of a hazard's terms, which are not linear in the curves."""

    positions: list[int]
    """Among the association's features."""
    inputs: list[Input]
    function: Callable[[MixedModel, list[Tensor], Tensor, Tensor], list[Tensor]]
    """From the inputs' values, the time and the covariates, to each term, standardised."""
    name: str
    """What to blame for a NaN."""


class Value(CurveFeature):
    """m(t)."""

    name = "value"
    meaning = "A value term is for the current value of that outcome's curve, free of noise."

    def __call__(self, basis: SplineBasis, time: Tensor, start: Tensor) -> Tensor:
        return basis(time)


class Slope(CurveFeature):
    """m'(t)."""

    name, per_time = "slope", True
    meaning = "A slope term is for the curve's current change in one unit of time."

    def __call__(self, basis: SplineBasis, time: Tensor, start: Tensor) -> Tensor:
        return basis.slope(time)


class Average(CurveFeature):
    """The average of m from the start to t."""

    name = "average"
    meaning = "An average term is for the curve's average so far."

    def __call__(self, basis: SplineBasis, time: Tensor, start: Tensor) -> Tensor:
        return basis.average(start, time)
