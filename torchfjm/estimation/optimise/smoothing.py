"""Choosing the penalties' weights by marginal likelihood.

A penalty is a Gaussian prior, and Laplace's method integrates the parameters out. That uses the
observed information, so it knows how little the late visits say once dropout has thinned them. The
complete-data information does not, and its weights bias the curves.
"""

from typing import Literal

import torch
from torch import Tensor

from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.curvature import Curvature
from torchfjm.estimation.linear_algebra import solve
from torchfjm.estimation.optimise.shrinkage import choose_precisions
from torchfjm.estimation.penalty import Penalty

FIRST_WEIGHT = 1.0
LEAST_WEIGHT, MOST_WEIGHT = 1e-3, 1e6
LEAST_IN_SMALL_STUDY = 1.0
"""Less would let the curves swing between a few late visits."""
MANY_PARAMETERS = 500
"""Beyond this, each weight is chosen as if the parameters that it does not touch were known."""
UPDATES = 30
MOST_ROUNDS = 4
SETTLED_SHIFT = 0.25
"""The weights stand once new ones would move the fit by less log likelihood than this,
for every 20 of them."""


class Smoothing:
    """The rounds of choosing. `setting` is for the curves: a baseline's weight is always chosen."""

    def __init__(self, engine: Engine, setting: float | Literal["auto"]) -> None:
        self.engine, self.processes = engine, engine.processes
        self.curves_are_free = setting == "auto"
        weight = FIRST_WEIGHT if setting == "auto" else setting
        self.first = Penalty.uniform(engine.model, weight, FIRST_WEIGHT)
        """The penalty to start with."""
        if self.curves_are_free:
            self.first = self.first._replace(noise_prior=engine.outcomes.noise_prior())
        self.shrunk = self.first.owners("shrinkage")
        self.first.weights[self.shrunk] = len(self.shrunk)  # so that together they cannot overfit
        self.least = torch.full_like(self.first.ranks, LEAST_WEIGHT)
        if self.first.noise_prior.degrees_of_freedom.any():
            self.least[: len(self.first.curves.ranks)] = LEAST_IN_SMALL_STUDY
        free = [self.curves_are_free] * len(self.first.curves.ranks)
        free += [prior.precision is None for prior in self.first.smoothed]
        self.free = self.first.ranks.new_tensor(free, dtype=torch.bool)
        self.rounds = MOST_ROUNDS if self.first.ranks[self.free].any() else 0
        self.free[self.shrunk + self.first.owners("centres")] = False
        self.rounds_left = max(self.rounds, engine.most_rounds)

    def next(self, curvature: Curvature, penalty: Penalty) -> Penalty:
        """The penalty for the next climb, from the `curvature` at the top of the last."""
        if not curvature.matrix.isfinite().all():  # it has no maximum here, as its end will report
            self.rounds_left = 0
            return penalty
        weights, moved = penalty.weights, False
        if self.engine.most_rounds - self.rounds_left < self.rounds:
            weights, shift = self._smoothness(curvature, penalty)
            shift = shift / max(1, len(weights) / 20)
            if self.shrunk:
                weights[self.shrunk], more = choose_precisions(curvature, penalty, self.shrunk)
                shift = shift + more
            moved = self.processes.decide(shift[None])[0] > SETTLED_SHIFT
        (weights, *_), varied = self.engine.update_variances(
            curvature.parameters, penalty._replace(weights=weights)
        )
        self.rounds_left = self.rounds_left - 1 if moved or varied else 0
        weights, curves = self.processes.agree(weights), penalty.curves
        if self.curves_are_free and not self.rounds_left:
            curves = curves.exempting(curvature.parameters.loadings, weights)
            curves = curves._replace(roots=self.processes.agree(curves.roots))
        return penalty._replace(weights=weights, curves=curves)

    def _smoothness(self, curvature: Curvature, penalty: Penalty) -> tuple[Tensor, Tensor]:
        """New weights, and how far they will move the fit, as a loss of log likelihood."""
        weights, owner, matrix = penalty.weights.clone(), curvature.owner, curvature.matrix
        apart = owner.new_tensor(penalty.owners("centres") + self.shrunk)
        groups = [~torch.isin(owner, apart)]
        if is_large := len(matrix) > MANY_PARAMETERS:
            groups = [owner == at for at in self.free.nonzero()[:, 0]]
        shift = weights.new_zeros(())
        for rows in groups:
            slope = curvature.roughness_slope[rows]
            used = slope.any(0) | (not is_large)
            at, own = owner[rows].unique(return_inverse=True)
            quadratic = matrix[used][:, used], slope[:, used], curvature.roughness[rows], own
            limits = penalty.ranks[at], self.free[at], self.least[at]
            weights[at], more = _fellner_schall(*quadratic, weights[at], *limits)
            shift += more
        return torch.where(penalty.ranks > 0, weights, 0), shift


def _fellner_schall(
    matrix: Tensor,
    slope: Tensor,
    start: Tensor,
    owner: Tensor,
    weights: Tensor,
    ranks: Tensor,
    free: Tensor,
    least: Tensor,
) -> tuple[Tensor, Tensor]:
    """Updates of the `free` weights on a `Curvature`'s quadratic, which cost no pass."""
    values, vectors = torch.linalg.eigh(matrix - slope.T * weights[owner] @ slope)
    # Away from its own maximum the likelihood may curve upwards. That is no information.
    information = vectors * values.clamp(min=0) @ vectors.T

    def by_owner(terms: Tensor) -> Tensor:
        return torch.zeros_like(weights).index_add_(0, owner, terms)

    chosen = weights
    for _ in range(UPDATES):
        response = solve(information + slope.T * chosen[owner] @ slope, slope.T)
        step = response @ ((weights - chosen)[owner] * start)
        freedom = ranks - chosen * by_owner((slope * response.T).sum(1))
        roughness = by_owner((start + slope @ step).square())
        chosen = (freedom / roughness.clamp(min=1e-30)).clamp(max=MOST_WEIGHT).maximum(least)
        chosen = torch.where(free, chosen, weights)
    return chosen, step @ information @ step / 2
