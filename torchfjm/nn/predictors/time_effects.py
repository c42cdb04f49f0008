"""Effects that change with time: a coefficient β(t) = β + b(t)'c, with a penalised spline b."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.association import Association
from torchfjm.nn.predictors.features import Nonlinear
from torchfjm.nn.predictors.mixed import MixedModel

N_FUNCTIONS = 5
"""In b. With the constant, they span the cubic splines with two inner knots."""


class TimeBasis(nn.Module):
    """b over the training follow-up, after which it keeps its last value.

    It averages to 0 over the times of the events, so β is the average effect at those times.
    """

    span: Tensor
    center: Tensor
    to_functions: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.basis = SplineBasis(1 + N_FUNCTIONS)
        self.register_buffer("span", self.basis.domain.clone())
        self.register_buffer("center", self.span.new_zeros(N_FUNCTIONS))
        self.register_buffer("to_functions", self.basis.legendre[:, 1:].clone(), persistent=False)

    def forward(self, time: Tensor) -> Tensor:
        """(1, b): (...) -> (..., 1 + function)."""
        functions = self.basis((time - self.span[0]) / self.span.diff()[0]) @ self.to_functions
        return nn.functional.pad(functions - self.center, (1, 0), value=1.0)

    def adapt(self, times: Tensor, start: Tensor, end: Tensor) -> None:
        """Take its shape from the events' `times`, and the span of all follow-up."""
        self.span.copy_(torch.stack([start, end]))
        self.center += self(times.to(self.span))[:, 1:].mean(0)

    def roughness(self) -> Tensor:
        """R (row, function), where ‖Rc‖² is in proportion to the integral of β''(t)²."""
        return self.basis.roughness_root(2)[2:] @ self.to_functions


class OverTime(Association):
    """Every feature of `inner`, and then every one again times each function of b in turn."""

    changes_in_time = True

    def __init__(self, inner: Association) -> None:
        super().__init__()
        self.inner, self.basis = inner, TimeBasis()
        self.names, self.linked = inner.names * (1 + N_FUNCTIONS), inner.linked
        self.meanings, self.reference = inner.meanings, inner.reference
        self.n_frailties = inner.n_frailties

    @property
    def reads_curves(self) -> bool:
        return self.inner.reads_curves

    def adapt(self, start: Tensor) -> None:
        self.inner.adapt(start)

    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        own = self.inner.functions(trajectories, time)
        return (self.basis(time)[..., None] * own[..., None, :]).flatten(-2)

    def coefficients(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        return torch.cat([self.inner.coefficients(loadings, x) for x in _copies(weight)], 1)

    def units(self, trajectories: MixedModel, loadings: MixedParameters) -> Tensor:
        return self.inner.units(trajectories, loadings).repeat(1 + N_FUNCTIONS)

    def kinks(self, trajectories: MixedModel) -> Sequence[Tensor]:
        return [*self.inner.kinks(trajectories), self.basis.span[1]]

    def start(self, weight: Tensor) -> Tensor:
        average, *others = _copies(weight)
        return torch.cat([self.inner.start(average), *others], 1)

    def rotated(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        return torch.cat([self.inner.rotated(x, shared, specific) for x in _copies(weight)], 1)

    def resized(self, weight: Tensor, old: MixedParameters, new: MixedParameters) -> Tensor:
        return torch.cat([self.inner.resized(x, old, new) for x in _copies(weight)], 1)

    def _nonlinear(self) -> list[Nonlinear]:
        return self.inner._nonlinear()


def _copies(weight: Tensor) -> Sequence[Tensor]:
    return weight.tensor_split(1 + N_FUNCTIONS, 1)
