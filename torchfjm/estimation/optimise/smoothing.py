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
from torchfjm.estimation.penalty import Penalty

FIRST_WEIGHT = 1.0
LEAST_WEIGHT, MOST_WEIGHT = 1e-3, 1e6
LEAST_IN_SMALL_STUDY = 1.0
"""Less would let the curves swing between a few late visits."""
MANY_ROWS = 500
UPDATES = 30
MOST_ROUNDS = 4
SETTLED_SHIFT = 0.25
"""The weights stand once new ones would move the fit by less log likelihood than this."""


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
        self.least = torch.full_like(self.first.ranks, LEAST_WEIGHT)
        if self.first.noise_prior.degrees_of_freedom.any():
            self.least[: len(self.first.curves.ranks)] = LEAST_IN_SMALL_STUDY
        free = [self.curves_are_free] * len(self.first.curves.ranks)
        free += [prior.precision is None for prior in self.first.smoothed]
        self.free = self.first.ranks.new_tensor(free, dtype=torch.bool)
        self.rounds = MOST_ROUNDS if self.first.ranks[self.free].any() else 0
        self.rounds_left = max(self.rounds, engine.most_rounds)

    def next(self, curvature: Curvature, penalty: Penalty) -> Penalty:
        """The penalty for the next climb, from the `curvature` at the top of the last."""
        weights, moved = penalty.weights, False
        if self.engine.most_rounds - self.rounds_left < self.rounds:
            weights, shift = _fellner_schall(curvature, penalty, self.free, self.least)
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


def _fellner_schall(
    curvature: Curvature, penalty: Penalty, free: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """Updates of the `free` weights on the quadratic, which cost no pass over the data.

    Also returns how far the new weights will move the fit, as a loss of log likelihood.
    """
    rows = ~torch.isin(penalty.owner, penalty.owner.new_tensor(penalty.owners("centres")))
    slope, start, owner = _fewer_rows(
        curvature.roughness_slope[rows], curvature.roughness[rows], penalty.owner[rows]
    )
    weights = penalty.weights
    values, vectors = torch.linalg.eigh(curvature.matrix - slope.T * weights[owner] @ slope)
    # Away from its own maximum the likelihood may curve upwards. That is no information.
    information = vectors * values.clamp(min=0) @ vectors.T

    def by_owner(terms: Tensor) -> Tensor:
        return torch.zeros_like(weights).index_add_(0, owner, terms)

    chosen = weights
    for _ in range(UPDATES):
        response = solve(information + slope.T * chosen[owner] @ slope, slope.T)
        step = response @ ((weights - chosen)[owner] * start)
        freedom = penalty.ranks - chosen * by_owner((slope * response.T).sum(1))
        roughness = by_owner((start + slope @ step).square())
        chosen = (freedom / roughness.clamp(min=1e-30)).clamp(max=MOST_WEIGHT).maximum(least)
        chosen = torch.where(free, chosen, weights)
    return torch.where(penalty.ranks > 0, chosen, 0), step @ information @ step / 2


def _fewer_rows(slope: Tensor, roughness: Tensor, owner: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rows with the same sums of squares. Many outcomes repeat the same loadings many times."""
    rows = torch.cat([slope, roughness[:, None]], 1)
    for weight in (owner.bincount() > MANY_ROWS).nonzero()[:, 0]:
        own = owner == weight
        values, vectors = torch.linalg.eigh(rows[own].T @ rows[own])
        kept = values > 1e-14 * values[-1]
        rows = torch.cat([rows[~own], (vectors[:, kept] * values[kept].sqrt()).T])
        owner = torch.cat([owner[~own], weight.repeat(int(kept.sum()))])
    used = rows.any(1)
    return rows[used, :-1], rows[used, -1], owner[used]
