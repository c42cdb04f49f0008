"""Noise whose size differs between subjects and visits: the mixed-effects location-scale model.

The log of its standard deviation is log σ plus a curve in the markers' own basis. That curve has
fixed terms, and may have a random intercept, which is a regression on the scores plus a standard
normal effect that comes after any frailty.
"""

from collections.abc import Sequence
from itertools import accumulate, combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfjm.nn.parameters import Parameters
from torchfjm.nn.predictors.mixed import Estimates

FIRST_SPREAD = 0.3
"""A spread of 0 is always a stationary point, so an optimiser cannot start there."""


class NoiseTerms(NamedTuple):
    """One marker's."""

    outcome: int
    fixed: list[int]
    """Positions among the basis's columns, without the intercept."""
    is_random: bool
    is_correlated: bool


class Variability(nn.Module):
    """The correlated random intercepts go with each other, and with the first `n_scores` scores."""

    def __init__(self, terms: Sequence[NoiseTerms], n_scores: int) -> None:
        super().__init__()
        self.terms = sorted(terms, key=lambda x: (not x.is_correlated, not x.is_random))
        self.outcomes = [x.outcome for x in self.terms]
        self.n_random = sum(x.is_random for x in terms)
        n_correlated = sum(x.is_correlated for x in terms)
        self.sizes = [1 + at * (at < n_correlated) for at in range(self.n_random)]
        """Of each random intercept's row of a lower triangle."""
        own = torch.zeros(sum(self.sizes), dtype=torch.float64)
        own[[end - 1 for end in accumulate(self.sizes)]] = FIRST_SPREAD
        self.fixed = nn.Parameter(own.new_zeros(sum(len(x.fixed) for x in terms)))
        self.on_scores, self.own = (
            nn.Parameter(own.new_zeros(n_correlated, n_scores)),
            nn.Parameter(own),
        )

    def working(self) -> dict[str, Tensor]:
        return {"noise_fixed": self.fixed, "noise_scores": self.on_scores, "noise_own": self.own}

    def curves(self, parameters: Parameters, basis: Any, n_frailties: int) -> dict[int, Tensor]:
        """By outcome, the matrix (basis, effect) of its curve. `n_frailties` counts its own too."""
        loadings, found = parameters.loadings, {}
        random, identity = (
            self._random(parameters, n_frailties),
            torch.ones_like(basis.legendre[0]).diag(),
        )
        fixed = parameters["noise_fixed"].split([len(x.fixed) for x in self.terms])
        for terms, own, row in zip(self.terms, fixed, random, strict=True):
            mean = identity[:, [basis.n_splines + at for at in terms.fixed]] @ own
            mean = pad(mean[:, None], (0, loadings.mean.shape[-1] - 1))
            found[terms.outcome] = torch.cat([mean, basis.legendre[:, :1].clone() * row], 1)
        return found

    def rotated(self, parameters: Parameters, shared: Tensor, specific: Tensor) -> Parameters:
        """With the regression that keeps the noise, when the loadings are rotated."""
        blocks = specific.expand(len(parameters["mean"]), -1, -1)
        count = self.on_scores.shape[1]
        rotation = torch.block_diag(shared, *blocks)[:count, :count]
        return parameters.replace(noise_scores=parameters["noise_scores"] @ rotation)

    def add_estimates(
        self, groups: dict[str, Estimates], parameters: Parameters, mixed: Any
    ) -> None:
        scale, names = (
            mixed.basis.scale,
            [f"noise({mixed.outcome_names[at]})" for at in self.outcomes],
        )
        levels = parameters["log_noise"] / 2 + mixed.outcomes.spread.log()
        fixed = parameters["noise_fixed"].split([len(x.fixed) for x in self.terms])
        for (at, columns, *_), own in zip(self.terms, fixed, strict=True):
            slopes = own / scale.spread[columns]
            values = torch.cat([levels[at, None] - slopes @ scale.center[columns], slopes])
            labels = [f"{mixed.outcome_names[at]}:{x}" for x in mixed.patterns([-1, *columns])]
            Estimates(values, labels).add_to(groups, "noise_effects")
        if not self.n_random:
            return
        rows, (roots, others) = (
            self._random(parameters, self.n_random),
            mixed._effect_roots(parameters.loadings),
        )
        Estimates(rows[: self.n_random].square().sum(1), names[: self.n_random]).add_to(
            groups, "random_variance"
        )
        count, n_scores = self.on_scores.shape
        roots = torch.cat([pad(roots[:n_scores], (0, self.n_random)), rows[:count]])
        roots, names = nn.functional.normalize(roots, dim=1), others[:n_scores] + names[:count]
        if pairs := [(a, b) for a, b in combinations(range(len(names)), 2) if b >= n_scores]:
            values = torch.stack([roots[a] @ roots[b] for a, b in pairs])
            Estimates(values, [f"{names[a]}, {names[b]}" for a, b in pairs]).add_to(
                groups, "random_correlation"
            )

    def _random(self, parameters: Parameters, n_frailties: int) -> Tensor:
        """Each marker's random intercept, as a row on the scores and the frailties."""
        loadings, on_scores = parameters.loadings, parameters["noise_scores"]
        width = loadings.n_columns - loadings.mean.shape[-1] + n_frailties
        total = pad(on_scores, (0, width - on_scores.shape[1], 0, len(self.terms) - len(on_scores)))
        rows = list(total)
        for at, own in enumerate(parameters["noise_own"].split(self.sizes) if self.sizes else ()):
            later = self.n_random - 1 - at
            rows[at] = rows[at] + pad(own, (width - later - len(own), later))
        return torch.stack(rows)
