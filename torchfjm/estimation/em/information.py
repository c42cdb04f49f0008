"""The observed information, with the baseline's jumps eliminated.

The cost is linear in the subjects and in the events. The tests hold it against autograd.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfjm.estimation.derivatives import gradient, hessian_by_outcome, jacobian
from torchfjm.estimation.em.missing_information import (
    ChunkInformation,
    MissingInformation,
    local_coordinates,
    missing_information_of,
)
from torchfjm.estimation.em.passes import ExactPasses
from torchfjm.estimation.information import Information, profile
from torchfjm.estimation.linear_algebra import column_blocks, conjugate_gradients
from torchfjm.nn.likelihood.closed_form import ClosedForm
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel import add_into

ENTRIES_AT_ONCE = 2**19
"""Subjects times the entries of a row, which bounds the memory of one step."""

Crossed = tuple[Tensor, Tensor]
"""Some subjects' positions (cause, subject), and second derivatives (cause, cause, subject)."""


@torch.no_grad()
def observed_information(engine: ExactPasses, parameters: Parameters) -> Information:
    timeline, theta = engine.timeline, parameters.to_theta()
    log_likelihood, statistics, *_ = engine.e_step(parameters)
    objective, expected = engine.expected_objective(parameters, statistics)
    curvature, mixed, own, crossed = _missing_information(engine, parameters)
    jumps = parameters.log_jumps.exp()

    def to_log_jumps(columns: Tensor) -> None:
        torch.mul(timeline.at_risk(columns), jumps[:, None], out=columns)

    list(engine.processes.map(to_log_jumps, column_blocks(mixed)))
    return profile(
        log_likelihood,
        (gradient(objective, theta), engine.events - expected),
        curvature + hessian_by_outcome(objective, parameters),
        mixed,
        _jump_solver(engine, jumps, expected, own, crossed),
    )


def _jump_solver(
    engine: ExactPasses, jumps: Tensor, expected: Tensor, own: Tensor, crossed: list[Crossed]
) -> Callable[[Tensor], Tensor]:
    """By conjugate gradients."""
    timeline, processes = engine.timeline, engine.processes
    between = _between_causes(crossed, 1 + len(jumps)) if crossed else None

    def times_information(vectors: Tensor) -> Tensor:
        """A subject touches one cumulative hazard a cause, so this takes linear time."""
        cumulative = timeline.cumulative(jumps[:, None] * vectors)
        missing = own[:, None] * cumulative
        if between is not None:
            padded = torch.nn.functional.pad(processes.agree(cumulative), (0, 0, 1, 0))
            terms = torch.sparse.mm(between, padded)
            processes.add_up([terms])
            missing += terms[1:]
        return expected[:, None] * vectors - jumps[:, None] * timeline.at_risk(missing)

    diagonal = engine.events[:, None]
    return lambda right: conjugate_gradients(times_information, right, diagonal, processes)


def _between_causes(crossed: list[Crossed], size: int) -> Tensor:
    """A subject ties its causes' cumulative hazards together: sparse (position, position)."""
    position, second = (torch.cat(parts, -1) for parts in zip(*crossed, strict=True))
    pairs = torch.stack(torch.broadcast_tensors(position[:, None], position)).flatten(1)
    kept = (second := second.flatten()) != 0
    return torch.sparse_coo_tensor(
        pairs[:, kept], second[kept], (size, size), device=second.device, check_invariants=False
    ).coalesce()


def _missing_information(
    engine: ExactPasses, parameters: Parameters
) -> tuple[Tensor, Tensor, Tensor, list[Crossed]]:
    """The missing information in θ, in H₀ and θ, in each H₀ twice, and in two causes' H₀."""
    model = engine.model
    chain = jacobian(
        lambda theta: local_coordinates(model, parameters.from_theta(theta)),
        parameters.to_theta(),
    )
    likelihood, total = ClosedForm(model, parameters, to_fit=True), MissingInformation.zeros(chain)
    if engine.kernel:
        work, runs = engine.kernel.missing_information(likelihood, chain), engine.chunks
    else:
        work = missing_information_of(likelihood, chain)
        runs = engine.runs(max(64, ENTRIES_AT_ONCE // chain.shape[:2].numel()))
    own = chain.new_zeros(1 + len(parameters.log_jumps))
    mixed, crossed = chain.new_zeros(chain.shape[2], len(own)), []

    def add(found: ChunkInformation) -> None:
        add_into(total, found[0])
        for position, with_theta, second in found[1]:
            mixed.index_add_(1, position.flatten(), with_theta)
            own.index_add_(0, position.flatten(), second.diagonal().T.flatten())
            if model.n_causes > 1:
                second.diagonal().zero_()
                crossed.append((position, second))

    engine.processes.map_reduce(work, runs, [total, mixed, own], add)
    to_theta = chain.flatten(0, 1).T.to_sparse()
    curvature = total.direct + torch.sparse.mm(to_theta, (total.local @ chain).flatten(0, 1))
    return curvature, mixed.T[1:], own[1:], crossed
