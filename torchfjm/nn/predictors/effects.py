"""A hazard on the markers' random effects themselves, as in a shared random-effects model."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.association import Association
from torchfjm.nn.predictors.mixed import MixedModel


class RandomEffects(Association):
    """Each random effect of a linear mixed model has a coefficient, which is constant in time."""

    changes_in_time = False

    def __init__(self, trajectories: Any) -> None:
        super().__init__()
        self._axes = trajectories._axes  # which a formula settles only once it has seen the data
        self.outcomes = [at for at, _ in trajectories._effect_labels()]
        self.names = [
            f"{trajectories.outcome_names[at]}_{x}" for at, x in trajectories._effect_labels()
        ]
        self.linked = list(range(len(self.names)))
        self.meanings = [
            "A marker's term is for how far a subject's random effect is above the average."
        ]

    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        return torch.ones_like(time)[..., None]

    def coefficients(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        on_scores = weight @ self.roots(loadings)
        return nn.functional.pad(on_scores, (loadings.mean.shape[-1], 0))[:, None]

    def units(self, trajectories: MixedModel, loadings: MixedParameters) -> Tensor:
        return trajectories.outcomes.spread[self.outcomes] / self._axes().norm(dim=0)

    def roots(self, loadings: MixedParameters) -> Tensor:
        """The random effects in working units are these times the scores: (effect, score)."""
        axes = nn.functional.normalize(self._axes(), dim=0)
        return torch.linalg.solve(axes.T @ axes, axes.T) @ loadings.shared.flatten(0, 1)
