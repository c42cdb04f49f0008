"""Choosing the penalties' weights by marginal likelihood.

A penalty is a Gaussian prior, and Laplace's method integrates the parameters out. That uses the
observed information, so it knows how little the late visits say once dropout has thinned them. The
complete-data information does not, and its weights bias the curves.
"""

import torch
from torch import Tensor

from torchfjm.estimation.inference.curvature import Curvature
from torchfjm.estimation.linear_algebra import solve
from torchfjm.estimation.penalty import Penalty
from torchfjm.estimation.processes import Processes

FIRST_WEIGHT = 1.0
LEAST_WEIGHT, MOST_WEIGHT = 1e-3, 1e6
UPDATES = 30


def choose_weights(
    curvature: Curvature, penalty: Penalty, processes: Processes
) -> tuple[Tensor, float]:
    """Fellner-Schall updates on the quadratic, which cost no pass over the data.

    Also returns how far the new weights will move the fit, as a loss of log likelihood.
    """
    slope, owner, weights = curvature.roughness_slope, curvature.owner, penalty.weights
    values, vectors = torch.linalg.eigh(curvature.matrix - slope.T * weights[owner] @ slope)
    # Away from its own maximum the likelihood may curve upwards. That is no information.
    information = vectors * values.clamp(min=0) @ vectors.T

    def by_owner(terms: Tensor) -> Tensor:
        return torch.zeros_like(weights).index_add_(0, owner, terms)

    chosen = weights
    for _ in range(UPDATES):
        response = solve(information + slope.T * chosen[owner] @ slope, slope.T)
        step = response @ ((weights - chosen)[owner] * curvature.roughness)
        freedom = penalty.ranks - chosen * by_owner((slope * response.T).sum(1))
        roughness = by_owner((curvature.roughness + slope @ step).square())
        chosen = (freedom / roughness.clamp(min=1e-30)).clamp(LEAST_WEIGHT, MOST_WEIGHT)
    (shift,) = processes.decide((step @ information @ step / 2)[None])
    return processes.agree(torch.where(penalty.ranks > 0, chosen, 0)), shift
