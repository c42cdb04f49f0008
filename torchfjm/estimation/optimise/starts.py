"""The search over starting points, for likelihoods that have local maxima."""

import math
from typing import Any

import torch

from torchfjm.estimation.engine import Engine
from torchfjm.estimation.outcomes.start import (
    moment_loadings,
    random_loadings,
    resized_loadings,
)
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.parameters import Parameters
from torchfjm.options import FitOptions

STARTS_A_CLASS = 4
"""Unless `fit.starts` is above 1."""


class Starts:
    """The first is from moments, or from a fit at other ranks. Then come the engine's other
    variants of it, and the rest are random.
    """

    def __init__(self, engine: Engine, options: FitOptions) -> None:
        self.engine = engine
        self.classes = engine.model.mfmm.classes
        is_searched = self.classes and options.starts == 1
        self.count = (
            (STARTS_A_CLASS * self.classes.count if is_searched else options.starts)
            + engine.n_variants
            - 1
        )
        self.seed = options.seed
        self._rough: MixedParameters | None = None
        self._shape = engine.model.mfmm.loadings().shape.detach().clone()
        """The families' parameters before the fit, which later starts share with the first."""
        self.done, self.best_objective, self.best_spent = int(self.count == 1), -math.inf, 0
        self.best = engine.model.working_parameters().to_vector()

    @property
    def rough(self) -> MixedParameters:
        self._rough = self._rough or moment_loadings(self.engine.outcomes)
        return self._rough._replace(shape=self._shape)

    @property
    def searching(self) -> bool:
        return self.done < self.count

    def first(self, borrowed: Parameters | None) -> Parameters:
        if borrowed is None:
            start = self.numbered(0)
        else:
            model, old = self.engine.model, borrowed.loadings
            terms, features = model.split(borrowed.weight)
            weight = torch.cat([terms, model.association.resized(features, old, self.rough)], 1)
            start = borrowed.replace(loadings=resized_loadings(old, self.rough), weight=weight)
            if noise := model.mfmm.variability:
                start = start.replace(noise_scores=torch.zeros_like(noise.on_scores))
            if model.head.baseline.is_smooth and not len(start.baseline):
                start = start.replace(baseline=self.engine.start(self.rough).baseline)
        self.best = start.to_vector()
        return start

    def note(self, reached: Parameters, objective: float, spent: int) -> None:
        """The present start has `reached` its top, after this many iterations."""
        if objective > self.best_objective:
            self.best, self.best_objective, self.best_spent = reached.to_vector(), objective, spent
        self.done += 1

    def next(self) -> tuple[Parameters, int]:
        """The next start, or after the last the best of them; and the iterations spent there."""
        if self.searching:
            return self.numbered(self.done), 0
        return self.engine.model.working_parameters().from_vector(self.best), self.best_spent

    def numbered(self, number: int) -> Parameters:
        if self.classes:
            return self._split(number)
        if number < self.engine.n_variants:
            return self.engine.start(self.rough, number)
        generator = torch.Generator().manual_seed(self.seed + number)
        mixed = self.engine.model.mfmm
        drawn = random_loadings(self.rough, mixed.basis.legendre, generator)
        return self.engine.start(drawn if mixed._projectors() is None else mixed.assign(drawn)[0])

    def _split(self, number: int) -> Parameters:
        mixed, start = self.engine.model.mfmm, self.engine.start(self.rough)
        allowed, n_scores = mixed._projectors(), mixed._n_correlated or mixed.shared.rank
        assert allowed is not None
        return self.classes.split(start, allowed[:, 1], n_scores, self.seed + number)

    def progress(self) -> dict[str, Any]:
        names = ("starts_done", "best_objective", "best_spent")
        return dict(zip(names, (self.done, self.best_objective, self.best_spent), strict=True))

    def restore(self, progress: dict[str, Any], best: torch.Tensor) -> None:
        self.done, self.best_objective, self.best_spent = (progress[x] for x in self.progress())
        self.best = best.to(self.best)
