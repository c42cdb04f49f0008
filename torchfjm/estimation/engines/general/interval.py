"""What an event within an interval adds to the Hessian, beyond its rows' expected rates."""

import torch
from torch import Tensor

from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihoods.general import RowPosterior
from torchfjm.nn.parameters import Parameters


def interval_hessian(
    model: JointModel,
    posterior: RowPosterior,
    places: Parameters,
    change: Tensor,
    rest: Tensor | None = None,
) -> Tensor:
    """Σ E[M_kl a_k a_l'] over the subjects, where a_k is the gradient of one row's log rate.

    M is the Hessian of an interval's log likelihood in its rows' log rates, less the diagonal that
    holds their gradient. A row's log rate is linear in v, the subject's columns.

    Args:
        model: The model whose likelihood gave the posterior.
        posterior: Of subjects whose rows have an `interval`.
        places: Each parameter's position.
        change: The derivative of Γ in the first entries: (subject or 1, cause, function, column,
            entry).
        rest: The covariance of v given the nodes (subject, column, column), if it is not 0.

    Returns:
        A matrix (entry + jump, entry + jump).
    """
    risk, rows, size = posterior.risk, posterior.subjects.follow_up, len(places.to_vector())
    assert rows.interval is not None
    assert risk.in_interval is not None
    some, inside = rows.interval.cause.any(1), rows.interval.rows
    if not some.any():
        return change.new_zeros(size, size)
    with torch.enable_grad():
        rates = risk.in_interval[some].clone().requires_grad_()
        net = rows.interval.take(some)(rates)[1].flatten(2)
        slopes = [torch.autograd.grad(x.sum(), rates, retain_graph=True)[0] for x in net.unbind(2)]
    bends = (
        net.detach().diag_embed() - torch.stack(slopes, 2).flatten(3) * rates.flatten(2)[:, :, None]
    )
    bends = bends * risk.weights[some, :, None, None]

    columns = risk.nodes[some] @ risk.columns[some].mT
    squares = columns[..., None] * columns[:, :, None]
    squares = squares if rest is None else squares + rest[some, None]
    moments = torch.einsum("smkl,smpq->skplq", bends, squares).flatten(3).flatten(1, 2)

    change = change.expand(len(some), -1, -1, -1, -1)[some]
    design = torch.einsum("srf,scfpe->scrpe", rows.functions[some, inside], change)
    design = torch.nn.functional.pad(design, (0, size - design.shape[-1]))
    chosen = design.new_ones(rows.episode.shape[1]).diag()[inside].expand(len(some), -1, -1)
    known, _ = model.split(places.weight)
    for cause, own in enumerate(model.baselines_of(places)):
        direct = [rows.by_row()[:, inside], rows.baselines[cause].transposed(chosen)]
        # The first column is 1.
        design[:, cause, :, 0].index_add_(
            2, torch.cat([known[cause], own]), torch.cat(direct, 2)[some]
        )
    design = design.flatten(1, 3)
    return design.flatten(0, 1).T @ (moments @ design).flatten(0, 1)
