"""Baseline hazards that are smooth in time: a penalised spline, and the Weibull."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchfjm.nn.hazard.baseline import Baseline, BaselineTable
from torchfjm.nn.hazard.follow_up import GaussLegendre
from torchfjm.nn.trajectories.basis import SplineBasis

TIME_NODES = 15
"""For each subject, at the coarsest level."""
TABLE_POINTS = 100


class SmoothDesign(NamedTuple):
    functions: Tensor
    """(subject, row, function)"""
    block: Tensor
    """Which stratum's coefficients each subject has, as a row of 0s and a 1: (subject, block)."""
    log_unit: Tensor
    """The log of the working unit of time."""

    @property
    def has_hazard(self) -> Tensor:
        return self.block.sum(1, keepdim=True).bool().expand(self.functions.shape[:2])

    def log_hazard(self, parameters: Tensor) -> Tensor:
        own = self.block @ parameters.view(self.block.shape[1], self.functions.shape[-1])
        return (self.functions @ own[..., None])[..., 0] - self.log_unit

    def transposed(self, by_row: Tensor) -> Tensor:
        return (self.block[:, None, :, None] * (by_row @ self.functions)[:, :, None]).flatten(2)

    def gram(self, weights: Tensor) -> Tensor:
        each = self.functions.mT @ (self.functions * weights[..., None])
        return torch.block_diag(*torch.tensordot(self.block.T, each, 1))

    def take(self, subjects: slice) -> Self:
        return self._replace(functions=self.functions[subjects], block=self.block[subjects])


class SmoothBaseline(Baseline):
    """log h₀(t) = f(t)'c, with coefficients c for each stratum that has an event."""

    is_smooth = True
    span: Tensor
    """The first and last times at which anybody in the training data was at risk."""
    has_events: Tensor
    """(stratum)"""

    def __init__(self, n_functions: int, n_strata: int) -> None:
        super().__init__()
        self.sizes, self.tolerance = [0] * n_strata, 0.0
        span = torch.tensor([0.0, 1.0], dtype=torch.float64)
        self.register_buffer("span", span)
        self.register_buffer("has_events", torch.zeros(n_strata, dtype=torch.bool))
        self.register_buffer("times", span.new_zeros(0), persistent=False)
        self.register_buffer("strata", torch.zeros(0, dtype=torch.long), persistent=False)
        self.coefficients = nn.Parameter(span.new_zeros(0, n_functions))

    @abstractmethod
    def functions(self, time: Tensor) -> Tensor:
        """f: (...) -> (..., function)."""

    @abstractmethod
    def constant(self) -> Tensor:
        """The c for which f(t)'c is 1."""

    @abstractmethod
    def time_rule(self, every_cause: Sequence[Baseline], level: int) -> GaussLegendre: ...

    def adapt(self, times: Tensor, strata: Tensor | None, start: Tensor, end: Tensor) -> None:
        self.span.copy_(torch.stack([start, end]))
        strata = torch.zeros_like(times, dtype=torch.long) if strata is None else strata
        self.has_events.copy_(strata.bincount(minlength=len(self.sizes)) > 0)
        self._make_room(self.has_events)

    def working(self) -> tuple[Tensor, Tensor]:
        return self.coefficients.flatten(), self.times

    def assign(self, parameters: Tensor) -> None:
        self.coefficients.copy_(parameters.view_as(self.coefficients))

    def crude(self, observed: Tensor, expected: Tensor) -> Tensor:
        events, exposure = (
            x.view_as(self.coefficients) @ self.constant() for x in (observed, expected)
        )
        return torch.outer((events / exposure).log(), self.constant()).flatten()

    def design(self, time: Tensor, stratum: Tensor | None) -> SmoothDesign:
        if stratum is None:
            stratum = time.new_zeros(len(time), dtype=torch.long)
        block = stratum[:, None] == self.has_events.nonzero().T
        return SmoothDesign(self.functions(time), block.to(time.dtype), self.span.diff().log())

    def known_since(self) -> float:
        return self.span[0].item()

    def known_until(self) -> Tensor:
        return torch.where(self.has_events, self.span[1], -math.inf)

    def table(self) -> BaselineTable:
        start, end = self.span.tolist()
        like = self.span
        grid = torch.linspace(start, end, TABLE_POINTS + 1, dtype=like.dtype, device=like.device)
        nodes = self.time_rule([self], 2).over(grid[:-1, None], grid[1:, None])

        def hazard(time: Tensor) -> Tensor:
            return (self.functions(time) @ self.coefficients.T).exp() / (end - start)

        cumulative = (hazard(nodes.time) * nodes.weight[..., None]).sum(1).cumsum(0)
        strata = self.has_events.nonzero()[:, 0]
        return BaselineTable(
            strata.repeat_interleave(TABLE_POINTS),
            grid[1:].repeat(len(strata)),
            hazard(grid[1:]).T.flatten(),
            cumulative.T.flatten(),
        )

    def _make_room(self, has_events: Tensor) -> None:
        shape = (int(has_events.sum()), self.coefficients.shape[1])
        self.coefficients.data = self.coefficients.new_zeros(shape)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # Which strata have coefficients comes from the data, so a new module cannot know it.
        if (has_events := state.get(f"{prefix}has_events")) is not None:
            self._make_room(has_events)
        super()._load_from_state_dict(state, prefix, *args)


class SplineBaseline(SmoothBaseline):
    """log h₀ is a cubic spline over the training follow-up, penalised on its second derivative."""

    beyond = "The baseline hazard is taken to stay at its last value."

    def __init__(self, n_strata: int = 1, n_basis: int = 9) -> None:
        super().__init__(n_basis, n_strata)
        self.basis = SplineBasis(n_basis)

    def functions(self, time: Tensor) -> Tensor:
        return self.basis((time - self.span[0]) / self.span.diff())

    def constant(self) -> Tensor:
        return self.basis.legendre[:, 0]

    def time_rule(self, every_cause: Sequence[Baseline], level: int) -> GaussLegendre:
        return GaussLegendre(TIME_NODES * (1 + level))

    def kinks(self) -> Sequence[Tensor]:
        return [self.span[1]]

    def roughness(self) -> Tensor:
        return torch.block_diag(*[self.basis.roughness_root(2)[2:]] * len(self.coefficients))


class WeibullBaseline(SmoothBaseline):
    """h₀(t) = a k t^(k - 1), with shape k. Its log is a line in log t."""

    beyond = "The Weibull baseline hazard is extrapolated."

    def __init__(self, n_strata: int = 1) -> None:
        super().__init__(2, n_strata)

    def adapt(self, times: Tensor, strata: Tensor | None, start: Tensor, end: Tensor) -> None:
        if start < 0:
            raise ValueError("A Weibull baseline needs times of entry that are not negative.")
        super().adapt(times, strata, start, end)

    def functions(self, time: Tensor) -> Tensor:
        log_time = (time / self.span.mean()).clamp(min=1e-30).log()
        return torch.stack([torch.ones_like(log_time), log_time], -1)

    def constant(self) -> Tensor:
        return self.span.new_tensor([1.0, 0.0])

    def time_rule(self, every_cause: Sequence[Baseline], level: int) -> GaussLegendre:
        return GaussLegendre(TIME_NODES * (1 + level), power=2 + level)

    def estimates(self, coefficients: Tensor) -> dict[str, tuple[Tensor, list[int]]]:
        return {"weibull_shape": (1 + coefficients[1::2], self.has_events.nonzero()[:, 0].tolist())}
