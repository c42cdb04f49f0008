"""Parameter expansion, which removes plain EM's slowest directions.

The M-step also fits a mean and a covariance for the scores. Folding those into the other
parameters restores N(0, I) and leaves the likelihood as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import matrix_root, solve
from torchfjm.nn.eigen import eigh
from torchfjm.nn.trajectories.loadings import Loadings
from torchfjm.nn.trajectories.mixed import MixedModel

LEAST_VARIANCE = 1e-2
"""The most that one step shrinks a score's variance. It binds only under delayed entry."""


class Expansion(NamedTuple):
    """New loadings, and how the scores changed. The hazard's parameters must follow that."""

    loadings: Loadings
    shifts: list[tuple[int | None, Tensor]]
    """What was taken off the scores for one unit of a term, or for None, off everybody's."""
    shared: Tensor
    """The matrices that the loadings were then `rotated` by."""
    specific: Tensor


def expand(
    model: MixedModel, loadings: Loadings, moments: Tensor, penalty: Tensor | None
) -> Expansion:
    """Fit and fold. `moments` is Σ E[ww'], and `penalty` the penalty's matrices if it has any."""
    penalty = None if penalty is None else penalty / moments[0, 0, 0]
    moments, shifts = moments / moments[0, 0, 0], []
    # The scores' mean may depend on any covariate whose effect can take a loading's shape.
    effects = enumerate(model.mean_terms.items(), 1)
    for column, term in [(0, None), *((at, term) for at, (term, x) in effects if x == "smooth")]:
        loadings, scores, moments = _fold_mean(loadings, moments, penalty, column)
        shifts.append((term, scores))
    loadings, *matrices = _fold_covariance(loadings, moments, penalty)
    return Expansion(loadings, shifts, *matrices)


def _fold_mean(
    loadings: Loadings, moments: Tensor, penalty: Tensor | None, column: int
) -> tuple[Loadings, Tensor, Tensor]:
    """Regress the scores on one fixed column. Also returns the slopes, and the moments left."""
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


def _fold_covariance(
    loadings: Loadings, moments: Tensor, penalty: Tensor | None
) -> tuple[Loadings, Tensor, Tensor]:
    _, common, own = loadings.columns
    cost = None
    if penalty is not None:
        curves = loadings.curves()
        cost = curves.mT @ (penalty @ curves.mT[..., None])[..., 0].mT

    def fit(block: slice, pool: Callable[[Tensor], Tensor], repeats: int = 1) -> Tensor:
        rough = None if cost is None else repeats * pool(cost[:, block, block])
        return _score_root(pool(moments[:, block, block]), rough)

    shared = fit(common, lambda x: x.mean(0), repeats=len(moments))
    specific = fit(own, lambda x: x.mean(0, True) if loadings.pools_specific else x)
    loadings = loadings.rotated(shared, specific)
    if len(loadings.specific_scale):
        # Each outcome's specific scores may also take one more variance, on top of the common one.
        inverse = torch.linalg.inv_ex(specific).inverse
        rough = None if cost is None else _mean_diagonal(specific @ cost[:, own, own] @ specific)
        size = _score_root(_mean_diagonal(inverse @ moments[:, own, own] @ inverse), rough)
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
    pull = random.mT @ penalty
    left, right = pull @ random + share[:, 0].diag(), share * average - pull @ mean

    coupling = left[:, rank:, :rank]
    own = solve(left[:, rank:, rank:], torch.cat([right[:, rank:], coupling], -1))
    reduced = (torch.cat([right[:, :rank], left[:, :rank, :rank]], -1) - coupling.mT @ own).sum(0)
    common = solve(reduced[:, 1:], reduced[:, :1])
    return torch.cat([common.expand(len(random), -1, -1), own[..., :1] - own[..., 1:] @ common], 1)


def _score_root(moments: Tensor, cost: Tensor | None) -> Tensor:
    """Σ^½, where Σ cost Σ + Σ = moments maximises the penalised likelihood of the scores.

    The symmetric root turns the loadings least, which keeps EM's path smooth for acceleration.
    """
    root = matrix_root(moments, floor=LEAST_VARIANCE)
    if cost is None:
        return root
    values, vectors = eigh(root @ cost @ root)
    half = root @ vectors
    shrink = 2 / (1 + (1 + 4 * values.clamp(min=0)).sqrt())
    return matrix_root(half * shrink[..., None, :] @ half.mT)
