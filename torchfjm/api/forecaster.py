"""Forecasts, scores and residuals for subjects, as frames."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchfjm.api.curves import Curves
from torchfjm.api.query import ById, Query, make_query
from torchfjm.api.tables import Z_95
from torchfjm.api.uncertainty import draw_parameters
from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.errors import DataWarning, InputError
from torchfjm.nn import forecast
from torchfjm.nn.integrators import Quadrature
from torchfjm.nn.likelihood import Likelihood, Subjects
from torchfjm.nn.linear import LinearJointModel

Landmark = float | ById | None


class SubjectScores(NamedTuple):
    mean: pd.DataFrame
    """A row an id, and a column a score."""
    covariance: np.ndarray
    """(subject, score, score)"""


class Forecaster(Curves):
    """Forecasts from any joint model, such as one trained by gradient. A `Fit` is one.

    `history` is a frame or file of visits with the training columns, or a cohort. Only visits up
    to the `landmark` are used, and the subject is taken to be event-free at it. The landmark is one
    time, a Series by id, or by default each subject's last visit. `times` are on the model's clock,
    and `horizons` count from the landmark. `log_risk` is a network's term, by id.

    Intervals are at 95%. They carry the uncertainty of the scores, and a `Fit`'s also that of the
    parameters.
    """

    _plug_in = False

    def predict_survival(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        horizons: ArrayLike | None = None,
        intervals: bool = True,
        log_risk: ById | None = None,
    ) -> pd.DataFrame:
        """The chance of no event by each time. Rows: id, time, survival, lower, upper."""
        query = self._query(history, landmark, log_risk)
        grid = query.times(times, horizons)
        columns = self._chances(query, grid, intervals, lambda x: 1 - x.sum(1, keepdim=True))
        return query.frame(
            grid, {}, dict(zip(("survival", "lower", "upper"), columns, strict=False))
        )

    def predict_incidence(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        horizons: ArrayLike | None = None,
        intervals: bool = True,
        log_risk: ById | None = None,
    ) -> pd.DataFrame:
        """The chance of each cause by each time. Rows: id, cause, time, incidence, lower, upper."""
        query = self._query(history, landmark, log_risk)
        grid = query.times(times, horizons)
        columns = self._chances(query, grid, intervals, lambda x: x)
        named = dict(zip(("incidence", "lower", "upper"), columns, strict=False))
        return query.frame(grid, {"cause": self.schema.cause_names or ["event"]}, named)

    @torch.no_grad()
    def predict_outcomes(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        horizons: ArrayLike | None = None,
        intervals: bool = True,
        log_risk: ById | None = None,
    ) -> pd.DataFrame:
        """Each trajectory, on its transformed scale. Rows: id, outcome, time, mean, lower, upper.

        `new_lower` and `new_upper` also carry the noise of a new measurement.
        """
        query = self._query(history, landmark, log_risk)
        grid, mixed = self._within_domain(query.times(times, horizons)), self.model.mfmm
        likelihood, draws = self.model.likelihood(), self._draws() if intervals else []

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            subjects, basis = self._informative(subjects), mixed.basis(times).mT
            mean = forecast.trajectories(likelihood, subjects, basis)[0].sum(2)
            square = torch.zeros_like(mean)
            for draw in draws:
                parts, variance = forecast.trajectories(draw, subjects, basis)
                square += (variance + (parts.sum(2) - mean).square()) / len(draws)
            return torch.stack([mean, square])

        spread = mixed.outcomes.spread[:, None, None]
        mean, variance = self._over_chunks(query, grid, work)
        columns = {"mean": mixed.outcomes.center[:, None, None] + spread * mean}
        if intervals:
            for prefix, extra in (("", 0), ("new_", mixed.log_noise.exp()[:, None, None])):
                margin = Z_95 * spread * (variance + extra).sqrt()
                columns[f"{prefix}lower"] = columns["mean"] - margin
                columns[f"{prefix}upper"] = columns["mean"] + margin
        return query.frame(grid, {"outcome": self.schema.outcomes}, columns)

    @torch.no_grad()
    def scores(
        self, history: Any, landmark: Landmark = None, *, log_risk: ById | None = None
    ) -> SubjectScores:
        """The scores' posterior. For a cohort with no landmark, it is given all of its data."""
        query, likelihood = self._query(history, landmark, log_risk, True), self.model.likelihood()

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            mean, covariance = likelihood(
                self._informative(subjects), Quadrature()
            ).mean_and_covariance()
            return torch.cat([mean[None], covariance])

        moments = self._over_chunks(query, query.times([0], None), work)
        scores = self.model.mfmm.in_user_units(
            likelihood.parameters.loadings, moments[0], moments[1:]
        )
        mean = pd.DataFrame(
            scores.mean.cpu().numpy(), pd.Index(query.panel.ids, name="id"), self.score_names
        )
        return SubjectScores(mean, scores.covariance.cpu().numpy())

    @torch.no_grad()
    def decompose(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        log_risk: ById | None = None,
    ) -> pd.DataFrame:
        """Each trajectory in parts. Rows: id, outcome, time, mean, shared, specific, total.

        For a cohort with no landmark, it is given all of its data.
        """
        query, likelihood = self._query(history, landmark, log_risk, True), self.model.likelihood()
        mixed = self.model.mfmm
        times = self.grid() if times is None else times
        grid = self._within_domain(query.times(times, None))

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            parts, _ = forecast.trajectories(
                likelihood, self._informative(subjects), mixed.basis(times).mT
            )
            return torch.stack(
                [parts[:, :, at].sum(2) for at in likelihood.parameters.loadings.columns]
            )

        parts = self._over_chunks(query, grid, work) * mixed.outcomes.spread[:, None, None]
        parts[0] += mixed.outcomes.center[:, None, None]
        columns = dict(zip(("mean", "shared", "specific"), parts, strict=True))
        return query.frame(
            grid, {"outcome": self.schema.outcomes}, columns | {"total": parts.sum(0)}
        )

    @torch.no_grad()
    def residuals(self, cohort: Cohort, *, log_risk: ById | None = None) -> pd.DataFrame:
        """Rows: id, outcome, time, observed, fitted, residual, and that over the noise's size."""
        query, likelihood = self._whole(cohort, log_risk), self.model.likelihood()
        mixed, curves = self.model.mfmm, likelihood.parameters.loadings.curves()

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            posterior = likelihood(self._informative(subjects), Quadrature())
            columns = posterior.column_moments(*posterior.moments())[0][..., batch.subject]
            return ((curves.mT @ mixed.basis(batch.time).T) * columns).sum(1)

        fitted = mixed.outcomes.undo(self._over_chunks(query, query.times([0], None), work).T)
        visit, outcome = np.nonzero(~np.isnan(cohort.values))
        observed, fitted_values = (
            cohort.values[visit, outcome],
            fitted.cpu().numpy()[visit, outcome],
        )
        residual = observed - fitted_values
        return pd.DataFrame(
            {
                "id": cohort.ids[cohort.subject[visit]],
                "outcome": np.array(self.schema.outcomes, dtype=object)[outcome],
                "time": cohort.time[visit],
                "observed": observed,
                "fitted": fitted_values,
                "residual": residual,
                "standardised": residual / mixed.noise_variance.sqrt().cpu().numpy()[outcome],
            }
        )

    @torch.no_grad()
    def martingale_residuals(self, cohort: Cohort, *, log_risk: ById | None = None) -> pd.DataFrame:
        """Observed less expected events. Rows: id, cause, time, expected, residual."""
        query, likelihood = self._whole(cohort, log_risk), self.model.likelihood()

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            risk = likelihood(subjects, Quadrature()).risk
            expected = (risk.weights * risk.hazard).sum(1)
            if self._plug_in:
                expected = (risk.mean + likelihood.log_hazard[subjects.position]).exp()
            if len(subjects.entry_position):
                before = likelihood.log_hazard[subjects.entry_position]
                expected = (
                    -expected
                    * (before - likelihood.log_hazard[subjects.position]).expm1().nan_to_num()
                )
            return torch.stack([expected, subjects.event - expected])[:, :, None]

        times = cohort.duration[None]
        columns = dict(
            zip(("expected", "residual"), self._over_chunks(query, times, work), strict=True)
        )
        return query.frame(times, {"cause": self.schema.cause_names or ["event"]}, columns)

    @torch.no_grad()
    def _chances(
        self, query: Query, grid: np.ndarray, intervals: bool, convert: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The estimate and any limits (column, kind, time, subject), of converted incidences."""
        self._warn_past_last_event(query, grid)
        likelihood, draws = self.model.likelihood(), self._draws() if intervals else []

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            estimate = convert(
                forecast.expected_incidence(likelihood, subjects, batch, times, self._plug_in)
            )
            columns = [estimate]
            if draws:
                sample = convert(forecast.incidence_draws(draws, subjects, batch, times))
                ordered = sample.movedim(2, -1).contiguous().sort().values
                tail = round(0.025 * ordered.shape[-1])
                # A very skewed chance can have its mean outside its central 95%.
                columns += [
                    ordered[..., tail].minimum(estimate),
                    ordered[..., -1 - tail].maximum(estimate),
                ]
            return torch.stack(columns).transpose(1, 2).clamp(0, 1)

        return self._over_chunks(query, grid, work, 1 + 2048 // len(grid) if intervals else 4096)

    def _over_chunks(
        self,
        query: Query,
        grid: np.ndarray,
        work: Callable[[Subjects, Batch, Tensor], Tensor],
        most: int = 4096,
    ) -> Tensor:
        size = min(
            most, Quadrature().subjects_at_once(self.model.n_causes), 1 + 100_000 // len(grid)
        )
        if isinstance(self.model, LinearJointModel):
            size = min(size, 128)
        return torch.cat([work(*chunk) for chunk in query.chunks(self.model, grid, size)], -1)

    def _query(
        self, history: Any, landmark: Landmark, log_risk: ById | None, whole: bool = False
    ) -> Query:
        self._caution()
        query = make_query(self.model, self.schema, history, landmark, log_risk, whole)
        self._within_domain(query.panel.time, "visits")
        return query

    def _whole(self, cohort: Cohort, log_risk: ById | None) -> Query:
        if not isinstance(cohort, Cohort):
            raise InputError(
                "Residuals need a Cohort. Make one with Cohort.from_schema(fit.schema, frame)."
            )
        return self._query(cohort, None, log_risk, whole=True)

    def _informative(self, subjects: Subjects) -> Subjects:
        """A two-step fit predicts the scores from the outcomes alone."""
        if not self._plug_in:
            return subjects
        return subjects._replace(event=0 * subjects.event, position=0 * subjects.position)

    def _draws(self) -> list[Likelihood]:
        return [
            self.model.likelihood(x) for x in draw_parameters(self.model, self._covariance_root)
        ]

    def _warn_past_last_event(self, query: Query, grid: np.ndarray) -> None:
        last = np.full(self.schema.n_strata, -np.inf)
        for baseline in self.model.timeline.baselines:
            np.maximum.at(last, baseline.strata.cpu().numpy(), baseline.times.cpu().numpy())
        limit = last[
            np.zeros(grid.shape[1], int) if query.panel.stratum is None else query.panel.stratum
        ]
        if (late := grid.max(0) > limit).any():
            end = limit[late].min()
            place = (
                f"past the last training event, at {end:.4g}"
                if end > -np.inf
                else "in a stratum with no training event"
            )
            message = (
                f"Some times lie {place}. No hazard is known there, so the forecast stays flat "
                "and understates the risk."
            )
            warnings.warn(message, DataWarning, stacklevel=5)

    def _caution(self) -> None:
        """Warn of anything that makes every forecast doubtful."""
