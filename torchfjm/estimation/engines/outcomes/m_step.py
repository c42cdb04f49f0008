"""The M-step for the outcomes (the paper's appendix D), from summed statistics alone.

An `entry` is one coefficient of W', flattened.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfjm.estimation.engines.outcomes.data import OutcomeData, OutcomeStatistics
from torchfjm.estimation.linear_algebra import solve
from torchfjm.estimation.noise_prior import NoisePrior
from torchfjm.nn.families.sums import VisitSums
from torchfjm.nn.trajectories.loadings import Loadings

LEAST_NOISE = 1e-10
"""A floor on σ², as a share of the outcome's variance. With none the likelihood is unbounded."""


def update_outcomes(
    data: OutcomeData,
    loadings: Loadings,
    statistics: OutcomeStatistics,
    penalty: Tensor | None,
    prior: NoisePrior,
) -> Loadings:
    """The curves, and then the noise. `penalty` is the curves' penalty's matrices, if any."""
    sums = (full_gram(statistics, data.model.basis.band_to_gram), statistics.cross)
    loadings = update_curves(loadings, *sums, penalty, data.model.free_fixed)
    return update_noise(loadings, *sums, data.totals, prior)


def expected_log_density(
    data: OutcomeData, statistics: OutcomeStatistics, square: Tensor | None = None
) -> Callable[[Loadings], Tensor]:
    """Σ E[log f(y | η)] as a function of the loadings, less a constant.

    `square` (outcome) is y'y, if whitening has changed it.
    """
    gram, totals = full_gram(statistics, data.model.basis.band_to_gram), data.totals
    totals = totals if square is None else totals._replace(square=square)

    def log_density(loadings: Loadings) -> Tensor:
        squares = residual_squares(loadings, gram, statistics.cross, totals)
        return -(totals.size @ loadings.log_noise + squares @ (-loadings.log_noise).exp()) / 2

    return log_density


def full_gram(statistics: OutcomeStatistics, band_to_gram: Tensor) -> Tensor:
    """Σ E[ww'] ⊗ B'B: (outcome, entry, entry)."""
    gram = torch.einsum("jpde,pab->jdaeb", statistics.gram, band_to_gram)
    return gram.flatten(3).flatten(1, 2)


def residual_squares(loadings: Loadings, gram: Tensor, cross: Tensor, totals: VisitSums) -> Tensor:
    """Σ E‖y - BWw‖² (outcome)."""
    curves = loadings.curves().mT.flatten(1)
    pull = (gram @ curves[..., None])[..., 0] - 2 * cross.mT.flatten(1)
    return totals.square + (curves * pull).sum(1)


def update_noise(
    loadings: Loadings, gram: Tensor, cross: Tensor, totals: VisitSums, prior: NoisePrior
) -> Loadings:
    squares = residual_squares(loadings, gram, cross, totals) + prior.worth * prior.variance
    noise = squares / (totals.size + prior.worth)
    return loadings._replace(log_noise=noise.clamp(min=LEAST_NOISE).log())


def update_curves(
    loadings: Loadings, gram: Tensor, cross: Tensor, penalty: Tensor | None, free_fixed: Tensor
) -> Loadings:
    """Solve for (α, Θ₀, Θ₁) given β, then for (α, β) given the rest.

    This has the fixed point of a column-by-column cycle, and reaches it in far fewer steps. Solving
    for steps leaves a direction that the data do not determine where it was. Loadings with no
    scale stay as they are.
    """
    precision = (-loadings.log_noise).exp()[:, None, None]
    left = gram * precision
    if penalty is not None:
        left += torch.diag_embed(penalty.movedim(1, -1), dim1=1, dim2=3).flatten(3).flatten(1, 2)
    current = loadings.curves().mT.flatten(1)[..., None]
    gradient = cross.mT.flatten(1)[..., None] * precision - left @ current

    # Eliminate what each outcome has to itself: its means, and any specific curves of its own.
    own, pooled = _own_and_pooled(loadings, free_fixed)
    rows = own.T @ left
    solved = solve(rows @ own, torch.cat([own.T @ gradient, rows[..., pooled]], -1))
    step, slope = solved[..., :1], solved[..., 1:]
    if len(loadings.scale):
        left = left[:, pooled, pooled] - rows[..., pooled].mT @ slope
        right = gradient[:, pooled] - rows[..., pooled].mT @ step + left @ current[:, pooled]
        loadings = _update_pooled(loadings, left, right)
        step = step - slope @ (loadings.curves().mT.flatten(1)[..., None] - current)[:, pooled]

    fixed, _, specific = loadings.columns
    curves = (current + own @ step).view(len(left), -1, loadings.mean.shape[1]).mT
    if not loadings.pools_specific:
        loadings = loadings._replace(specific=curves[..., specific])
    # A scale and its loadings share one degree of freedom. Fixing mean(β²) favours no outcome.
    return loadings._replace(mean=curves[..., fixed]).rescaled(by_first=False)


def _own_and_pooled(loadings: Loadings, free_fixed: Tensor) -> tuple[Tensor, slice]:
    """Columns (entry, own) that span an outcome's own entries, and where the pooled ones lie."""
    n_shared, n_specific = loadings.shared[0].numel(), loadings.specific[0].numel()
    n_own = 0 if loadings.pools_specific else n_specific
    n_pooled = n_shared + n_specific - n_own
    own = torch.block_diag(
        free_fixed, free_fixed.new_zeros(n_pooled, 0), free_fixed.new_ones(n_own).diag()
    )
    return own, slice(len(free_fixed), len(free_fixed) + n_pooled)


def _update_pooled(loadings: Loadings, left: Tensor, right: Tensor) -> Loadings:
    """Minimise Σ_j ½ u'(left)u - u'(right), with u the stacked loadings times j's scales."""
    parts = [loadings.shared, loadings.specific][: 1 + loadings.pools_specific]
    stacked = torch.cat(parts, -1)[0].T.reshape(-1, 1)
    # Which scale each entry takes: (entry, scale).
    scales, member = loadings.scale[:, None, None], torch.ones_like(stacked)
    if len(loadings.specific_scale):
        scales = torch.stack([loadings.scale, loadings.specific_scale], 1)[..., None]
        member = torch.block_diag(*member.tensor_split([loadings.shared.numel()]))

    multiplier = member @ scales
    pooled = (multiplier * left * multiplier.mT).sum(0)
    stacked = stacked + solve(pooled, (multiplier * right).sum(0) - pooled @ stacked)
    design = stacked * member
    scales = solve(design.T @ left @ design, design.T @ right)[..., 0]

    curves = stacked.view(1, -1, loadings.mean.shape[1]).mT
    shared, specific = curves.tensor_split([loadings.shared.shape[-1]], -1)
    return loadings._replace(
        shared=shared,
        specific=specific if loadings.pools_specific else loadings.specific,
        scale=scales[:, 0],
        specific_scale=scales[:, 1:].flatten(),
    )
