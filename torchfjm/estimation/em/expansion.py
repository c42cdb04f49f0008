"""Parameter-expanded EM (PX-EM), which removes plain EM's slowest directions.

The paper's appendix D updates the scores' variances by d_0l = Σ_i E[ξ_il²] / n, and d_1l likewise.
Here the M-step fits a mean and a full covariance for the scores instead. PX-EM's reduction step
then absorbs the mean into α, and the root of the covariance into the loadings ΘD^½. That gives the
scores N(0, I) again, and leaves the likelihood as it is. The notation is that of `outcome_step.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import matrix_root, solve
from torchfjm.nn.eigen import eigh
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.mixed import MixedModel

LEAST_VARIANCE = 1e-2
"""The most that one step shrinks a score's variance. It binds only under delayed entry."""


class Expansion(NamedTuple):
    """New loadings, and how the scores changed. The hazard's parameters must follow that."""

    loadings: MixedParameters
    shifts: list[tuple[int | None, Tensor]]
    """What was taken off the scores for one unit of each term. The term None is the intercept."""
    shared: Tensor
    """The matrices that the loadings were then `rotated` by."""
    specific: Tensor


def expand(
    model: MixedModel, loadings: MixedParameters, moments: Tensor, penalty: Tensor | None
) -> Expansion:
    """Fit the scores' mean and covariance, and absorb them into the curves.

    Args:
        model: The model of the outcomes.
        loadings: Its parameters, after the rest of the M-step.
        moments: Σ E[ww'] over the subjects: (outcome, column, column).
        penalty: The matrices of the curves' penalty, if there is one.
    """
    n_subjects = moments[0, 0, 0]  # the first entry of w is 1
    penalty = None if penalty is None else penalty / n_subjects
    moments, shifts = moments / n_subjects, []
    # The scores' mean may depend on any covariate whose effect can take a loading's shape.
    effects = enumerate(model.mean_terms.items(), 1)
    intercept = (0, None)
    for column, term in [intercept, *((at, term) for at, (term, x) in effects if x == "smooth")]:
        loadings, scores, moments = _absorb_mean(loadings, moments, penalty, column)
        shifts.append((term, scores))
    loadings, *matrices = _absorb_covariance(loadings, moments, penalty)
    return Expansion(loadings, shifts, *matrices)


def _absorb_mean(
    loadings: MixedParameters, moments: Tensor, penalty: Tensor | None, column: int
) -> tuple[MixedParameters, Tensor, Tensor]:
    """Regress the scores on one fixed column, and move what that explains into its curve.

    It also returns the regression's slopes (score), and the moments of its residuals.
    """
    first, rank = loadings.mean.shape[-1], loadings.shared.shape[-1]
    random, shift = loadings.curves()[..., first:], moments[:, first:, column, None]
    mean = loadings.mean.clone()
    if penalty is not None:
        shift = _score_mean(random, mean[..., column, None], shift, penalty[:, column], rank)
    mean[..., column, None] += random @ shift
    scores = torch.cat([shift[0, :rank, 0], shift[:, rank:].flatten()])
    change = torch.diag_embed(torch.ones_like(moments[:, 0]))
    change[:, first:, column, None] = -shift
    return loadings._replace(mean=mean), scores, change @ moments @ change.mT


def _absorb_covariance(
    loadings: MixedParameters, moments: Tensor, penalty: Tensor | None
) -> tuple[MixedParameters, Tensor, Tensor]:
    """The loadings times the root of their scores' covariance, and each process's root."""
    _, common, own = loadings.columns
    cost = None
    if penalty is not None:
        curves = loadings.curves()
        cost = curves.mT @ (penalty @ curves.mT[..., None])[..., 0].mT

    def fit(block: slice, pool: Callable[[Tensor], Tensor], repeats: int = 1) -> Tensor:
        roughness = None if cost is None else repeats * pool(cost[:, block, block])
        return _score_root(pool(moments[:, block, block]), roughness)

    shared = fit(common, lambda x: x.mean(0), repeats=len(moments))
    specific = fit(own, lambda x: x.mean(0, True) if loadings.pools_specific else x)
    loadings = loadings.rotated(shared, specific)
    if len(loadings.specific_scale):
        # Each outcome's specific scores may also take one more variance, on top of the common one.
        inverse = torch.linalg.inv_ex(specific).inverse
        variance = _mean_diagonal(inverse @ moments[:, own, own] @ inverse)
        own_cost = None if cost is None else _mean_diagonal(specific @ cost[:, own, own] @ specific)
        size = _score_root(variance, own_cost)
        loadings = loadings._replace(specific_scale=loadings.specific_scale * size.flatten())
        specific = specific * size
    return loadings, shared, specific


def _mean_diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]


def _score_mean(
    random: Tensor, mean: Tensor, average: Tensor, penalty: Tensor, rank: int
) -> Tensor:
    """The a (outcome, rank, 1) that minimises ‖a - average‖²/2 plus the shifted means' penalty."""
    share = torch.ones_like(average[0])
    share[:rank] /= len(random)  # every outcome repeats the shared scores
    weighted = random.mT @ penalty
    left, right = weighted @ random + share[:, 0].diag(), share * average - weighted @ mean

    coupling = left[:, rank:, :rank]
    own = solve(left[:, rank:, rank:], torch.cat([right[:, rank:], coupling], -1))
    reduced = (torch.cat([right[:, :rank], left[:, :rank, :rank]], -1) - coupling.mT @ own).sum(0)
    common = solve(reduced[:, 1:], reduced[:, :1])
    return torch.cat([common.expand(len(random), -1, -1), own[..., :1] - own[..., 1:] @ common], 1)


def _score_root(moments: Tensor, cost: Tensor | None) -> Tensor:
    """Σ^½, where Σ cost Σ + Σ = moments maximises the penalised likelihood of the scores.

    With no penalty, Σ is the `moments`, whose diagonal gives the appendix's update of D. The
    symmetric root rotates the loadings least, which keeps EM's path smooth for acceleration.
    """
    root = matrix_root(moments, floor=LEAST_VARIANCE)
    if cost is None:
        return root
    values, vectors = eigh(root @ cost @ root)
    half = root @ vectors
    # In this basis the equation is vs² + s = 1 for each eigenvalue v, and s is its positive root.
    shrink = 2 / (1 + (1 + 4 * values.clamp(min=0)).sqrt())
    return matrix_root(half * shrink[..., None, :] @ half.mT)
