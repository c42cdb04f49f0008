"""The model for subjects who are known by their covariates alone, on a grid of cells in time.

Within a cell each hazard is its baseline times the relative risk at the cell's middle. Marginal
curves average over the random effects, and a simulation draws them.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.nn.baselines.baseline import Baseline
from torchfjm.nn.episodes import CovariatePaths, Episodes
from torchfjm.nn.likelihood.density import Density
from torchfjm.nn.likelihood.layout import read_by_hazards, rows_at
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.parameters import Parameters

NODES_IN_A_CELL = 4
MOST_LOG_RISK = 200.0


class Population:
    """Their markers have the covariates of `of_markers`, which by default are their own."""

    def __init__(
        self, model: ModelParts, batch: Batch, edges: Tensor | None, of_markers: Batch | None = None
    ) -> None:
        like, mixed, of_markers = model.last_time, model.mfmm, of_markers or batch
        self.model, self.paths = model, CovariatePaths.of(of_markers, like)
        known = mixed.mean_covariates(of_markers.covariates[:, list(mixed.mean_terms)])
        self.fixed = pad(known, (1, 0), value=1.0)
        self.odds = mixed.classes and mixed.classes.design(model.covariates(batch.covariates))
        self.centre = mixed.centres.index(batch.covariates) if mixed.centres else None
        self.stratum = 0 * batch.event.long() if batch.stratum is None else batch.stratum.long()
        self.offset = like.new_zeros(model.n_causes, batch.n_subjects)
        self.offset += 0 if batch.log_risk is None else batch.log_risk.T
        if edges is not None:
            self.rows = rows_at(model, batch, (edges[:-1] + edges[1:]) / 2)
            if of_markers is not batch and model.has_formulas:
                paths = CovariatePaths.of(batch, like)._replace(of_markers=self.paths.values)
                self.rows = self.rows._replace(**read_by_hazards(model, paths, self.rows.time))

    @staticmethod
    def n_axes(model: ModelParts) -> int:
        """The random effects: any centre's, the scores, and any frailty."""
        n_fixed = 1 + len(model.mfmm.mean_terms)
        return model.mfmm.loadings().n_columns + model.n_frailties - n_fixed

    def effects(self, parameters: Parameters, points: Tensor) -> Tensor:
        """v (subject, node, effect), from standard normal `points` (subject, node, axis).

        A centre that the model was fitted to keeps its estimated effects. With classes, all the
        points come once for each.
        """
        if classes := self.model.mfmm.classes:
            contrasts = classes.contrasts.repeat_interleave(points.shape[1], 0).expand(
                len(points), -1, -1
            )
            points = torch.cat(
                [contrasts, points[..., classes.n_contrasts :].repeat(1, classes.count, 1)], 2
            )
        if (centres := self.model.mfmm.centres) and self.centre is not None:
            mean, deviation = centres.moments(parameters["centres"], self.centre).mT[:, :, None]
            of_centre, others = points.tensor_split([len(centres.names)], 2)
            points = torch.cat([mean + deviation * of_centre, others], 2)
        return torch.cat([self.fixed[:, None].expand(-1, points.shape[1], -1), points], 2)

    def log_weights(self, density: Density, effects: Tensor) -> Tensor:
        """Of those nodes, up to a constant for each subject: (subject, node)."""
        if self.odds is None:
            return torch.zeros_like(effects[..., 0])
        odds = self.odds @ density.direct["membership"]
        return odds.repeat_interleave(effects.shape[1] // odds.shape[1], 1)

    def risks(self, density: Density, effects: Tensor) -> Tensor:
        """Each hazard over its baseline: (subject, node, cause, cell)."""
        identity = effects.new_ones(effects.shape[2]).diag().expand(len(effects), -1, -1)
        found = density.log_hazards(self.rows, self.offset, identity, effects, False)
        return found.clamp_(-MOST_LOG_RISK, MOST_LOG_RISK).exp_()

    def basis(self, times: Tensor) -> Tensor:
        """(time) -> (subject, time, basis)"""
        paths = self.paths._replace(is_prompt=True) if self.model.has_formulas else None
        return self.model.mfmm._given(paths).basis(times.expand(len(self.fixed), -1))


class BaselineMass:
    """A baseline's integral over each cell between `edges`, at any of its parameters."""

    def __init__(self, model: ModelParts, cause: int, edges: Tensor) -> None:
        baseline: Baseline = model.baselines[cause]
        strata = torch.arange(len(baseline.sizes), device=edges.device)
        first = model.first_entries.clamp(min=baseline.known_since())[:, None]
        edges = edges.maximum(first.clamp(max=0) if cause in model.events.gap_causes else first)
        start, stop, unread = edges[:, :-1].contiguous(), edges[:, 1:].contiguous(), edges[:, :0]
        cells = Episodes(
            start, stop, unread, strata, unread, unread, CovariatePaths(unread, unread)
        )
        nodes = baseline.forecast_rule([baseline], NODES_IN_A_CELL)(cells)
        self.design, self.cell = baseline.design(nodes.time, strata), nodes.episode
        self.weight, self.zeros = nodes.weight * self.design.has_hazard, torch.zeros_like(start)

    def __call__(self, coefficients: Tensor) -> Tensor:
        """(stratum, cell)"""
        masses = self.weight * self.design.log_hazard(coefficients).exp()
        return self.zeros.scatter_add(1, self.cell, masses.where(self.weight > 0, 0))


class GapMasses:
    """Every baseline's integral over each cell, on a clock that starts in the middle of each."""

    def __init__(self, model: ModelParts, edges: Tensor) -> None:
        gaps = (edges - (edges[:-1, None] + edges[1:, None]) / 2).clamp(min=0)
        distinct, self.places = gaps.unique(return_inverse=True)
        self.each = [BaselineMass(model, at, distinct) for at in range(model.n_causes)]

    def __call__(self, density: Density) -> Tensor:
        """(stratum, cause, cell of entry, cell)"""
        masses = torch.stack(
            [x(density.direct[f"baseline {at}"]) for at, x in enumerate(self.each)], 1
        )
        return pad(masses.cumsum(2), (1, 0))[..., self.places].diff()


def hazards_origin(model: ModelParts) -> float:
    """A time before which the model has no hazard on the visits' clock."""
    baseline, jumps = model.head.baseline, model.timeline.times()
    if 0 in model.events.gap_causes or not model.events.happens:
        return min(0.0, model.mfmm.basis.domain[0].item())
    if math.isfinite(since := baseline.known_since()):
        return since
    return (jumps.min() - 1e-6 * (jumps.max() - jumps.min()).clamp(min=1e-6)).item()
