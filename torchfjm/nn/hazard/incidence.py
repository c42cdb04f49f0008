"""From log risks and a baseline to the chance of each cause within a window."""

import torch
from torch import Tensor

from torchfjm.nn.hazard.breslow import Timeline
from torchfjm.nn.integrate.risk import bounded_exp

MOST_STEPS = 32
"""With competing risks, a window is split into at most this many runs of jumps."""


def window_incidence(
    timeline: Timeline,
    log_hazard: Tensor,
    log_risk: Tensor,
    start: Tensor,
    end: Tensor,
    stratum: Tensor | None,
) -> Tensor:
    """The chance of each cause in (start, end], given no event by `start`.

    `log_hazard` is log H₀ by position. `log_risk` and the result are (cause, node, subject), and
    the rest (subject). The causes share each run's events in proportion to their hazards, so
    they add up to exactly one minus the survival.
    """
    edges = torch.stack([start, end]) if len(log_risk) == 1 else _edges(timeline, start, end)
    hazards = log_hazard[timeline.locate(edges, stratum)].exp().diff(dim=1)
    risk, tiny = bounded_exp(log_risk), torch.finfo(log_risk.dtype).tiny
    alive, incidence = torch.ones_like(risk[0]), torch.zeros_like(risk)
    for step in hazards.unbind(1):
        by_cause = step[:, None] * risk
        total = by_cause.sum(0)
        lost = -alive * torch.expm1(-total)
        alive, incidence = alive - lost, incidence.addcmul(by_cause, lost / total.clamp(min=tiny))
    return incidence


def _edges(timeline: Timeline, start: Tensor, end: Tensor) -> Tensor:
    """Times (edge, subject) that split each window's jumps evenly: one each, if they are few."""
    times = timeline.times().unique()
    first, last = (
        torch.searchsorted(times, (x + timeline.tolerance).contiguous(), right=True)
        for x in (start, end)
    )
    steps = int((last - first).max().clamp(1, MOST_STEPS))
    taken = (last - first) * torch.arange(1, steps, device=times.device)[:, None] // steps
    inner = torch.where(taken > 0, times[(first + taken - 1).clamp(min=0)], start)
    # The causes' tolerances differ, so a jump just after the end may have been counted.
    return torch.cat([start[None], inner.minimum(end), end[None]])
