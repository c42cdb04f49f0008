"""The M-step for the outcomes, which maximises the expected log of the paper's equation 4.

The paper's appendix D updates one parameter at a time. Its steps are here as follows:

    First, d_0l and d_1l          `expansion.expand`
    Second, σ_j²                  `update_noise`
    Third, α_j                    `update_curves`
    Fourth, Θ₀ and Θ₁             `update_curves`, by `_update_pooled`
    Their eigendecomposition      `Process.assign`
    Next, β_j                     `update_curves`, by `_update_pooled`
    Last, h₀ and γ                `hazard_step.update_hazard`

The scores have unit variance here, so ΘD^½ stands for Θ. Outcome j is then y = BWw plus noise,
where B is the orthonormal basis at the visits, and

    w = (1, any mean covariates, ξ, ζ_j)
    W = (α_j, their effects, β_j Θ₀D₀^½, β_j Θ₁D₁^½), which is not the paper's process W_ij.

The appendix's expectations for α, Θ, β and σ² are all blocks of two sums over the subjects: `gram`
is Σ E[ww'] ⊗ B'B, and `cross` is Σ B'y E[w'].

An `entry` is one coefficient of W', flattened.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import solve, within
from torchfjm.estimation.noise_prior import LEAST_NOISE, NoisePrior
from torchfjm.estimation.outcomes.data import OutcomeData, OutcomeStatistics
from torchfjm.nn.integrate.sums import VisitSums
from torchfjm.nn.loadings import MixedParameters


def update_outcomes(
    data: OutcomeData,
    loadings: MixedParameters,
    statistics: OutcomeStatistics,
    penalty: Tensor | None,
    prior: NoisePrior,
) -> MixedParameters:
    """The curves, and then the noise. `penalty` is the curves' penalty's matrices, if any."""
    sums = (full_gram(statistics, data.model.basis.band_to_gram), statistics.cross)
    loadings = update_curves(
        loadings, *sums, penalty, data.model.free_fixed, data.model._projectors()
    )
    return update_noise(loadings, *sums, data.totals, prior)


def expected_log_density(
    data: OutcomeData, statistics: OutcomeStatistics
) -> Callable[[MixedParameters], Tensor]:
    """Σ E[log f(y | η)], from equation 4, as a function of the loadings and less a constant."""
    gram, totals = full_gram(statistics, data.model.basis.band_to_gram), data.totals

    def log_density(loadings: MixedParameters) -> Tensor:
        squares = residual_squares(loadings, gram, statistics.cross, totals)
        return -(totals.size @ loadings.log_noise + squares @ (-loadings.log_noise).exp()) / 2

    return log_density


def full_gram(statistics: OutcomeStatistics, band_to_gram: Tensor) -> Tensor:
    """Σ E[ww'] ⊗ B'B: (outcome, entry, entry)."""
    gram = torch.einsum("jpde,pab->jdaeb", statistics.gram, band_to_gram)
    return gram.flatten(3).flatten(1, 2)


def residual_squares(
    loadings: MixedParameters, gram: Tensor, cross: Tensor, totals: VisitSums
) -> Tensor:
    """Σ E‖y - BWw‖² (outcome), the expected sum of squares in the appendix's update of σ_j²."""
    curves = loadings.curves().mT.flatten(1)
    by_entry = (gram @ curves[..., None])[..., 0] - 2 * cross.mT.flatten(1)
    return totals.square + (curves * by_entry).sum(1)


def update_noise(
    loadings: MixedParameters, gram: Tensor, cross: Tensor, totals: VisitSums, prior: NoisePrior
) -> MixedParameters:
    """σ_j² = Σ_i E‖y - BWw‖² / Σ_i m_ij, with any prior's pseudo-measurements added to both."""
    squares = (
        residual_squares(loadings, gram, cross, totals) + prior.degrees_of_freedom * prior.variance
    )
    noise = squares / (totals.size + prior.degrees_of_freedom)
    return loadings._replace(log_noise=noise.clamp(min=LEAST_NOISE).log())


def update_curves(
    loadings: MixedParameters,
    gram: Tensor,
    cross: Tensor,
    penalty: Tensor | None,
    free_fixed: Tensor,
    allowed: Tensor | None = None,
) -> MixedParameters:
    """Penalised least squares for (α, Θ₀, Θ₁) given β, and then for (α, β) given the rest.

    The appendix cycles through α, each column of Θ₀ and Θ₁, and β. Solving the normal equations in
    blocks gets to the maximum in far fewer steps. Each outcome is weighted by 1/σ_j², as equation 4
    requires, though the appendix leaves that weight out of its update of Θ.

    It solves for changes, so a direction that the data do not determine stays where it was. Shared
    loadings with no scale β stay as they are, unless the model says what changes are `allowed`.
    """
    # The normal equations for a change from the `current` W are left @ change = gradient.
    precision = (-loadings.log_noise).exp()[:, None, None]
    left = gram * precision
    if penalty is not None:
        left += _by_entry(penalty)
    current = loadings.curves().mT.flatten(1)[..., None]
    gradient = cross.mT.flatten(1)[..., None] * precision - left @ current
    if allowed is not None:
        left, gradient = within(_by_entry(allowed), left, gradient)
    if allowed is not None and not len(loadings.scale):
        curves = (current + solve(left, gradient)).view(len(left), -1, loadings.mean.shape[1]).mT
        return loadings._replace(
            mean=curves[..., loadings.columns[0]], shared=curves[..., loadings.columns[1]]
        )

    # Eliminate what each outcome has to itself: its means, and any specific curves of its own.
    own, pooled = _own_and_pooled(loadings, free_fixed)
    rows = own.T @ left
    solved = solve(rows @ own, torch.cat([own.T @ gradient, rows[..., pooled]], -1))
    step, slope = solved[..., :1], solved[..., 1:]
    if len(loadings.scale):
        # The Schur complement is a system in the pooled entries alone.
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


def _by_entry(matrices: Tensor) -> Tensor:
    """(outcome, column, basis, basis) as blocks on the diagonal of (outcome, entry, entry)."""
    return torch.diag_embed(matrices.movedim(1, -1), dim1=1, dim2=3).flatten(3).flatten(1, 2)


def _own_and_pooled(loadings: MixedParameters, free_fixed: Tensor) -> tuple[Tensor, slice]:
    """Columns (entry, own) that span an outcome's own entries, and where the pooled ones lie."""
    n_shared, n_specific = loadings.shared[0].numel(), loadings.specific[0].numel()
    n_own = 0 if loadings.pools_specific else n_specific
    n_pooled = n_shared + n_specific - n_own
    own = torch.block_diag(
        free_fixed, free_fixed.new_zeros(n_pooled, 0), free_fixed.new_ones(n_own).diag()
    )
    return own, slice(len(free_fixed), len(free_fixed) + n_pooled)


def _update_pooled(loadings: MixedParameters, left: Tensor, right: Tensor) -> MixedParameters:
    """The loadings that the outcomes have in common, given β, and then β given those.

    Both minimise Σ_j ½ u'(left)u - u'(right), where u is the stacked loadings times j's scales.
    """
    parts = [loadings.shared, loadings.specific][: 1 + loadings.pools_specific]
    stacked = torch.cat(parts, -1)[0].T.reshape(-1, 1)
    # Which scale each entry takes: (entry, scale).
    scales, member = loadings.scale[:, None, None], torch.ones_like(stacked)
    if len(loadings.specific_scale):
        scales = torch.stack([loadings.scale, loadings.specific_scale], 1)[..., None]
        member = torch.block_diag(*member.tensor_split([loadings.shared.numel()]))

    # Θ₀ and Θ₁ together, given β: the appendix's fourth step.
    multiplier = member @ scales
    pooled = (multiplier * left * multiplier.mT).sum(0)
    stacked = stacked + solve(pooled, (multiplier * right).sum(0) - pooled @ stacked)
    # β_j, given those.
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
