"""All that a model needs of a family, worked out from a `torch.distributions.Distribution`."""

import math
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchfjm.nn.integrate.gauss import normal_product
from torchfjm.nn.user_parts import PartError

CDF_DRAWS, QUANTILE_DRAWS, DRAWS_AT_ONCE = 1000, 4000, 50
MOST_VALUES = 500
"""Of the training values, to which the marginal distribution is fitted."""
PRIOR_INFORMATION = 0.1
"""In measurements. It keeps finite the working response of a value at the end of the support."""
KINK_STEP = 0.02
"""Of the outcome's spread."""
_drawing = threading.Lock()


def without_validation(distribution: Any) -> Distribution:
    """Gumbel's `cdf` would raise in the tails. Torch's global switch is left alone."""
    distribution._validate_args = False
    for part in vars(distribution).values():
        if isinstance(part, Distribution):
            without_validation(part)
    return distribution


def in_support(distribution: Distribution, values: Tensor) -> Tensor:
    """Whether each value can occur. An end of the support needs a finite log density."""
    support: Any = distribution.support
    allowed = support.check(values)
    if not support.is_discrete:
        nudged = (values + side * 1e-12 * values.abs().clamp(min=1e-18) for side in (-1, 1))
        is_inside = torch.logical_and(*map(support.check, nudged))
        allowed &= is_inside | distribution.log_prob(values).isfinite()
    return allowed


def describe_support(support: Any) -> str:
    ends = [getattr(support, f"{end}_bound", None) for end in ("lower", "upper")]
    is_open = isinstance(support, constraints.greater_than | constraints.less_than)
    words = ("above {:g}", "below {:g}") if is_open else ("from {:g}", "up to {:g}")
    limits = [x.format(float(end)) for x, end in zip(words, ends, strict=True) if end is not None]
    kind = "a whole number" if support.is_discrete else "a number"
    text = " ".join([kind, *limits, "that has a density"])
    return "0 or 1" if support is constraints.boolean else text


def draw(distribution: Distribution, seed: int, count: int) -> Tensor:
    """(count, ...). `Distribution.sample` takes no generator, so the global one is borrowed."""
    with _drawing, torch.random.fork_rng(None if torch.cuda.is_initialized() else []):
        for generator in (torch.default_generator, *torch.cuda.default_generators):
            generator.manual_seed(seed)
        return distribution.sample(torch.Size([count]))


def cdf_by_draws(distribution: Distribution, y: Tensor) -> Tensor:
    """The share of draws at or below `y`, moved by half a draw so that it is never 0 or 1."""
    seeds = range(CDF_DRAWS // DRAWS_AT_ONCE)
    below = sum(
        (draw(distribution, x, DRAWS_AT_ONCE).movedim(0, -1) <= y[..., None]).sum(-1) for x in seeds
    )
    return (torch.as_tensor(below).to(y) + 0.5) / (CDF_DRAWS + 1)


def quantile_by_draws(
    sample: Callable[[Tensor], Tensor], chance: Tensor, predictors: Tensor, weights: Tensor
) -> Tensor:
    """As `Family.quantile`, where `sample` draws one measurement for each predictor."""
    levels = (torch.arange(QUANTILE_DRAWS, device=weights.device) + 0.5) / QUANTILE_DRAWS
    nodes = torch.searchsorted(weights.cumsum(0), levels.to(weights)).clamp(max=len(weights) - 1)
    ranks = (
        (chance * QUANTILE_DRAWS).long().clamp(max=QUANTILE_DRAWS - 1).expand_as(predictors[:, 0])
    )
    by_time = zip(predictors.split(1, 2), ranks.split(1, 1), strict=True)
    return torch.cat(
        [sample(x[:, nodes])[..., 0].sort().values.gather(1, at) for x, at in by_time], 1
    )


def mean_of(distribution: Distribution, like: Tensor) -> Tensor:
    """Its own, or else by Gauss-Hermite quadrature of its quantile function."""
    try:
        return distribution.mean
    except NotImplementedError:
        points, weights = (x.to(like) for x in normal_product((15,), 1, 5))
        chances = torch.special.ndtr(points[:, 0])
        return torch.stack(
            [w * distribution.icdf(x) for x, w in zip(chances, weights, strict=True)]
        ).sum(0)


def working_response(
    log_density: Callable[[Tensor], Tensor], y: Tensor, centre: Tensor, width: Tensor
) -> tuple[Tensor, Tensor]:
    """The likeliest predictor for each of `y` under a normal prior, and the precision there."""

    def objective(place: Tensor) -> Tensor:
        return log_density(centre + width * place) - place.square() / 2

    place = _zoom(objective, torch.zeros_like(y), 6.0)
    curvature = _curvature(objective, place, 3.0 ** -torch.arange(9, device=y.device).to(y))
    return centre + width * place, curvature / width.square()


def fit_marginal(
    log_density: Callable[[Tensor, Tensor, Tensor], Tensor], values: Tensor, shape: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One predictor and one `shape` for all the `values`, and a wide spread for that predictor.

    Neither the link nor the unit is known, so each parameter in turn is sought over many orders of
    magnitude. `log_density` takes the values, a predictor and a shape.
    """
    values = values.sort().values[:: 1 + len(values) // MOST_VALUES]

    def average(point: Tensor) -> Tensor:
        try:
            return log_density(values, point[:1], point[1:]).mean().nan_to_num(-math.inf)
        except PartError:
            return values.new_tensor(-math.inf)

    starts = [values.median(), values.median().abs().log(), values.new_tensor(0.5)]
    points = (torch.cat([x[None], shape]) for x in starts)
    point = max(points, key=lambda x: float(average(x)))
    for axis in [*reversed(point.new_ones(len(point)).diag())] * 4:

        def along(places: Tensor, start: Tensor = point, axis: Tensor = axis) -> Tensor:
            return torch.stack([average(start + 1e-6 * x.sinh() * axis) for x in places])

        point = point + 1e-6 * _zoom(along, values.new_zeros(()), 32.0).sinh() * axis

    def in_predictor(places: Tensor) -> Tensor:
        return torch.stack([average(torch.cat([x[None], point[1:]])) for x in places])

    steps = 2.0 ** -torch.arange(-40, 40, device=values.device).to(values)
    curvature = _curvature(in_predictor, point[0], steps)
    return point[0], point[1:], (PRIOR_INFORMATION * curvature).rsqrt()


def has_kink(log_density: Callable[[Tensor], Tensor], centre: Tensor, width: Tensor) -> bool:
    """Whether its slope jumps within `width` of the `centre`, as Laplace's does."""
    values = log_density(centre + width * torch.arange(-500, 500, device=width.device) / 500)
    bends, rounding = values.diff(n=2).abs(), 1e4 * torch.finfo(values.dtype).eps * values.abs()
    return bool((bends[2:-2] > 10 * (bends[:-4] + bends[4:]) + rounding[3:-3] + 1e-9).any())


def across_kinks(log_density: Callable[[Tensor], Tensor], at: Tensor, step: Tensor) -> Tensor:
    """Its value, with a curvature that is averaged over a `step`. Autograd misses a jump."""
    here, small = at.detach(), 1e-3 * step
    value, move = log_density(here), at - here
    slope = (log_density(here + small) - log_density(here - small)) / (2 * small)
    bend = (log_density(here + step) - 2 * value + log_density(here - step)) / step.square()
    return value + move * (slope + move * bend / 2)


def _zoom(function: Callable[[Tensor], Tensor], at: Tensor, reach: float) -> Tensor:
    """Each maximum within `reach` of `at`, by ever finer grids. It takes no derivative."""
    steps = at.new_tensor([0, -1, 1, -2, 2, -3, 3])
    for level in range(1, 10):
        step = reach / 3**level
        found = function(at + step * steps.view(-1, *[1] * at.ndim))
        at = at + step * steps[found.nan_to_num(-math.inf).argmax(0)]
    return at


def _curvature(function: Callable[[Tensor], Tensor], at: Tensor, steps: Tensor) -> Tensor:
    """Minus that at each maximum, over the first of the falling `steps` that resolves it."""
    steps = steps.view(-1, *[1] * at.ndim)
    falls = 2 * function(at[None]) - function(at + steps) - function(at - steps)
    first = (falls < 1).long().argmax(0, keepdim=True)
    return (falls / steps.square()).take_along_dim(first, 0)[0]
