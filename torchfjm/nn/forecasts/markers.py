"""Forecasts of the markers for some subjects, each on the scale of its measurements."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.nn.forecasts.curves import basis_at, marker_design, marker_moments
from torchfjm.nn.forecasts.draws import Draws
from torchfjm.nn.forecasts.intervals import central_limits
from torchfjm.nn.forecasts.proposal import ImportanceProposal
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.nn.user_parts import checked, describe

TIMES_AT_ONCE, NOISY_DRAWS = 4, 600
NORMAL_GRID = (-3.3, 3.3, 45)
"""The first and last of the normal scores that stand for a predictor's draws, and their number."""
Summary = Callable[[Tensor, Tensor], Tensor]
"""From a family's predictors (subject, node, time) and `own`, to (kind, subject, node, time)."""


class MarkerForecast:
    """At `times` (time, subject). Limits come from the `drawn` parameters.

    A plain Gaussian marker needs only its mean and variance. Any other is averaged over the
    posterior's nodes, and its limits are quantiles over draws of the parameters and the scores.
    """

    def __init__(
        self, likelihood: Any, drawn: Draws | None, subjects: Subjects, times: Tensor
    ) -> None:
        self.likelihood, self.mixed = likelihood, likelihood.model.mfmm
        self.has_limits, family = bool(drawn), self.mixed.family
        others = [at for at in range(self.mixed.n_outcomes) if at not in family.serial]
        self.on_nodes = others if self.mixed.classes else family.in_rows
        """The outcomes that a mean and a variance do not describe."""
        self.noise: dict[int, Tensor] = {}
        """Like `curves`, for what a formula adds to log σ."""
        self.tail, self.deviate = (drawn.tail, drawn.deviate) if drawn else (0.0, 0.0)
        self.basis = basis_at(likelihood, subjects, times).mT
        self.posterior = likelihood(subjects, likelihood.forecast_integrator)
        self.mean = marker_moments(likelihood, self.posterior, times)[0]
        self.variance = torch.zeros_like(self.mean)
        self.curves: dict[int, tuple[Tensor, Tensor]] = {}
        """By outcome, draws of its curve (subject, draw, basis) and of its family's `own`."""
        if drawn and drawn.together:
            self.variance = drawn.together.marker_variance(subjects, times, self.mean)
        elif drawn:
            self._sample(drawn, subjects, times)

    def _sample(self, drawn: Draws, subjects: Subjects, times: Tensor) -> None:
        in_rows, noisy = (
            self.on_nodes,
            self.mixed.variability.outcomes if self.mixed.variability else [],
        )
        proposal = ImportanceProposal(self.likelihood, subjects, self.posterior)

        def distance(draw: Any) -> Tensor:
            design, unexplained = marker_design(draw, subjects, times)
            mean, variance = proposal.moments(draw, design)
            return (mean - self.mean).square() + variance + unexplained

        def curves(draw: Any, effects: Tensor, nodes: Tensor) -> Tensor:
            lines = [draw.density.curve(at, effects) for at in in_rows]
            lines += [draw.density.on_effects[f"noise {at}"] @ effects for at in noisy]
            return torch.stack([nodes @ x.mT for x in lines])

        if len(in_rows) < self.mixed.n_outcomes:
            size = proposal.size + (8 + proposal.axes.shape[2]) * self.mean.numel()
            self.variance = drawn.mean(distance, size)
        if in_rows:
            found = proposal.map(drawn, curves).movedim(0, 2)
            self.noise = dict(zip(noisy, found[len(in_rows) :].flatten(2, 3), strict=True))
            for at, each in zip(in_rows, found, strict=False):
                own = drawn.map(lambda draw, at=at: draw.density.family_parameters[at][0, 0])
                self.curves[at] = each.flatten(1, 2), own.repeat_interleave(each.shape[2], 0)[None]

    def table(self) -> Tensor:
        """(column, outcome, time, subject): the mean, any limits, and those of a measurement."""
        outcomes, family = self.mixed.outcomes, self.mixed.family
        center, spread = (x[:, None, None] for x in (outcomes.center, outcomes.spread))
        columns = [center + spread * self.mean]
        noise = family.independent_noise(self.likelihood.parameters.loadings)[:, None, None]
        for variance in (self.variance, self.variance + noise) if self.has_limits else ():
            columns += [
                columns[0] + sign * self.deviate * spread * variance.sqrt() for sign in (-1, 1)
            ]
        table = torch.stack(columns)
        for at in self.on_nodes:
            mean = family.each[at].mean
            table[:3, at] = self.summarise(at, lambda *given: mean(*given)[None])[:, 0]  # noqa: B023
            if self.has_limits:
                table[3:, at] = (
                    self._noisy_limits if at in self.noise else self._measurement_limits
                )(at)
            checked(table[:, at], describe(family.each[at]), "a forecast's mean or quantile")
        return table

    def summarise(self, outcome: int, summary: Summary) -> Tensor:
        """Its posterior mean and any limits: (column, kind, time, subject)."""
        risk, parts = self.posterior.risk, []
        curves = risk.nodes @ self.likelihood.density.curve(outcome, risk.effects).mT
        for basis in self.basis.split(TIMES_AT_ONCE, 2):
            values = summary(curves @ basis, self.likelihood.density.family_parameters[outcome])
            columns = [(risk.weights[:, None] @ values)[:, :, 0]]
            if self.has_limits:
                drawn = summary(self.curves[outcome][0] @ basis, self.curves[outcome][1])
                lower, upper = central_limits(drawn, -2, self.tail)
                # A very skewed quantity can have its mean outside its central 95%.
                columns += [lower.minimum(columns[0]), upper.maximum(columns[0])]
            parts.append(torch.stack(columns))
        return torch.cat(parts, 3).mT

    def _noisy_limits(self, outcome: int) -> Tensor:
        """(2, time, subject), over draws of the curve that each have their own noise."""
        (curves, own), noise = self.curves[outcome], self.noise[outcome]
        some = slice(None, None, (curves.shape[1] // NOISY_DRAWS) | 1)
        predictors, noise = (
            (x[:, some] @ self.basis).mT.flatten(0, 1)[..., None] for x in (curves, noise)
        )
        own = own[:, some] + pad(noise, (0, own.shape[2] - 1))
        weights = torch.ones_like(own[0, :, 0]).softmax(0)
        family, chances = (
            self.mixed.family.each[outcome],
            own.new_tensor([self.tail, 1 - self.tail]),
        )
        limits = torch.stack([family.quantile(x, predictors, weights, own) for x in chances])
        return limits.view(2, len(curves), -1).mT

    def _measurement_limits(self, outcome: int) -> Tensor:
        """(2, time, subject), with the drawn predictors cut down to a grid of their quantiles."""
        grid = torch.linspace(*NORMAL_GRID, dtype=self.basis.dtype, device=self.basis.device)
        chances, weights = torch.special.ndtr(grid), (-grid.square() / 2).softmax(0)
        parts = self.basis.split(TIMES_AT_ONCE, 2)
        predictors = torch.cat([_quantiles(self.curves[outcome][0] @ x, chances) for x in parts], 2)
        family = self.mixed.family.each[outcome]
        own = self.likelihood.density.family_parameters[outcome]
        tails = grid.new_tensor([self.tail, 1 - self.tail]).repeat_interleave(len(predictors))[
            :, None
        ]
        limits = family.quantile(tails, predictors.repeat(2, 1, 1), weights, own)
        return limits.unflatten(0, (2, -1)).mT


def _quantiles(draws: Tensor, chances: Tensor) -> Tensor:
    """Over the last axis but one."""
    at = (chances * draws.shape[-2]).long()
    return draws.mT.contiguous().sort().values[..., at].mT
