"""The penalised log likelihood near a model's parameters, as a quadratic."""

import math
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.derivatives import gradient, hessian_by_outcome, jacobian
from torchfjm.estimation.engine import Engine
from torchfjm.estimation.information import Information
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters

MANY_ROWS = 500
"""Of one weight's penalty, beyond which they are replaced by fewer."""


class Curvature(NamedTuple):
    """In the `free` directions of θ, which are as many as the paper's degrees of freedom."""

    parameters: Parameters
    information: Information
    free: Tensor
    """Orthonormal columns: (entry, direction)."""
    gradient: Tensor
    matrix: Tensor
    """Minus the Hessian: (direction, direction)."""
    roughness: Tensor
    """The penalty is half a weighted sum of its squares: (row)."""
    roughness_slope: Tensor
    """(row, direction)"""
    owner: Tensor
    """The position of each row's weight: (row)."""

    def eigen(self) -> tuple[Tensor, Tensor, Tensor]:
        """The matrix's eigenvalues and axes, and the size below which one may be rounding alone."""
        values, axes = torch.linalg.eigh(self.matrix.nan_to_num())
        size = (1e4 * self.information.matrix.diagonal().max()).maximum(10 * values[-1])
        return values, axes, torch.finfo(values.dtype).eps * size

    def newton_decrement(self, eigen: tuple[Tensor, Tensor, Tensor] | None = None) -> Tensor:
        """The log likelihood that a Newton step would gain, or inf at a saddle."""
        values, axes, noise = eigen or self.eigen()
        gains = torch.where(values > noise, (self.gradient @ axes).square() / values, 0)
        # On a ridge, a loose stop leaves the curvature slightly negative.
        return (gains.sum() / 2).masked_fill(values[0] < -1e-2, math.inf)


@torch.no_grad()
def measure_curvature(
    engine: Engine,
    penalty: Penalty,
    parameters: Parameters | None = None,
    information: Information | None = None,
    *,
    rough: bool = True,
) -> Curvature:
    """At `balanced` parameters, by default the model's. `information` is theirs, if it is known.

    A `rough` one may come from a sample, so only its matrix is of use.
    """
    parameters = engine.agreed(parameters or balanced(engine.model))
    information = information or (engine.rough_information if rough else engine.information)(
        parameters
    )
    theta, free = parameters.to_theta(), free_directions(engine.model, parameters)

    # The priors are linear, and can have too many rows for autograd.
    of_curves = penalty._replace(
        smoothed=[], owner=penalty.owner[: penalty.curves.roots[..., 0].numel()]
    )

    def roughness(theta: Tensor) -> Tensor:
        return of_curves.roughness(parameters.from_theta(theta))

    moves = free
    if engine.is_sampled:
        # Rotating the scores changes nothing. With two like eigenvalues, a free direction is nearly
        # such a rotation, and the sampling error along it would pass for a saddle.
        rotations = torch.linalg.qr(_rotations(engine.model, parameters)).Q
        moves = free - rotations @ (rotations.T @ free)
        if rough:  # a climb need not keep the loadings orthogonal, and would stall if it tried
            free = moves = torch.linalg.qr(moves).Q
    slope_of_objective, matrix = information.gradient, information.matrix
    slope, values, owner = free[:0], theta[:0], penalty.owner[:0]
    if penalty.weights.any() or penalty.fixed:
        rows = [_fewer_rows(jacobian(roughness, theta), roughness(theta), of_curves.owner)]
        matrix = matrix + hessian_by_outcome(
            lambda x: of_curves(parameters.from_theta(x)), parameters
        )
        for at, prior in enumerate(penalty.smoothed, len(penalty.curves.ranks)):
            own = parameters.places()[prior.name].flatten()[used := prior.root.any(0)]
            root = prior.root[:, used]
            matrix[own[:, None], own] += penalty.weights[at] * root.T @ root
            spread = theta.new_zeros(len(root), len(theta)).index_copy_(1, own, root)
            rows.append((spread, prior.whitened(parameters), owner.new_full((len(root),), at)))
        slope, values, owner = map(torch.cat, zip(*rows, strict=True))
        slope = torch.sparse.mm(slope.to_sparse(), moves.contiguous())
        slope_of_objective = slope_of_objective - gradient(
            lambda x: penalty(parameters.from_theta(x)), theta
        )
    in_free = (slope_of_objective @ moves, moves.T @ matrix @ moves)
    return Curvature(parameters, information, free, *in_free, values, slope, owner)


@torch.no_grad()
def balanced(model: JointModel) -> Parameters:
    """A copy of the model's parameters with mean(β²) = 1, which is sound even if β₁ is near 0."""
    parameters = model.working_parameters()
    parameters = parameters.replace(loadings=parameters.loadings.rescaled(by_first=False))
    return parameters.from_vector(parameters.to_vector())


def free_directions(model: JointModel, parameters: Parameters) -> Tensor:
    """Those that keep the loadings orthogonal, the scales' norms fixed, and γ restricted."""
    mixed = model.mfmm

    def constraints(theta: Tensor) -> Tensor:
        there = parameters.from_theta(theta)
        loadings = there.loadings
        parts = [model.terms.violations(there.weight), mixed._restrictions(loadings)]
        parts.append(loadings.log_noise[mixed.family.unscaled])
        parts += [x.square().sum() for x in (loadings.scale, loadings.specific_scale) if len(x)]
        for part in (loadings.shared.flatten(0, 1)[:, : mixed._n_correlated], loadings.specific):
            rank = part.shape[-1]
            rows, columns = torch.triu_indices(rank, rank, 1, device=part.device)
            parts.append((part.mT @ part)[..., rows, columns])
        return torch.cat([part.flatten() for part in parts])

    return _complement(jacobian(constraints, parameters.to_theta()).T)


def _rotations(model: JointModel, parameters: Parameters) -> Tensor:
    """How θ moves as each pair of one process's components is rotated: (entry, pair)."""
    theta, (_, shared, specific, *_) = parameters.to_theta(), parameters.loadings
    still = [
        theta.new_ones(x.shape[-1]).diag().repeat(n, 1, 1)
        for x, n in ((shared, 1), (specific, len(specific)))
    ]
    columns = [theta[:, None][:, :0]]
    for process, identity in enumerate(still):
        pairs = combinations(range(identity.shape[1] if process else model.mfmm._n_correlated), 2)
        for group, (a, b) in product(range(len(identity)), pairs):
            rotation = [x.clone() for x in still]
            rotation[process][group, a, b], rotation[process][group, b, a] = 1, -1
            loadings = parameters.loadings.rotated(rotation[0][0], rotation[1])
            rotated = model.following(parameters, rotation[0][0], rotation[1]).replace(
                loadings=loadings
            )
            columns.append((rotated.to_theta() - theta)[:, None])
    return torch.cat(columns, 1)


def _complement(columns: Tensor) -> Tensor:
    return torch.linalg.qr(columns, mode="complete").Q[:, columns.shape[1] :]


def _fewer_rows(slope: Tensor, roughness: Tensor, owner: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rows with the same sums of squares. Many outcomes repeat the same loadings many times."""
    touches, is_many = slope != 0, owner.bincount() > MANY_ROWS
    few = ~is_many[owner] & touches.any(1)
    parts = [(slope[few], roughness[few], owner[few])]
    for weight in is_many.nonzero()[:, 0]:
        own = owner == weight
        used = touches[own].any(0)
        rows = torch.linalg.qr(torch.cat([slope[:, used][own], roughness[own, None]], 1), "r").R
        spread = slope.new_zeros(len(rows), len(used))
        spread[:, used] = rows[:, :-1]
        parts.append((spread, rows[:, -1], weight.repeat(len(rows))))
    slope, roughness, owner = map(torch.cat, zip(*parts, strict=True))
    return slope, roughness, owner
