"""What a hazard can see of one outcome's curve: anything that is linear in that curve."""

from abc import ABC, abstractmethod
from collections import ChainMap
from typing import Any, ClassVar

from torch import Tensor

from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.parts import OWN_FEATURES


class CurveFeature(ABC):
    """A linear functional of a marker's curve at each time, such as its value or its slope.

    The curve is a sum of basis functions, so the feature need only be given for each of them.
    Its terms are called `<outcome>_<name>`.
    """

    name: ClassVar[str]
    meaning: ClassVar[str] = ""
    """A sentence for the report."""
    per_time: ClassVar[bool] = False
    """Whether it is a rate over the whole domain, as `SplineBasis.slope` is."""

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
