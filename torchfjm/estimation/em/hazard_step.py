"""The M-step for the hazard: the updates of h₀ and γ that end the paper's appendix D.

They maximise the expected log of its equation 5, and read only the E-step's sums. Below, x = (z, η)
holds the covariates and the scores, and t_v are the distinct times of the events.
"""

import torch
from torch import Tensor

from torchfjm.estimation.em.e_step import Statistics
from torchfjm.estimation.em.expansion import Expansion
from torchfjm.estimation.linear_algebra import solve
from torchfjm.nn.baselines.breslow import Timeline
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.predictors.association import rotated_scores

MOST_JUMP_GROWTH = 3
"""Under delayed entry e_v is a difference, which can be near 0 or below it. A jump then grows by at
most this factor, unless the sums that leave that difference out also ask for more."""


def update_hazard(
    parameters: Parameters,
    statistics: Statistics,
    events: Tensor,
    timeline: Timeline,
    linked: Tensor,
    prior: tuple[Tensor, Tensor],
) -> Parameters:
    """One Newton-Raphson step for each cause's γ, and Breslow's estimate of h₀ at the new γ.

    At t_v, let o_v be the events observed, e_v = h₀(t_v) Σ E[exp(x'γ)] the number expected over
    the risk set, and a_v the average x there, weighted by exp(x'γ). Then, with H the subject's
    cumulative hazard and S_γ the appendix's score,

        S_γ = Σ_i Δ_i E[x_i] - Σ_v e_v a_v
        step = {Σ_i E[H_i x_i x_i'] - Σ_v e_v a_v a_v'}⁻¹ {S_γ - Σ_v (o_v - e_v) a_v}
        new h₀(t_v) = h₀(t_v) (o_v / e_v) exp(-a_v' step)

    The terms in a_v profile h₀ out, as in Cox's partial likelihood. The appendix instead holds h₀
    fixed during the step, and takes I_γ from products of the subjects' scores. Both stop where
    S_γ = 0 and o_v = e_v.

    Args:
        parameters: Those at which the E-step was taken.
        statistics: Its sums.
        events: o_v, for all the causes and strata: (jump).
        timeline: The layout of the jumps.
        linked: The positions of the features that have a coefficient.
        prior: From `Penalty.on_weight`.
    """
    expected = parameters.log_jumps.exp()[:, None, None] * timeline.at_risk(
        statistics.risk.movedim(-1, 0)[1:]
    )
    steps, changes = [], []
    for cause, (sums, observed) in enumerate(
        zip(expected.split(timeline.by_cause), events.split(timeline.by_cause), strict=True)
    ):
        # Each is e_v (1, a_v). They differ only under delayed entry: see `Statistics.risk`.
        exact, positive = sums[:, 0], sums[:, -1]
        average = positive[:, 1:] / positive[:, :1]
        gradient = statistics.event_features[cause] - exact[:, 1:].sum(0) - prior[0][cause]
        gradient = (gradient - (observed - exact[:, 0]) @ average)[linked]
        information = statistics.risk_moments[cause] - positive[:, 1:].T @ average
        information += prior[1][cause].diag()
        step = solve(information[linked][:, linked], gradient[:, None])[:, 0]

        # Far from the maximum, change the log risks by no more than about one standard deviation.
        step = step / (step @ gradient / observed.sum()).clamp(min=1).sqrt()
        steps.append(torch.zeros_like(parameters.weight[cause]).index_copy(0, linked, step))
        least = torch.minimum(positive[:, 0], observed / MOST_JUMP_GROWTH)
        ratio = observed / exact[:, 0].maximum(least)
        changes.append(ratio.log() - average @ steps[-1])
    return parameters.replace(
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
    known, own = model.split(weight)
    weight = torch.cat([known, rotated_scores(own, expansion.shared, expansion.specific)], 1)
    return parameters.replace(loadings=expansion.loadings, weight=weight, log_jumps=log_jumps)
