"""Parameter expansion, which removes plain EM's slowest directions.

The M-step also fits a mean and a covariance for the scores. Folding those into the other
parameters restores N(0, I) and leaves the likelihood as it is.
"""

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import matrix_root, solve
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood import Parameters
from torchfjm.nn.scores import Loadings


def expand(
    model: JointModel, parameters: Parameters, moments: Tensor, penalty: Penalty
) -> Parameters:
    """Fit and fold. `moments` is Σ E[ww']: (outcome, column, column)."""
    loadings, rank = parameters.loadings, parameters.loadings.shared_rank
    n_subjects = moments[0, 0, 0]
    average, moments = moments[:, 1:, :1] / n_subjects, moments[:, 1:, 1:] / n_subjects
    penalty = penalty._replace(weights=penalty.weights / n_subjects)

    shift = _score_mean(loadings, average, penalty)
    mean = loadings.mean + (loadings.curves()[..., 1:] @ shift)[..., 0]
    scores = torch.cat([shift[0, :rank, 0], shift[:, rank:].flatten()])
    log_jumps = parameters.log_jumps + parameters.weight[model.n_terms :] @ scores

    moments = moments - average * average.mT + (average - shift) * (average - shift).mT
    shared, specific = (
        _score_root(second, weight.sqrt() * penalty.loading_root @ part)
        for second, part, weight in (
            (moments[0, :rank, :rank], loadings.shared, penalty.weights[-2]),
            (moments[:, rank:, rank:].mean(0), loadings.specific, penalty.weights[-1] / len(mean)),
        )
    )
    loadings = loadings._replace(
        mean=mean, shared=loadings.shared @ shared, specific=loadings.specific @ specific
    )
    return Parameters(loadings, model.map_scores(parameters.weight, shared, specific), log_jumps)


def _score_mean(loadings: Loadings, average: Tensor, penalty: Penalty) -> Tensor:
    """The a (outcome, rank, 1) that minimises ‖a - average‖²/2 plus the shifted means' penalty."""
    curves, rank = loadings.curves(), loadings.shared_rank
    rough = penalty.mean_root @ curves
    cost = rough.mT @ rough * penalty.weights[:-2, None, None]
    share = torch.ones_like(average[0])
    share[:rank] /= len(curves)  # every outcome repeats the shared scores
    left, right = cost[:, 1:, 1:] + share[:, 0].diag(), share * average - cost[:, 1:, :1]

    coupling = left[:, rank:, :rank]
    own = solve(left[:, rank:, rank:], torch.cat([right[:, rank:], coupling], -1))
    reduced = (torch.cat([right[:, :rank], left[:, :rank, :rank]], -1) - coupling.mT @ own).sum(0)
    common = solve(reduced[:, 1:], reduced[:, :1])
    return torch.cat([common.expand(len(curves), -1, -1), own[..., :1] - own[..., 1:] @ common], 1)


def _score_root(moments: Tensor, rough: Tensor) -> Tensor:
    """Σ^½, where ΣAΣ + Σ = moments maximises the penalised likelihood, with A = rough'rough.

    The symmetric root turns the loadings least, which keeps EM's path smooth for acceleration.
    """
    root = matrix_root(moments)
    values, vectors = torch.linalg.eigh(root @ rough.T @ rough @ root)
    half = root @ vectors
    return matrix_root(half * (2 / (1 + (1 + 4 * values.clamp(min=0)).sqrt())) @ half.T)
