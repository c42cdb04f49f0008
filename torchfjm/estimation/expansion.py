"""Parameter expansion, which removes plain EM's slowest directions.

The M-step also fits a mean and a covariance for the scores. Folding those into the other
parameters restores N(0, I) and leaves the likelihood as it is.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import matrix_root, solve
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood import Parameters

LEAST_VARIANCE = 1e-2
"""The most that one step shrinks a score's variance. It binds only under delayed entry."""


def expand(
    model: JointModel, parameters: Parameters, moments: Tensor, penalty: Tensor | None
) -> Parameters:
    """Fit and fold. `moments` is Σ E[ww'], and `penalty` the penalty's matrices if it has any."""
    loadings = parameters.loadings
    curves, rank = loadings.curves(), loadings.shared.shape[-1]
    n_subjects, first = moments[0, 0, 0], loadings.mean.shape[-1]
    shift, moments = moments[:, first:, :1] / n_subjects, moments[:, first:, first:] / n_subjects
    moments = moments - shift * shift.mT
    cost = None
    if penalty is not None:
        average, penalty = shift, penalty / n_subjects
        shift = _score_mean(curves[..., first:], curves[..., :1], average, penalty[:, 0], rank)
        moments = moments + (average - shift) * (average - shift).mT
        cost = (
            curves[..., first:].mT @ (penalty[:, first:] @ curves.mT[:, first:, :, None])[..., 0].mT
        )

    mean = loadings.mean.clone()
    mean[..., :1] += curves[..., first:] @ shift
    scores = torch.cat([shift[0, :rank, 0], shift[:, rank:].flatten()])
    log_jumps = model.shifted_jumps(parameters, scores)

    def fit(block: slice, pool: Callable[[Tensor], Tensor], repeats: int) -> Tensor:
        rough = None if cost is None else repeats * pool(cost[:, block, block])
        return _score_root(pool(moments[:, block, block]), rough)

    shared = fit(slice(rank), lambda x: x.mean(0), repeats=len(curves))
    specific = fit(
        slice(rank, None), lambda x: x.mean(0, True) if loadings.pools_specific else x, 1
    )
    weight = model.turned_weight(parameters.weight, shared, specific)
    return Parameters(loadings._replace(mean=mean).turned(shared, specific), weight, log_jumps)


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
    values, vectors = torch.linalg.eigh(root @ cost @ root)
    half = root @ vectors
    shrink = 2 / (1 + (1 + 4 * values.clamp(min=0)).sqrt())
    return matrix_root(half * shrink[..., None, :] @ half.mT)
