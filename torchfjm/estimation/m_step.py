"""The M-step, from summed statistics alone."""

import torch
from torch import Tensor

from torchfjm.estimation.e_step import Statistics
from torchfjm.estimation.expansion import expand
from torchfjm.estimation.linear_algebra import solve
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.cox import at_risk
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood import Parameters
from torchfjm.nn.scores import Loadings

LEAST_NOISE = 1e-10
"""A floor on σ², as a share of the outcome's variance. With none the likelihood is unbounded."""


def m_step(
    model: JointModel,
    parameters: Parameters,
    statistics: Statistics,
    penalty: Penalty,
    damping: float = 1.0,
) -> Parameters:
    """The next parameters. `model` gives only the structure; `damping` shortens the step in γ."""
    gram = full_gram(statistics, model.mfmm.basis.band_to_gram)
    loadings = update_curves(parameters.loadings, gram, statistics, penalty)
    noise = residual_squares(loadings, gram, statistics) / statistics.size
    loadings = loadings._replace(log_noise=noise.clamp(min=LEAST_NOISE).log())
    weight, log_jumps = update_hazard(parameters, statistics, model.linked, damping)
    return expand(model, Parameters(loadings, weight, log_jumps), statistics.moments, penalty)


def full_gram(statistics: Statistics, band_to_gram: Tensor) -> Tensor:
    """Σ E[ww'] ⊗ B'B, with each pair of axes flattened like W': (outcome, entry, entry)."""
    gram = torch.einsum("jpde,pab->jdaeb", statistics.gram, band_to_gram)
    return gram.flatten(3).flatten(1, 2)


def residual_squares(loadings: Loadings, gram: Tensor, statistics: Statistics) -> Tensor:
    """Σ E‖y - BWw‖² (outcome)."""
    curves = loadings.curves().mT.flatten(1)
    pull = (gram @ curves[..., None])[..., 0] - 2 * statistics.cross.mT.flatten(1)
    return statistics.square + (curves * pull).sum(1)


def update_curves(
    loadings: Loadings, gram: Tensor, statistics: Statistics, penalty: Penalty
) -> Loadings:
    """Solve for (α, Θ₀, Θ₁) given β, then for (α, β) given the rest.

    This has the fixed point of a column-by-column cycle, and reaches it in far fewer steps.
    """
    n_basis = loadings.mean.shape[1]
    precision = (-loadings.log_noise).exp()[:, None, None]
    blocks = penalty.by_column(loadings).movedim(1, -1)
    left = gram * precision + torch.diag_embed(blocks, dim1=1, dim2=3).flatten(3).flatten(1, 2)
    right = statistics.cross.mT.flatten(1)[..., None] * precision

    # Each outcome's mean is eliminated: its step is `own - slope βf`, with f the stacked loadings.
    # Solving for steps leaves a direction that the data do not determine where it was.
    right = right - left[..., :n_basis] @ loadings.mean[..., None]
    coupling = left[:, :n_basis, n_basis:]
    solved = solve(left[:, :n_basis, :n_basis], torch.cat([right[:, :n_basis], coupling], -1))
    own, slope = solved[..., :1], solved[..., 1:]
    left = left[:, n_basis:, n_basis:] - coupling.mT @ slope
    right = right[:, n_basis:] - coupling.mT @ own

    scale = loadings.scale[:, None, None]
    stacked = torch.cat([loadings.shared, loadings.specific], 1).T.reshape(-1, 1)
    pooled = (scale.square() * left).sum(0)
    stacked = stacked + solve(pooled, (scale * right).sum(0) - pooled @ stacked)
    scale = stacked.T @ right / (stacked.T @ left @ stacked).clamp(min=1e-300)
    mean = loadings.mean + (own - scale * (slope @ stacked))[..., 0]

    # β and the loadings share one degree of freedom. Fixing mean(β²), not β₁, favours no outcome.
    size = scale.square().mean().sqrt()
    random = stacked.view(-1, n_basis).T * size
    shared, specific = random.tensor_split([loadings.shared_rank], 1)
    return Loadings(mean, shared, specific, scale.flatten() / size, loadings.log_noise)


def update_hazard(
    parameters: Parameters, statistics: Statistics, linked: Tensor, damping: float
) -> tuple[Tensor, Tensor]:
    """One Newton step for γ on the expected partial likelihood, and Breslow's h₀ at the new γ."""
    events, sums = statistics.events[1:], at_risk(statistics.risk)
    total, average = sums[:, 0], sums[:, 1:] / sums[:, :1]
    gradient = (statistics.event_features - events @ average)[linked]
    expected = parameters.log_jumps.exp() * total
    hessian = (statistics.risk_moments - average.T * expected @ average)[linked][:, linked]
    step = solve(hessian, gradient[:, None])[:, 0]

    # Far from the maximum, change the log risks by no more than about one standard deviation.
    change = (step @ gradient / events.sum()).clamp(min=1).sqrt()
    step = torch.zeros_like(parameters.weight).index_copy(0, linked, step * damping / change)
    return parameters.weight + step, (events / total).log() - average @ step
