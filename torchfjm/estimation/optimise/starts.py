"""The search over starting points, for likelihoods that have local maxima."""

import math
from typing import Any

import torch

from torchfjm.estimation.engines.engine import Engine
from torchfjm.estimation.engines.outcomes.start import (
    moment_loadings,
    random_loadings,
    resized_loadings,
)
from torchfjm.estimation.optimise.ascent import Point
from torchfjm.nn.parameters import Parameters
from torchfjm.options import FitOptions


class Starts:
    """The first is from moments, or from a fit at other ranks. Then come the engine's other
    variants of it, and the rest are random.
    """

    def __init__(self, engine: Engine, options: FitOptions) -> None:
        self.engine, self.count, self.seed = (
            engine,
            options.starts + engine.n_variants - 1,
            options.seed,
        )
        self.rough = moment_loadings(engine.outcomes)
        self.done, self.best_objective, self.best_spent = int(self.count == 1), -math.inf, 0
        self.best = engine.model.working_parameters().to_vector()

    @property
    def searching(self) -> bool:
        return self.done < self.count

    def first(self, borrowed: Parameters | None) -> Parameters:
        if borrowed is None:
            start = self.engine.start(self.rough)
        else:
            model, old = self.engine.model, borrowed.loadings
            terms, features = model.split(borrowed.weight)
            weight = torch.cat([terms, model.association.resized(features, old, self.rough)], 1)
            start = borrowed._replace(loadings=resized_loadings(old, self.rough), weight=weight)
        self.best = start.to_vector()
        return start

    def next(self, reached: Point, spent: int) -> tuple[Parameters, int]:
        """Where to go on from once a start has `reached` its top, and the iterations spent there.

        After the last start, that is the best of them.
        """
        if reached.objective > self.best_objective:
            self.best = reached.parameters.to_vector()
            self.best_objective, self.best_spent = reached.objective, spent
        self.done += 1
        if not self.searching:
            return reached.parameters.from_vector(self.best), self.best_spent
        if self.done < self.engine.n_variants:
            return self.engine.start(self.rough, self.done), 0
        generator = torch.Generator().manual_seed(self.seed + self.done)
        legendre = self.engine.model.mfmm.basis.legendre
        return self.engine.start(random_loadings(self.rough, legendre, generator)), 0

    def progress(self) -> dict[str, Any]:
        names = ("starts_done", "best_objective", "best_spent")
        return dict(zip(names, (self.done, self.best_objective, self.best_spent), strict=True))

    def restore(self, progress: dict[str, Any], best: torch.Tensor) -> None:
        self.done, self.best_objective, self.best_spent = (progress[x] for x in self.progress())
        self.best = best.to(self.best)
