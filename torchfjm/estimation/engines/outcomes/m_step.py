"""The M-step, from summed statistics alone. An `entry` is one coefficient of W', flattened."""

import torch
from torch import Tensor

from torchfjm.estimation.engines.exact.e_step import Statistics
from torchfjm.estimation.linear_algebra import solve
from torchfjm.estimation.noise_prior import NoisePrior
from torchfjm.nn.families.gaussian import VisitSums
from torchfjm.nn.hazard.breslow import Timeline
from torchfjm.nn.likelihoods.base import Parameters
from torchfjm.nn.trajectories.loadings import Loadings

LEAST_NOISE = 1e-10
"""A floor on σ², as a share of the outcome's variance. With none the likelihood is unbounded."""


def full_gram(statistics: Statistics, band_to_gram: Tensor) -> Tensor:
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
    loadings: Loadings, gram: Tensor, cross: Tensor, penalty: Tensor, free_fixed: Tensor
) -> Loadings:
    """Solve for (α, Θ₀, Θ₁) given β, then for (α, β) given the rest.

    This has the fixed point of a column-by-column cycle, and reaches it in far fewer steps. Solving
    for steps leaves a direction that the data do not determine where it was. Loadings with no
    scale stay as they are.
    """
    precision = (-loadings.log_noise).exp()[:, None, None]
    blocks = torch.diag_embed(penalty.movedim(1, -1), dim1=1, dim2=3).flatten(3).flatten(1, 2)
    left = torch.addcmul(blocks, gram, precision)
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


def update_hazard(
    parameters: Parameters,
    statistics: Statistics,
    events: Tensor,
    timeline: Timeline,
    linked: Tensor,
) -> tuple[Tensor, Tensor]:
    """One Newton step for each cause's γ, and Breslow's h₀ at the new γ.

    `events` (jump) counts the events at each jump.
    """
    expected = parameters.log_jumps.exp()[:, None, None] * timeline.at_risk(
        statistics.risk.movedim(-1, 0)[1:]
    )
    steps, changes = [], []
    for cause, (sums, observed) in enumerate(
        zip(expected.split(timeline.by_cause), events.split(timeline.by_cause), strict=True)
    ):
        exact, guide = sums[:, 0], sums[:, -1]
        average = guide[:, 1:] / guide[:, :1]
        gradient = statistics.event_features[cause] - exact[:, 1:].sum(0)
        gradient = (gradient - (observed - exact[:, 0]) @ average)[linked]
        hessian = (statistics.risk_moments[cause] - guide[:, 1:].T @ average)[linked][:, linked]
        step = solve(hessian, gradient[:, None])[:, 0]

        # Far from the maximum, change the log risks by no more than about one standard deviation.
        step = step / (step @ gradient / observed.sum()).clamp(min=1).sqrt()
        steps.append(torch.zeros_like(average[0]).index_copy(0, linked, step))
        ratio = observed / exact[:, 0].maximum(torch.minimum(guide[:, 0], observed / 3))
        changes.append(ratio.log() - average @ steps[-1])
    return parameters.weight + torch.stack(steps), parameters.log_jumps + torch.cat(changes)
