"""The observed information, with the baseline's jumps eliminated.

The cost is linear in the subjects and in the events. The tests hold it against autograd.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.derivatives import gradient, hessian, jacobian
from torchfjm.estimation.engines.exact.e_step import Statistics
from torchfjm.estimation.engines.exact.engine import Problem
from torchfjm.estimation.engines.exact.missing_information import (
    Spread,
    add_spread,
    local_coordinates,
)
from torchfjm.estimation.engines.outcomes.m_step import full_gram, residual_squares
from torchfjm.estimation.linear_algebra import conjugate_gradients
from torchfjm.nn.likelihoods.base import Parameters

ENTRIES_AT_ONCE = 2**19
"""Subjects times the entries of a row, which bounds the memory of one step."""


class Information(NamedTuple):
    """The curvature of the log likelihood in θ, which is every parameter but the jumps."""

    log_likelihood: Tensor
    gradient: Tensor
    """(entry)"""
    matrix: Tensor
    """Minus the Hessian, with the jumps profiled out: (entry, entry)."""
    jump_slope: Tensor
    """How the best log jumps move with θ: (jump, entry)."""
    solve_jumps: Callable[[Tensor], Tensor]
    """Multiplies (jump, column) by the covariance of the log jumps given θ."""


def profile(
    log_likelihood: Tensor,
    gradients: tuple[Tensor, Tensor],
    curvature: Tensor,
    mixed: Tensor,
    solve_jumps: Callable[[Tensor], Tensor],
) -> Information:
    """From the gradients in θ and the log jumps, and the Hessian's blocks that involve θ."""
    slope = solve_jumps(mixed)
    matrix = -curvature - mixed.T @ slope
    profiled = gradients[0] + gradients[1] @ slope
    return Information(log_likelihood, profiled, (matrix + matrix.T) / 2, slope, solve_jumps)


def expected_objective(
    problem: Problem, parameters: Parameters, statistics: Statistics
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """EM's objective in θ, with the hazard's part cut down to its slope at `parameters`.

    Also returns the number of events expected at each jump.
    """
    timeline = problem.timeline
    expected = parameters.log_jumps.exp()[:, None] * timeline.at_risk(statistics.risk[0].T[1:])
    by_cause = torch.stack([part.sum(0) for part in expected[:, 1:].split(timeline.by_cause)])
    gram = full_gram(statistics, problem.model.mfmm.basis.band_to_gram)

    def objective(theta: Tensor) -> Tensor:
        loadings, weight, _ = parameters.from_theta(theta)
        squares = residual_squares(loadings, gram, statistics.cross, problem.totals)
        misfit = problem.totals.size @ loadings.log_noise + squares @ (-loadings.log_noise).exp()
        return (weight * (statistics.event_features - by_cause)).sum() - misfit / 2

    return objective, expected[:, 0].clone()


@torch.no_grad()
def observed_information(problem: Problem, parameters: Parameters) -> Information:
    timeline, theta = problem.timeline, parameters.to_theta()
    statistics, _ = problem.e_step(parameters)
    objective, expected = expected_objective(problem, parameters, statistics)
    curvature, mixed, pairs = _spread(problem, parameters)
    jumps = parameters.log_jumps.exp()[:, None]

    def times_jump_information(vectors: Tensor) -> Tensor:
        """A subject touches one cumulative hazard a cause, so this takes linear time."""
        return expected[:, None] * vectors - jumps * timeline.at_risk(
            pairs(timeline.cumulative(jumps * vectors))
        )

    return profile(
        statistics.log_likelihood,
        (gradient(objective, theta), problem.events - expected),
        curvature + hessian(objective, theta),
        timeline.at_risk(mixed).mul_(jumps),
        lambda right: conjugate_gradients(
            times_jump_information, right, problem.events[:, None], problem.processes
        ),
    )


def _spread(
    problem: Problem, parameters: Parameters
) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """The spread's Hessian in θ, in H₀ and θ, and (as a product) in H₀ twice."""
    model, likelihood = problem.model, problem.model.likelihood(parameters)
    chain = jacobian(
        lambda theta: local_coordinates(model, parameters.from_theta(theta)),
        parameters.to_theta(),
    )
    to_theta = chain.flatten(0, 1).T.to_sparse()
    total = Spread.zeros(chain, len(parameters.log_jumps))
    own, crossed = chain.new_zeros(total.mixed.shape[1]), []
    for posterior in problem.posteriors(
        likelihood, most=max(64, ENTRIES_AT_ONCE // to_theta.shape[1])
    ):
        for part, sign in ((posterior, 1), (posterior.entry, -1)):
            if part is not None:
                second = add_spread(
                    total, likelihood, part, model.mfmm.basis.band_to_gram, to_theta, sign
                )
                position = part.subjects.position
                own.index_add_(0, position.flatten(), second.diagonal().T.flatten())
                if model.n_causes > 1:
                    second.diagonal().zero_()
                    crossed.append((position, second))
    curvature = total.direct + torch.sparse.mm(to_theta, (total.local @ chain).flatten(0, 1))
    problem.add_up([curvature, total.mixed, own])

    def pairs(cumulative: Tensor) -> Tensor:
        result = own[1:, None] * cumulative
        if crossed:  # a subject ties its causes' cumulative hazards together
            padded = torch.nn.functional.pad(problem.processes.agree(cumulative), (0, 0, 1, 0))
            between = torch.zeros_like(padded)
            for position, second in crossed:
                terms = (second[..., None] * padded[position]).sum(1).flatten(0, 1)
                between.index_add_(0, position.flatten(), terms)
            problem.add_up([between])
            result += between[1:]
        return result

    return curvature, total.mixed.T[1:], pairs
