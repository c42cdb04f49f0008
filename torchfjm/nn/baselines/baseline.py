"""What every baseline hazard h₀ provides. There is one for each cause, and it covers all strata."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from torch import Tensor, nn

from torchfjm import parts
from torchfjm.nn.episodes import TimeRule


class BaselineDesign(Protocol):
    """log h₀ at some subjects' rows, as a linear function X of the baseline's parameters."""

    @property
    def has_hazard(self) -> Tensor:
        """False where h₀ is 0 whatever the parameters: (subject, row)."""

    def log_hazard(self, parameters: Tensor) -> Tensor:
        """(parameter) -> (subject, row). It is finite, and means nothing without `has_hazard`."""

    def transposed(self, by_row: Tensor) -> Tensor:
        """X' for each subject: (subject, any, row) -> (subject, any, parameter)."""

    def gram(self, weights: Tensor) -> Tensor:
        """Σ X' diag(weights) X over the subjects: (subject, row) -> (parameter, parameter)."""

    def take(self, subjects: slice) -> Self: ...


class BaselineTable(NamedTuple):
    """A baseline at its jumps, or on a grid of times. Every field is (row)."""

    stratum: Tensor
    time: Tensor
    hazard: Tensor
    """The size of a jump, or a smooth baseline's rate for one unit of time."""
    cumulative: Tensor


class Baseline(nn.Module, ABC):
    """log h₀ is linear in the parameters, which are smooth `coefficients` or else `log_jumps`.

    The coefficients are few, and are estimated with the rest of the model. There may be a jump for
    every subject, so the jumps are profiled out.
    """

    name: ClassVar[str]
    """What `model.baseline` calls it."""
    is_smooth: ClassVar[bool]
    beyond: ClassVar[str]
    """What a forecast assumes after `known_until`, as a sentence."""
    times: Tensor
    """Of the jumps, sorted by stratum and then by time: (jump)."""
    strata: Tensor
    """(jump)"""
    sizes: list[int]
    """The number of jumps in each stratum."""
    tolerance: float
    """A time this close to a jump is the jump's time."""

    def __init_subclass__(cls, **how: Any) -> None:
        super().__init_subclass__(**how)
        parts.enter(parts.BASELINES, cls)

    @abstractmethod
    def adapt(self, times: Tensor, strata: Tensor | None, start: Tensor, end: Tensor) -> None:
        """Take its shape from the events' `times` and `strata`, and the span of all follow-up."""

    @abstractmethod
    def working(self) -> tuple[Tensor, Tensor]:
        """The coefficients and the log jumps, as vectors."""

    @abstractmethod
    def assign(self, parameters: Tensor) -> None:
        """Take on the two parts of `working`, joined."""

    @abstractmethod
    def crude(self, observed: Tensor, expected: Tensor) -> Tensor:
        """Starting parameters, from X' times the events and X' times the hazard at parameters 0."""

    @abstractmethod
    def design(self, time: Tensor, stratum: Tensor | None) -> BaselineDesign:
        """At `time` (subject, row), in each subject's `stratum` (subject)."""

    @abstractmethod
    def time_rule(self, every_cause: Sequence["Baseline"], level: int) -> TimeRule:
        """How to integrate all the causes' hazards over time. A higher `level` is finer."""

    def forecast_rule(self, every_cause: Sequence["Baseline"], nodes: int) -> TimeRule:
        """The same for a forecast at the present parameters, with up to `nodes` in each panel."""
        return self.time_rule(every_cause, 0)

    @abstractmethod
    def known_until(self) -> Tensor:
        """The last time at which the data inform it (stratum), or -inf if there was no event."""

    @abstractmethod
    def table(self) -> BaselineTable: ...

    def known_since(self) -> float:
        """The time before which it is taken to be 0, if it knows of one."""
        return -math.inf

    def kinks(self) -> Sequence[Tensor]:
        """The times at which a smooth one is not."""
        return []

    def tie_width(self, time: Tensor) -> Tensor | None:
        """The length of any short stretch that ends at `time` and stands for tied events there."""
        return None

    def prior_root(self) -> Tensor:
        """P (row, coefficient), where minus the log of a weak prior is ‖P coefficients‖² / 2."""
        coefficients = self.working()[0]
        return coefficients.new_zeros(0, len(coefficients))

    def roughness(self) -> Tensor:
        """R (row, coefficient), where the penalty is proportional to ‖R coefficients‖²."""
        coefficients = self.working()[0]
        return coefficients.new_zeros(0, len(coefficients))

    def estimates(self, coefficients: Tensor) -> dict[str, tuple[Tensor, list[int]]]:
        """Parameters worth reporting, by title: their values, and the stratum of each."""
        return {}
