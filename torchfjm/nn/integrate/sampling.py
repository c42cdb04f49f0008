"""Importance sampling of all the scores, for measurements that are not Gaussian.

Each subject has a Gaussian `Proposal` close to their posterior. One set of points with heavy
tails serves everyone, but each subject rotates it by a matrix that their own data decide. So the
errors do not add up, and neither the subjects' order nor their processes change the result. The
subject is the first axis of every tensor.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.integrate.adaptive import Integrand, find_mode, plus_identity

SITE_UPDATES = 8
DAMPING = 0.8
CENTRE, WIDTH = 1.15, 0.65
"""Of the points' radii. Whitening the points as well would bias the likelihood upwards."""
Sites = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the predictors' means and variances to the slopes and precisions there: (subject, row)."""


class Proposal(NamedTuple):
    """x ≈ mean + factor z, for a standard normal z."""

    mean: Tensor
    """(subject, axis)"""
    factor: Tensor
    """(subject, axis, axis)"""
    alone: Tensor
    """The mean given the measurements alone."""
    precisions: tuple[Tensor, ...]
    """Of the quadratic that stands for each listed measurement: (subject, row) for each series, and
    then for any noise of it."""

    def take(self, subjects: slice) -> Self:
        precisions = tuple(x[subjects] for x in self.precisions)
        return type(self)(
            self.mean[subjects], self.factor[subjects], self.alone[subjects], precisions
        )


class ImportanceSampling:
    """With about `count` points a subject. Each `index` gives another set."""

    def __init__(self, count: int, index: int = 0) -> None:
        self.count, self.index = count, index

    def standard(self, n_axes: int) -> tuple[Tensor, Tensor]:
        """Points and their log weights, for the standard normal."""
        return _points(self.count * math.ceil(n_axes / 10), n_axes, self.index)

    def nodes(self, proposal: Proposal) -> tuple[Tensor, Tensor]:
        """x (subject, node, axis), and log weights (subject, node) for a standard normal."""
        points, log_weights = self.standard(proposal.mean.shape[1])
        log_weights = (log_weights + points.square().sum(1) / 2).to(proposal.mean)
        nodes = proposal.mean[:, None] + points.to(proposal.mean) @ proposal.factor.mT
        volume = torch.linalg.slogdet(proposal.factor).logabsdet[:, None]
        return nodes, log_weights + volume - torch.linalg.vector_norm(nodes, dim=2).square() / 2


def fit_sites(
    predictors: Tensor, start: tuple[Tensor, Tensor], sites: Sites
) -> tuple[Tensor, Tensor, Tensor]:
    """Gaussian variational inference, for rows whose `predictors` times (1, x) are their curves.

    `start` is a measurement and a precision for each row. The number of updates is fixed, so that
    the result is smooth in the parameters. Returns the mean, a factor, and the rows' precisions.
    """
    offset, slopes = predictors[..., 0], predictors[..., 1:].contiguous()
    precision, linear = start[1], start[1] * (start[0] - offset)
    for update in range(SITE_UPDATES + 1):
        factor = _inverse_root(slopes.mT @ (slopes * precision[..., None]))
        loaded = slopes @ factor
        standard = linear[:, None] @ loaded
        if update < SITE_UPDATES:
            shift = (standard @ loaded.mT)[:, 0]
            slope, bend = sites(offset + shift, loaded.square().sum(2))
            precision = precision.lerp(bend.nan_to_num(0, 0, 0), DAMPING)
            linear = linear.lerp((slope + bend * shift).nan_to_num(0, 0, 0), DAMPING)
    return (standard @ factor.mT)[:, 0], factor, precision


def tilt(mean: Tensor, factor: Tensor, hazard: Integrand) -> tuple[Tensor, Tensor]:
    """Laplace's approximation to this Gaussian times the likelihood of the survival data."""
    log_rate = hazard.log_rate + (hazard.slopes @ mean[..., None])[..., 0]
    standard = Integrand(log_rate, hazard.slopes @ factor, (hazard.linear[:, None] @ factor)[:, 0])
    mode, rates = find_mode(standard)
    root = _inverse_root(standard.curvature(rates))
    return mean + (factor @ mode[..., None])[..., 0], factor @ root


def rotations(phase: Tensor, n_axes: int) -> Tensor:
    """An orthogonal matrix (subject, axis, axis) that changes quickly with `phase`, with no jump.

    Over the phases it is uniform. Otherwise like subjects would share the error of a set of points.
    """
    speeds = (torch.arange(n_axes**2, dtype=phase.dtype, device=phase.device) * 7 + math.pi).sqrt()
    uniform = (((phase[:, None] + 100) * speeds / math.pi).remainder(2) - 1).abs()
    normal = torch.special.ndtri(uniform.clamp(1e-6, 1 - 1e-6))
    q, r = torch.linalg.qr(normal.unflatten(1, (n_axes, n_axes)))
    return q * torch.where(r.diagonal(dim1=1, dim2=2) < 0, -1, 1)[:, None]


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def sobol_sets(n_sets: int, count: int, n_axes: int) -> Tensor:
    """Runs of one Sobol sequence as standard normal points on the CPU: (set, point, axis).

    Each is in order along the first axis, so that resampling it is stratified.
    """
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(n_axes, scramble=True, seed=0)
        uniform = engine.draw(n_sets * count, dtype=torch.float64).view(n_sets, count, n_axes)
    uniform = uniform.take_along_dim(uniform[..., :1].argsort(1), 1)
    return torch.special.ndtri(uniform.clamp(1e-10, 1 - 1e-10))


def _inverse_root(curvature: Tensor) -> Tensor:
    """F with FF' = (I + curvature)⁻¹."""
    identity = curvature.new_ones(curvature.shape[-1]).diag()
    precision = plus_identity(curvature.nan_to_num(0, 0, 0), identity)
    upper = torch.linalg.cholesky_ex(precision, upper=True).L
    return torch.linalg.solve_triangular(upper, identity, upper=True)


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _points(count: int, n_axes: int, index: int) -> tuple[Tensor, Tensor]:
    """Antithetic Sobol directions, at radii that are the quantiles of a law with a power tail."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(1 + n_axes, scramble=True, seed=index)
        uniform = engine.draw(count // 2, dtype=torch.float64)
        share = (uniform[:, 0].argsort().argsort().double() + 0.5) / len(uniform)
    directions = torch.special.ndtri(uniform[:, 1:].clamp(1e-10, 1 - 1e-10))
    outer = WIDTH / math.sqrt(n_axes + 1)
    inner = max(outer, 1 / n_axes)  # or the weights would grow without bound towards the centre
    radii = CENTRE * math.sqrt(n_axes) * (2 * share) ** inner / (2 - 2 * share) ** outer
    log_weights = n_axes * radii.log() - radii**2 / 2 + (inner / share + outer / (1 - share)).log()
    points = directions * (radii / directions.norm(dim=1))[:, None]
    return torch.cat([points, -points]), log_weights.repeat(2).log_softmax(0)
