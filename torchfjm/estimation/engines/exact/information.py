"""The observed information, with the baseline's jumps eliminated.

The cost is linear in the subjects and in the events. The tests hold it against autograd.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfjm.estimation.derivatives import gradient, hessian, jacobian
from torchfjm.estimation.engines.engine import add_into
from torchfjm.estimation.engines.exact.missing_information import (
    MissingInformation,
    add_missing_information,
    local_coordinates,
)
from torchfjm.estimation.information import Information, profile
from torchfjm.estimation.linear_algebra import conjugate_gradients
from torchfjm.nn.likelihoods.base import Subjects
from torchfjm.nn.likelihoods.exact import ExactLikelihood
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel import in_threads

if TYPE_CHECKING:
    from torchfjm.estimation.engines.exact.engine import ExactEngine

ENTRIES_AT_ONCE = 2**19
"""Subjects times the entries of a row, which bounds the memory of one step."""


@torch.no_grad()
def observed_information(engine: "ExactEngine", parameters: Parameters) -> Information:
    timeline, theta = engine.timeline, parameters.to_theta()
    log_likelihood, statistics, _ = engine.e_step(parameters)
    objective, expected = engine.expected_objective(parameters, statistics)
    curvature, mixed, pairs = _missing_information(engine, parameters)
    jumps = parameters.log_jumps.exp()[:, None]

    def times_jump_information(vectors: Tensor) -> Tensor:
        """A subject touches one cumulative hazard a cause, so this takes linear time."""
        return expected[:, None] * vectors - jumps * timeline.at_risk(
            pairs(timeline.cumulative(jumps * vectors))
        )

    return profile(
        log_likelihood,
        (gradient(objective, theta), engine.events - expected),
        curvature + hessian(objective, theta),
        timeline.at_risk(mixed).mul_(jumps),
        lambda right: conjugate_gradients(
            times_jump_information, right, engine.events[:, None], engine.processes
        ),
    )


def _missing_information(
    engine: "ExactEngine", parameters: Parameters
) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """The missing information in θ, in H₀ and θ, and (as a product) in H₀ twice."""
    model, likelihood = engine.model, ExactLikelihood(engine.model, parameters)
    chain = jacobian(
        lambda theta: local_coordinates(model, parameters.from_theta(theta)),
        parameters.to_theta(),
    )
    to_theta = chain.flatten(0, 1).T.to_sparse()
    band_to_gram, crossed = model.mfmm.basis.band_to_gram, []

    def work(subjects: Subjects) -> tuple[MissingInformation, list[tuple[Tensor, Tensor, Tensor]]]:
        sums, listed = MissingInformation.zeros(chain), []
        for part, sign in likelihood(subjects).signed():
            found = add_missing_information(sums, likelihood, part, band_to_gram, to_theta, sign)
            listed.append((part.subjects.follow_up.position, *found))
        return sums, listed

    total, own = MissingInformation.zeros(chain), chain.new_zeros(1 + len(parameters.log_jumps))
    mixed = chain.new_zeros(chain.shape[2], len(own))
    runs = engine.runs(max(64, ENTRIES_AT_ONCE // to_theta.shape[1]))
    for sums, listed in in_threads(work, runs):
        add_into(total, sums)
        for position, with_theta, second in listed:
            mixed.index_add_(1, position.flatten(), with_theta)
            own.index_add_(0, position.flatten(), second.diagonal().T.flatten())
            if model.n_causes > 1:
                second.diagonal().zero_()
                crossed.append((position, second))
    curvature = total.direct + torch.sparse.mm(to_theta, (total.local @ chain).flatten(0, 1))
    engine.processes.add_up([curvature, mixed, own])

    def pairs(cumulative: Tensor) -> Tensor:
        result = own[1:, None] * cumulative
        if crossed:  # a subject ties its causes' cumulative hazards together
            padded = torch.nn.functional.pad(engine.processes.agree(cumulative), (0, 0, 1, 0))
            between = torch.zeros_like(padded)
            for position, second in crossed:
                terms = (second[..., None] * padded[position]).sum(1).flatten(0, 1)
                between.index_add_(0, position.flatten(), terms)
            engine.processes.add_up([between])
            result += between[1:]
        return result

    return curvature, mixed.T[1:], pairs
