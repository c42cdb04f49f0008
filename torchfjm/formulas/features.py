"""What a hazard's formula can read of a curve: its value, slope or average, with their options."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.integrate.gauss import gauss_legendre
from torchfjm.nn.predictors.features import CurveFeature
from torchfjm.parts import FEATURES

N_NODES, N_NODES_BETWEEN_CHANGES = 32, 8
MOST_DECAY = 16
"""Weights below exp(-this) are left out."""


class Reading(NamedTuple):
    """How a curve is read. `kind` names a `CurveFeature`."""

    kind: str
    lag: float = 0.0
    window: float | None = None
    decay: float = 0.0


class ReadFeature(CurveFeature):
    """The linear feature of a `Reading`, for one unit of time if it is a rate."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.inner = reading, FEATURES[reading.kind]()

    def __call__(self, basis: SplineBasis, time: Tensor, start: Tensor) -> Tensor:
        _, lag, window, decay = self.reading
        time = (time - lag).maximum(start.minimum(time)) if lag else time
        start = start if window is None else (time - window).maximum(start)
        if decay:
            return weighted_average(basis, start.maximum(time - MOST_DECAY / decay), time, decay)
        found = self.inner(basis, time, start)
        return found / basis.domain.diff() if self.inner.per_time else found


def weighted_average(basis: SplineBasis, start: Tensor, time: Tensor, decay: float) -> Tensor:
    """From `start` to `time`, with the weight exp(-decay × the time ago): (...) -> (..., basis).

    It takes Gauss-Legendre nodes between any changes of the covariates that the basis reads.
    """
    start, end = start.minimum(time)[..., None], time[..., None]
    cuts, paths = end[..., :0], getattr(basis, "paths", None)
    if paths is not None and basis.n_basis > basis.n_splines:
        cuts = paths.changes.view(len(time), *[1] * (time.ndim - 1), paths.changes.shape[1]).clamp(
            start, end
        )
    edges = torch.cat([start, cuts, end], -1)
    count = N_NODES_BETWEEN_CHANGES if cuts.shape[-1] else N_NODES
    points, weights = (x[count, :count].to(time) for x in gauss_legendre(count))
    total, mass = 1e-30 * basis(time), torch.full_like(end, 1e-30)  # for a span of no length
    for low, length in zip(edges.split(1, -1), edges.diff().split(1, -1), strict=False):
        nodes = low + length * points
        shares = length * weights * (decay * (nodes - end)).exp()
        total = total + (shares[..., None, :] @ basis(nodes))[..., 0, :]
        mass = mass + shares.sum(-1, keepdim=True)
    return total / mass
