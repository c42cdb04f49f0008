"""What a hazard can see of one outcome's curve: anything that is linear in that curve."""

from abc import ABC, abstractmethod
from collections import ChainMap
from typing import Any, ClassVar

from torch import Tensor

from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.parts import OWN_FEATURES


class CurveFeature(ABC):
    """The base of the features of one curve that a hazard can see, such as its value or its slope.

    A feature must be linear in the curve. The curve is a sum of basis functions, so a subclass need
    only define `__call__(basis, time, start)`, which gives the feature of each of them. Then
    `register` makes it known by its name.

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


FEATURES: ChainMap[str, Any] = ChainMap({x.name: x for x in (Value, Slope, Average)}, OWN_FEATURES)
