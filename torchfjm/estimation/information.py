"""The observed information, with the baseline's jumps eliminated.

A subject's log likelihood is that of a Gaussian model plus g(μ, v), the log of the integral over
the log risk s ~ N(μ, v). Differentiating twice gives the Hessian of EM's expected complete-data
log likelihood, plus a weighted sum of outer products of a few rows per subject. The cost is linear
in the subjects and in the events. The tests hold it against autograd.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

from torchfjm.estimation.e_step import Statistics
from torchfjm.estimation.linear_algebra import conjugate_gradients
from torchfjm.estimation.m_step import full_gram, residual_squares
from torchfjm.estimation.problem import Problem
from torchfjm.nn.cox import at_risk, log_cumulative
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood import Parameters, Posterior, Subjects
from torchfjm.nn.scores import Loadings
from torchfjm.nn.small_matrices import product, transpose

ENTRIES_AT_ONCE = 2**17
"""Subjects times the entries of a row, which bounds the memory of one step."""


class Information(NamedTuple):
    """The curvature of the log likelihood in θ, which is every parameter but the jumps."""

    gradient: Tensor
    """(entry)"""
    matrix: Tensor
    """Minus the Hessian, with the jumps profiled out: (entry, entry)."""
    jump_slope: Tensor
    """How the best log jumps move with θ: (jump, entry)."""
    solve_jumps: Callable[[Tensor], Tensor]
    """Multiplies (jump, ...) by the covariance of the log jumps given θ."""


class _Spread(NamedTuple):
    """What the posterior spread of the scores adds to the Hessian, summed over subjects."""

    local: Tensor
    """In the outcomes' own coordinates: (outcome × local, outcome × local)."""
    direct: Tensor
    """In θ: (entry, entry)."""
    mixed: Tensor
    """In H₀ and θ, by the number of jumps outlived: (1 + jump, entry)."""
    hazard: Tensor
    """In H₀ twice: (1 + jump)."""


def to_theta(parameters: Parameters) -> Tensor:
    return parameters.to_vector()[: -len(parameters.log_jumps)]


def from_theta(parameters: Parameters, theta: Tensor) -> Parameters:
    return parameters.from_vector(torch.cat([theta, parameters.log_jumps]))


@torch.no_grad()
def observed_information(problem: Problem, parameters: Parameters) -> Information:
    model, theta = problem.model, to_theta(parameters)
    statistics, _ = problem.e_step(parameters)
    jumps, risk = parameters.log_jumps.exp()[:, None], at_risk(statistics.risk)
    hazard_gradient = statistics.event_features - jumps[:, 0] @ risk[:, 1:]
    gram = full_gram(statistics, model.mfmm.basis.band_to_gram)

    def expected(theta: Tensor) -> Tensor:
        loadings, weight, _ = from_theta(parameters, theta)
        return _expected_log_density(loadings, gram, statistics) + weight @ hazard_gradient

    chain = jacobian(lambda x: _local(model, from_theta(parameters, x)), theta, vectorize=True)
    size = max(16, ENTRIES_AT_ONCE // len(chain))
    spread = _Spread(
        local=chain.new_zeros(len(chain), len(chain)),
        direct=chain.new_zeros(len(theta), len(theta)),
        mixed=chain.new_zeros(1 + len(jumps), len(theta)),
        hazard=chain.new_zeros(1 + len(jumps)),
    )
    for subjects, posterior in problem.posteriors(parameters, size=size):
        _add_spread(spread, model, parameters, subjects, posterior, chain)
    curvature = hessian(expected, theta, vectorize=True) + chain.T @ spread.local @ chain

    # Each subject touches one cumulative hazard, so the jumps' block multiplies in linear time.
    diagonal, mixed = jumps * risk[:, :1], jumps * at_risk(spread.mixed)

    def times_jump_information(vectors: Tensor) -> Tensor:
        cumulative = spread.hazard[1:, None] * (jumps * vectors).cumsum(0)
        return diagonal * vectors - jumps * cumulative.flip(0).cumsum(0).flip(0)

    def solve_jumps(right: Tensor) -> Tensor:
        return conjugate_gradients(times_jump_information, right, diagonal)

    slope = solve_jumps(mixed)
    matrix = -curvature - spread.direct - mixed.T @ slope
    gradient = jacobian(expected, theta) + (statistics.events[1:] - diagonal[:, 0]) @ slope
    return Information(gradient, (matrix + matrix.T) / 2, slope, solve_jumps)


def _expected_log_density(loadings: Loadings, gram: Tensor, statistics: Statistics) -> Tensor:
    squares = residual_squares(loadings, gram, statistics)
    return -(statistics.size @ loadings.log_noise + squares @ (-loadings.log_noise).exp()) / 2


def _local(model: JointModel, parameters: Parameters) -> Tensor:
    """Each outcome's own coordinates: W_j over its share of γ_η as one more row, then log σ²."""
    loadings, weight = parameters.loadings, parameters.weight[model.n_terms :]
    n_outcomes, rank = len(loadings.mean), loadings.shared_rank
    shared = torch.nn.functional.pad(weight[:rank] / n_outcomes, (1, 0)).expand(n_outcomes, -1)
    specific = weight[rank:].view(n_outcomes, loadings.specific.shape[1])
    parts = [loadings.curves().flatten(1), shared, specific, loadings.log_noise[:, None]]
    return torch.cat(parts, 1).flatten()


def _add_spread(
    total: _Spread,
    model: JointModel,
    parameters: Parameters,
    subjects: Subjects,
    posterior: Posterior,
    chain: Tensor,
) -> None:
    """Add some subjects to `total`. `chain` is the Jacobian of `_local` in θ."""
    scores, risk = posterior.scores, posterior.risk
    log_hazard = log_cumulative(parameters.log_jumps)[subjects.n_jumps]
    variance, (first, second, third, fourth) = _risk_derivatives(posterior, log_hazard)
    first = first + subjects.event
    towards = posterior.direction * risk.spread
    vectors = scores.by_outcome(scores.mean + first * towards, towards)
    rows = _row_maker(model, parameters, subjects, vectors, first)

    # The vectors are E[η], Vγ, and the factors of V. Each pair that holds a factor gives a row.
    count, n_dense = vectors.shape[2], 2 + scores.shared_rank
    for right in range(2, count):
        weight = torch.ones_like(second).repeat(right + 1, 1)
        weight[1], weight[right] = second, 0.5
        block = rows(slice(right + 1), right)
        weighted, block = (block * weight).flatten(2), block.flatten(2)
        if right < n_dense:
            total.local.addmm_(weighted.flatten(0, 1), block.flatten(0, 1).T)
        else:  # a factor of one outcome's specific scores touches that outcome alone
            blocks = total.local.view(*block.shape[:2], *block.shape[:2])
            blocks.diagonal(dim1=0, dim2=2).add_((weighted @ block.mT).movedim(0, -1))

    # The two remaining rows are the changes in μ + g'v and in v.
    shift, widening = torch.tensordot(chain.T, rows(slice(2), 1).flatten(0, 1), 1).unbind(1)
    first_term = len(shift) - model.n_features
    shift[first_term : first_term + model.n_terms] += subjects.covariates
    widening = widening / 2
    along = second * shift + third * widening
    across = third * shift + (fourth + 2 * second.square()) * widening
    total.direct.addmm_(along, shift.T).addmm_(across, widening.T)
    per_hazard = torch.where(subjects.n_jumps > 0, (-log_hazard).exp(), 0)
    total.mixed.index_add_(0, subjects.n_jumps, (along * per_hazard).T)
    total.hazard.index_add_(0, subjects.n_jumps, variance * per_hazard.square())


def _risk_derivatives(posterior: Posterior, log_hazard: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Var[H₀eˢ], and the first four derivatives of g - Δμ in μ, from the cumulants of H₀eˢ."""
    risk = posterior.risk
    hazard = torch.addcmul(risk.mean + log_hazard, risk.spread, risk.nodes).clamp(max=50).exp()
    k1 = (risk.weights * hazard).sum(0)
    centred = hazard - k1
    weighted = risk.weights * centred.square()
    k2, k3 = weighted.sum(0), (weighted * centred).sum(0)
    k4 = (weighted * centred.square()).sum(0) - 3 * k2.square()
    return k2, [-k1, k2 - k1, 3 * k2 - k1 - k3, 7 * k2 - k1 - 6 * k3 + k4]


def _row_maker(
    model: JointModel, parameters: Parameters, subjects: Subjects, vectors: Tensor, first: Tensor
) -> Callable[[slice, int], Tensor]:
    """Gives, for pairs (x, y) of `vectors`, the gradient of -x'My in the coordinates of `_local`.

    Here -w'Mw/2 is an outcome's complete-data log density. Rows are (outcome, local, x, subject).
    """
    sums, curves = subjects.sums, parameters.loadings.curves()
    precision = (-parameters.loadings.log_noise).exp()[:, None, None, None]
    spread_out = torch.einsum("pab,jbd->jadp", model.mfmm.basis.band_to_gram, curves)
    gram_curves = (spread_out.flatten(1, 2) @ sums.gram).unflatten(1, curves.shape[1:])
    residual = -product(gram_curves, vectors)
    residual[:, :, 0] += sums.cross
    residual *= precision

    pull = -(curves.mT @ residual.flatten(2)).unflatten(2, residual.shape[2:])
    pull[:, 0] -= product((curves.mT @ sums.cross)[:, None], vectors)[:, 0] * precision[:, 0]
    pull[:, 0, 0] += sums.square * precision[:, 0, 0]
    noise = product(transpose(vectors), pull)

    hazard = torch.zeros_like(residual[:, :1])
    hazard[:, 0, 0], hazard[:, 0, 1] = first, 1
    residual = torch.cat([residual, hazard], 1)

    def rows(left: slice, right: int) -> Tensor:
        one = residual[:, :, None, left] * vectors[:, None, :, right, None]
        both = one.addcmul_(residual[:, :, None, right, None], vectors[:, None, :, left])
        return torch.cat([both.flatten(1, 2), noise[:, None, left, right]], 1)

    return rows
