"""Baseline hazards that are smooth in time: a penalised spline, and the Weibull."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchfjm.nn.baselines.baseline import Baseline, BaselineTable
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.episodes import GaussLegendre

TIME_NODES = 15
"""For each subject, at the coarsest level."""
TABLE_POINTS, TABLE_NODES = 100, 8
EVEN_PANELS = 3
"""A forecast's panels over the training follow-up, where the baseline is flat."""
MANY_PANELS, LEAST_PANEL_NODES = 14, 4
"""Beyond this many the panels are short, and each gets fewer nodes."""
NEGLIGIBLE = 15.0
"""A log hazard this far below its highest needs no panels of its own."""
ENOUGH_EVENTS, RISE_DEVIATION = 10, 2.0
"""With fewer events, a stratum has a prior on the rise of its log hazard over the follow-up."""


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
    counts: Tensor
    """The events (stratum) of the data that it was last adapted to."""

    def __init__(self, n_functions: int, n_strata: int) -> None:
        super().__init__()
        self.sizes, self.tolerance = [0] * n_strata, 0.0
        span = torch.tensor([0.0, 1.0], dtype=torch.float64)
        self.register_buffer("span", span)
        self.register_buffer("has_events", torch.zeros(n_strata, dtype=torch.bool))
        self.register_buffer("counts", span.new_zeros(n_strata), persistent=False)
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
        self.has_events.copy_(self.counts.copy_(strata.bincount(minlength=len(self.sizes))) > 0)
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

    @torch.no_grad()
    def forecast_rule(self, every_cause: Sequence[Baseline], nodes: int) -> GaussLegendre:
        """The same nodes in every whole panel, so a later end only adds positive terms."""
        breaks = self._panels(every_cause)
        fewer = max(LEAST_PANEL_NODES, nodes * MANY_PANELS // len(breaks))
        return GaussLegendre(0, least=min(nodes, fewer), breaks=breaks)

    def prior_root(self) -> Tensor:
        """It draws the trend of a stratum with few events towards that of the larger strata.

        No penalty holds a trend, and with one event, at the end of follow-up, it has no maximum.
        """
        counts, (start, end) = self.counts[self.has_events], self.span
        rise = self.functions(torch.stack([start.lerp(end, 0.05), end])).diff(dim=0)
        large = counts * (counts >= ENOUGH_EVENTS)
        contrasts = torch.ones_like(counts).diag() - large / large.sum().clamp(min=1)
        strength = (1 - counts / ENOUGH_EVENTS).clamp(min=0).sqrt() * (counts > 0)
        return torch.kron((contrasts * strength[:, None])[strength > 0], rise / RISE_DEVIATION)

    def known_since(self) -> float:
        return self.span[0].item()

    def known_until(self) -> Tensor:
        return torch.where(self.has_events, self.span[1], -math.inf)

    def table(self) -> BaselineTable:
        start, end = self.span.tolist()
        grid, rule = self._table_times(), self.forecast_rule([self], TABLE_NODES)
        nodes = rule.over(grid[:-1, None], grid[1:, None])

        def hazard(time: Tensor) -> Tensor:
            return (self.functions(time) @ self.coefficients.T).exp() / (end - start)

        cumulative = (hazard(nodes.time) * nodes.weight[..., None]).sum(1).cumsum(0)
        strata = self.has_events.nonzero()[:, 0]
        return BaselineTable(
            strata.repeat_interleave(len(grid) - 1),
            grid[1:].repeat(len(strata)),
            hazard(grid[1:]).T.flatten(),
            cumulative.T.flatten(),
        )

    def _table_times(self) -> Tensor:
        start, end = self.span
        return torch.linspace(start, end, TABLE_POINTS + 1, dtype=end.dtype, device=end.device)

    def _panels(self, every_cause: Sequence[Any]) -> Tensor:
        """Breaks between which no baseline changes by much more than a factor of e."""
        start, end = self.span
        shares = torch.arange(1, 1001, device=start.device).to(start) / 1000
        grid = start.lerp(end, shares)
        logs = torch.cat([x.functions(grid) @ x.coefficients.T for x in every_cause], 1)
        logs = nn.functional.pad(logs.maximum(logs.amax(0) - NEGLIGIBLE), (0, 1)).nan_to_num(0)
        change = logs.diff(dim=0, prepend=logs[:1]).abs().amax(1).clamp(max=1).cumsum(0)
        passes = (change + EVEN_PANELS * shares).floor().diff(prepend=shares.new_zeros(1)) > 0
        later = self._even_panels()
        return torch.cat([grid[passes], later[later >= end]]).unique()

    def _even_panels(self) -> Tensor:
        """Breaks through the training follow-up, and ever further apart after it."""
        shares = [*(at / EVEN_PANELS for at in range(1, EVEN_PANELS + 1)), 1.5, 2, 4, 8]
        return self.span[0].lerp(self.span[1], self.span.new_tensor(shares))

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

    name = "spline"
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

    name = "weibull"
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

    @torch.no_grad()
    def forecast_rule(self, every_cause: Sequence[Any], nodes: int) -> GaussLegendre:
        shapes = torch.cat([1 + x.coefficients[:, 1] for x in every_cause]).nan_to_num(1)
        power = math.ceil(2 / max(0.1, min([1, *shapes.tolist()])))
        return super().forecast_rule(every_cause, nodes)._replace(power=power)

    def estimates(self, coefficients: Tensor) -> dict[str, tuple[Tensor, list[int]]]:
        return {"weibull_shape": (1 + coefficients[1::2], self.has_events.nonzero()[:, 0].tolist())}
