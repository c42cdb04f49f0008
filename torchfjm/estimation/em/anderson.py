"""Anderson acceleration of a fixed-point iteration that climbs."""

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import solve

MEMORY = 20


class Anderson:
    """Extrapolates from past steps. `metric` (entry) weighs the entries of a step."""

    def __init__(self, metric: Tensor) -> None:
        self.metric = metric
        self.history = metric.new_zeros(0, 2, len(metric))
        self.ridge = 1e-2

    def propose(self, point: Tensor, image: Tensor) -> Tensor | None:
        """A guess at the fixed point, given one more step. None until there are three."""
        self.history = torch.cat([self.history[-MEMORY:], torch.stack([point, image])[None]])
        if len(self.history) < 3:
            return None
        images = self.history[:, 1]
        steps = (images - self.history[:, 0]) * self.metric
        changes = steps.diff(dim=0)
        norms = changes.norm(dim=1, keepdim=True).clamp(min=1e-150)
        changes = changes / norms
        gram = changes @ changes.T
        gram.diagonal().add_(self.ridge)
        leap = -(solve(gram, changes @ steps[-1:].T) / norms)[:, 0] @ images.diff(dim=0)

        # A saddle is a fixed point too. When the leap heads back to one, go the other way.
        travelled = (point - self.history[-3, 0]) * self.metric
        scaled = leap * self.metric
        backwards = (scaled @ steps[-1] < 0) & ((scaled + steps[-1]) @ travelled < 0)
        return image + torch.where(backwards, -leap / 2, leap)

    def judge(self, accepted: bool) -> None:
        """Grow bolder after a proposal that climbed, and start afresh after one that did not."""
        if accepted:
            self.ridge = max(self.ridge / 3, 1e-8)
        else:
            self.ridge = min(self.ridge * 10, 1.0)
            self.history = self.history[-2:]
