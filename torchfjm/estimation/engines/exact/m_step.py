"""The M-step for the hazard (the paper's appendix D), from summed statistics alone."""

import torch
from torch import Tensor

from torchfjm.estimation.engines.exact.e_step import Statistics
from torchfjm.estimation.engines.outcomes.expansion import Expansion
from torchfjm.estimation.linear_algebra import solve
from torchfjm.nn.hazard.breslow import Timeline
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters


def update_hazard(
    parameters: Parameters,
    statistics: Statistics,
    events: Tensor,
    timeline: Timeline,
    linked: Tensor,
) -> Parameters:
    """One Newton step for each cause's γ, and Breslow's h₀ at the new γ.

    `events` (jump) counts the events at each jump.
    """
    expected = parameters.log_jumps.exp()[:, None, None] * timeline.at_risk(
        statistics.risk.movedim(-1, 0)[1:]
    )
    steps, changes = [], []
    for cause, (sums, observed) in enumerate(
        zip(expected.split(timeline.by_cause), events.split(timeline.by_cause), strict=True)
    ):
        exact, positive = sums[:, 0], sums[:, -1]
        average = positive[:, 1:] / positive[:, :1]
        gradient = statistics.event_features[cause] - exact[:, 1:].sum(0)
        gradient = (gradient - (observed - exact[:, 0]) @ average)[linked]
        hessian = (statistics.risk_moments[cause] - positive[:, 1:].T @ average)[linked][:, linked]
        step = solve(hessian, gradient[:, None])[:, 0]

        # Far from the maximum, change the log risks by no more than about one standard deviation.
        step = step / (step @ gradient / observed.sum()).clamp(min=1).sqrt()
        steps.append(torch.zeros_like(parameters.weight[cause]).index_copy(0, linked, step))
        ratio = observed / exact[:, 0].maximum(torch.minimum(positive[:, 0], observed / 3))
        changes.append(ratio.log() - average @ steps[-1])
    return parameters._replace(
        weight=parameters.weight + torch.stack(steps),
        log_jumps=parameters.log_jumps + torch.cat(changes),
    )


def follow_expansion(model: JointModel, parameters: Parameters, expansion: Expansion) -> Parameters:
    """The expansion's loadings, with the γ and h₀ that keep every subject's hazard as it was."""
    weight, log_jumps = parameters.weight.clone(), parameters.log_jumps
    for term, scores in expansion.shifts:
        shifts = weight[:, model.n_terms :] @ scores
        if term is None:
            jumps = zip(log_jumps.split(model.timeline.by_cause), shifts, strict=True)
            log_jumps = torch.cat([part + shift for part, shift in jumps])
        else:
            weight[:, term] += shifts
    weight = model.rotated_weight(weight, expansion.shared, expansion.specific)
    return parameters._replace(loadings=expansion.loadings, weight=weight, log_jumps=log_jumps)
