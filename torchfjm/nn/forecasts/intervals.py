"""The limits of what the model of the events forecasts, by the quickest way that suits it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.forecasts.draws import Draws
from torchfjm.nn.forecasts.proposal import ImportanceProposal
from torchfjm.nn.integrate.tilted import Tilted
from torchfjm.nn.likelihood.base import Likelihood, Subjects
from torchfjm.nn.likelihood.objective import needs_sampling
from torchfjm.nn.predictors.association import Scores
from torchfjm.nn.predictors.effects import RandomEffects


def chance_limits(
    likelihood: Likelihood,
    draws: Draws,
    subjects: Subjects,
    batch: Batch,
    times: Tensor,
    convert: Callable[[Tensor], Tensor],
) -> Tensor:
    """Of `Likelihood.incidence` after `convert`: (2, time, kind, subject)."""
    model = likelihood.model
    has_one_risk = isinstance(model.association, Scores | RandomEffects) and model.n_causes == 1
    if draws.together:
        found = draws.together.incidence_limits(subjects, batch, times, draws.deviate)
    elif has_one_risk and not (
        needs_sampling(model) or model.events.has_steps or model.mfmm.classes
    ):
        found = _of_one_risk(likelihood, draws, subjects, batch, times)
    else:
        return central_limits(
            convert(_sample(likelihood, draws, subjects, batch, times)), 2, draws.tail
        )
    return torch.stack(convert(found).aminmax(dim=2))


def central_limits(sample: Tensor, axis: int, tail: float) -> Tensor:
    """The quantiles (2, ...) that leave out the `tail` on each side along an `axis`."""
    sample = sample.movedim(axis, -1).contiguous()
    count = 1 + round(tail * sample.shape[-1])
    lowest, highest = (sample.topk(count, -1, x, sorted=False).values for x in (False, True))
    return torch.stack([lowest.amax(-1), highest.amin(-1)])


def _of_one_risk(
    likelihood: Likelihood, draws: Draws, subjects: Subjects, batch: Batch, times: Tensor
) -> Tensor:
    """The limits (time, 1, 2, subject) where one constant log risk multiplies the whole hazard."""
    ahead = [likelihood.look_ahead(subjects, batch, end) for end in times]
    spans = [subjects, *(subjects._replace(follow_up=x.follow_up) for x in ahead)]

    def at_mean(draw: Any) -> Tensor:
        """The log risk's variance, and the log of the hazard's total over each span."""
        scores, fixed = draw.condition(draw.whitened(subjects)), subjects.sums.fixed
        form, point = draw.association[0, :, len(fixed) :], torch.cat([fixed, scores.mean])
        totals = [draw.log_rates(x, point.T[..., None]).logsumexp((1, 2)) for x in spans]
        return torch.stack([(form @ scores.times_covariance(form)[:, 0])[0], *totals])

    found = draws.map(at_mean, size=8 * batch.n_subjects * max(x.size for x in ahead))
    risk = Tilted(torch.zeros_like(found[:, 0]), found[:, 0], found[:, 1].exp())
    return risk.chance_limits(found[:, 2:].clamp(min=-700), draws.deviate)


def _sample(
    likelihood: Likelihood, draws: Draws, subjects: Subjects, batch: Batch, times: Tensor
) -> Tensor:
    """Over the draws and the scores: (time, kind, draw, subject)."""
    proposal = ImportanceProposal(likelihood, subjects, likelihood(subjects))
    each = [likelihood.look_ahead(subjects, batch, end) for end in times]
    last = times.amax(0)
    longest = each[-1] if last.equal(times[-1]) else likelihood.look_ahead(subjects, batch, last)

    def chances(draw: Likelihood, effects: Tensor, nodes: Tensor) -> Tensor:
        return torch.stack([x.forecast(draw, effects, nodes) for x in each])

    found = proposal.map(draws, chances, longest.follow_up, longest.size)
    return found.permute(1, 4, 0, 3, 2).flatten(2, 3)
