"""How a forecast is computed, chunk by chunk, and when it is warned about."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.covariates.log_risk import ById
from torchfjm.data.panel import Panel
from torchfjm.errors import InputError, UnknownHazardWarning
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.nn.baselines.breslow import Breslow
from torchfjm.nn.forecasts.draws import Draws
from torchfjm.nn.forecasts.intervals import chance_limits
from torchfjm.nn.forecasts.markers import MarkerForecast
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.parallel import sharing_cores
from torchfjm.results.posteriors import Posteriors
from torchfjm.results.query import Query
from torchfjm.results.uncertainty import draw_vectors
from torchfjm.times import after

LEAST_WITH_LIMITS = 150
"""Subjects whose limits are worth a thread."""
LEAST_SAMPLED, MOST_SAMPLED = 16, 128
"""The same for a `ImportanceProposal`, and the most whose points are held in memory together."""


class Forecasting(Posteriors):
    """The work behind a `Forecaster`'s methods, which gives tensors and arrays."""

    def _forecast_all(
        self, subjects: Panel, landmark: float, horizons: np.ndarray, log_risk: ById | None
    ) -> np.ndarray:
        """All that the model of the events forecasts: (subject, kind, horizon)."""
        query = self._query(subjects, landmark, log_risk)
        most = math.inf if self.schema.recurrent else 1.0
        found = self._chances(query, query.times(None, horizons), False, lambda x: x, most)
        return found[0, : len(self.schema.state_names) or None].movedim(-1, 0).cpu().numpy()

    @torch.no_grad()
    def _forecast_measurements(
        self, subjects: Panel, landmark: float, times: np.ndarray, log_risk: ById | None
    ) -> np.ndarray:
        """`predict_outcomes` at `times` (time, subject): (column, outcome, time, subject).

        Its limits take a tenth of the usual draws, which is enough to measure their coverage.
        """
        query = self._query(subjects, landmark, log_risk)
        return self._markers(query, times, self._draws(10), MarkerForecast.table).cpu().numpy()

    def _responses(self, subjects: Panel) -> np.ndarray:
        """Their values (visit, outcome), on the scale of the forecasts."""
        values = self._tensor(subjects.values)
        for at in self.model.mfmm.family.discrete:
            family, column = self.model.mfmm.family.each[at], values[:, at]
            response = family.response(family.encode(column.nan_to_num()))
            column.copy_(response.masked_fill(column.isnan(), torch.nan))
        return values.cpu().numpy()

    def _markers(
        self,
        query: Query,
        grid: np.ndarray,
        draws: Draws | None,
        read: Callable[[MarkerForecast], Tensor],
    ) -> Tensor:
        likelihood = self._likelihood()

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            return read(MarkerForecast(likelihood, draws, subjects, times))

        # Serial noise pairs each of a subject's visits with each time.
        pairs = np.bincount(query.panel.subject).max(initial=1) * len(grid)
        most = 1 + 2**21 // int(pairs) if self.model.mfmm.family.serial else 4096
        return self._over_chunks(query, grid, work, *_chunk_sizes(most, draws))

    @torch.no_grad()
    def _chances(
        self,
        query: Query,
        grid: np.ndarray,
        intervals: bool,
        convert: Callable[[Tensor], Tensor],
        most: float = 1.0,
        level: float = 0.95,
    ) -> Tensor:
        """The estimate and any limits (column, kind, time, subject), of converted incidences."""
        self._require_state(query)
        self._warn_past_last_event(query, grid)
        self._warn_before_first_entry(query)
        if self.model.association.reads_curves:
            self._within_domain(grid)
        likelihood, draws = self._likelihood(), self._draws(level=level) if intervals else None

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            estimate = convert(likelihood.incidence(subjects, batch, times))
            columns = [estimate]
            if draws:
                lower, upper = chance_limits(likelihood, draws, subjects, batch, times, convert)
                # A very skewed chance can have its mean outside its central 95%.
                columns += [lower.minimum(estimate), upper.maximum(estimate)]
            found = torch.stack(columns).transpose(1, 2).clamp(0, most)
            return found.masked_fill(found < 1e-60, 0)  # what the floor under the rates leaves

        size = 1 + 2048 // len(grid) if intervals else 4096
        return self._over_chunks(query, grid, work, *_chunk_sizes(size, draws))

    def _draws(self, step: int = 1, level: float = 0.95) -> Draws:
        centre = balanced(self.model)
        with sharing_cores():
            draws = Draws(
                self._likelihood, centre, draw_vectors(centre, self._covariance)[::step], level
            )
            _ = draws.together  # made once, before the threads need it
        return draws

    def _require_state(self, query: Query) -> None:
        steps, n_states = query.panel.steps, len(self.schema.state_names)
        if n_states and steps and (unknown := steps.final_state() >= n_states).any():
            raise InputError(
                f"The state of subject {query.panel.ids[unknown][0]} at the landmark is not known, "
                "since their first row of transitions starts later. Choose a later landmark."
            )

    def _warn_before_first_entry(self, query: Query) -> None:
        start = self.model.head.baseline.known_since()
        if self.schema.entry and after(start, query.landmark, query.panel.tolerance).any():
            message = (
                f"A landmark lies before anybody entered the training cohort, at {start:.4g}. No "
                "hazard is known until then, so the forecast understates the risk."
            )
            warnings.warn(message, UnknownHazardWarning, stacklevel=5)

    def _warn_past_last_event(self, query: Query, grid: np.ndarray) -> None:
        last = self.model.known_until().double().cpu().numpy()
        limit = last[
            np.zeros(grid.shape[1], int) if query.panel.stratum is None else query.panel.stratum
        ]
        self._warn_past(limit, grid.max(0), query.panel.tolerance)

    def _warn_past(self, limit: np.ndarray, ends: np.ndarray, within: float) -> None:
        if (late := after(ends, limit, within)).any():
            end = limit[late].min()
            baseline = self.model.head.baseline
            what = "the training follow-up" if baseline.is_smooth else "the last training event"
            message = f"Some times lie past {what}, at {end:.4g}. {baseline.beyond}"
            if end == -np.inf:
                message = f"Some times lie in a stratum with no training event. {Breslow.beyond}"
            warnings.warn(message, UnknownHazardWarning, stacklevel=6)


def _chunk_sizes(most: int, draws: Draws | None) -> tuple[int, int]:
    """The most subjects in a chunk, and the fewest that are worth a thread."""
    if draws is None:
        return most, most
    return (most, LEAST_WITH_LIMITS) if draws.together else (min(most, MOST_SAMPLED), LEAST_SAMPLED)
