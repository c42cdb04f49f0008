"""From log risks and a baseline to the chance of each cause within a window."""

from typing import Any

import torch
from torch import Tensor

from torchfjm.nn.baselines.breslow import Timeline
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
    steps = _shared_steps if torch.is_grad_enabled() else _Steps.apply
    return steps(hazards[:, :, None], bounded_exp(log_risk))


def _shared_steps(hazards: Tensor, risk: Tensor) -> Tensor:
    """From each step's `hazards` (cause, step, 1, ...), and `risk` (cause, node, ...)."""
    floor = risk.new_tensor(-(torch.finfo(risk.dtype).tiny ** 0.5))  # an empty step would give 0/0
    alive, per_risk = torch.ones_like(risk[0]), torch.zeros_like(risk)
    for step in hazards.unbind(1):
        log_survival = floor
        for hazard, own in zip(step, risk, strict=True):
            log_survival = log_survival.addcmul(hazard, own, value=-1)
        change = alive * log_survival.expm1()
        alive = alive + change
        per_risk = per_risk.addcmul(step, change / log_survival)
    return per_risk * risk


class _Steps(torch.autograd.Function):
    """The same, with a forecast's draws as one more axis, which is twice as fast as vmap's way."""

    forward = staticmethod(_shared_steps)

    @staticmethod
    def setup_context(*_: Any) -> None:
        """There is no gradient."""

    @staticmethod
    def vmap(info: Any, axes: Any, *tensors: Tensor) -> tuple[Tensor, int]:
        pairs = zip(tensors, axes, strict=True)
        moved = (x.unsqueeze(-2) if at is None else x.movedim(at, -2) for x, at in pairs)
        hazards, risk = (x.contiguous() for x in moved)
        return _shared_steps(hazards, risk.expand(-1, -1, info.batch_size, -1)), 2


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
