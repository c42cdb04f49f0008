"""Forecasts for subjects, as frames."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.formats.files import Data
from torchfjm.data.outside import ById
from torchfjm.data.panel import Panel
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import FUNCTIONS
from torchfjm.errors import InputError, UnknownHazardWarning
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.nn.families.discrete import Ordinal
from torchfjm.nn.hazard.breslow import Breslow
from torchfjm.nn.likelihoods.base import Subjects
from torchfjm.nn.likelihoods.draws import Draws
from torchfjm.nn.markers import MarkerForecast
from torchfjm.parallel import sharing_cores
from torchfjm.results.posteriors import Landmark, Posteriors
from torchfjm.results.query import Query
from torchfjm.results.uncertainty import draw_vectors
from torchfjm.specify.families import level_name
from torchfjm.times import after

LEAST_WITH_LIMITS = 150
"""Subjects whose limits are worth a thread."""


class Forecaster(Posteriors):
    """Forecasts from any joint model, such as one that was trained by gradient. A `Fit` is one.

    A forecast uses a subject's visits up to a landmark time, and that they are still event-free
    then. With transitions or recurrences, those up to the landmark matter too. Give them in a
    cohort, or through `read_history`.

    Intervals are at 95%. They carry the uncertainty of the subject's scores, and for a `Fit` also
    that of the parameters. Bands on the population's curves are pointwise, and are NaN where the
    model has no standard errors.

    Args:
        model: A trained `JointModel`.
        schema: The `schema` of the cohort that it was trained on.

    Examples:
        >>> forecaster = torchfjm.Forecaster(fit.model, cohort.schema)
        >>> forecaster.predict_survival(visits[visits.id == 2], 3, [6], intervals=False).round(2)
           id  time  survival
        0   2   6.0      0.93
    """

    def predict_survival(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        horizons: ArrayLike | None = None,
        intervals: bool = True,
        log_risk: ById | None = None,
        future: Any = None,
    ) -> pd.DataFrame:
        """Forecast each subject's chance of having had no event by each time.

        With recurrences that means no terminal event, and with transitions no absorbing state.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time to forecast from, or a Series of times by id. Later visits are not
                used, and the subject is taken to be still followed then. By default it is each
                one's last visit.
            times: The times to forecast for, on the model's clock. Give these or `horizons`.
            horizons: The times to forecast for, counted from the landmark.
            intervals: Whether to add the 95% limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.

        Returns:
            A frame with a row for each `id` and `time`. It has the chance `survival` and, with
            intervals, its `lower` and `upper` limits.

        Examples:
            >>> fit.predict_survival(visits[visits.id == 2], landmark=3, times=[4, 6]).round(2)
               id  time  survival  lower  upper
            0   2   4.0      0.98   0.91    1.0
            1   2   6.0      0.93   0.61    1.0
        """
        self._require(self.model.events.can_end, "predict_survival")
        query = self._query(history, landmark, log_risk).assuming(future)
        grid = query.times(times, horizons)
        columns = self._chances(query, grid, intervals, lambda x: 1 - self.model.events.ended(x))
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
        future: Any = None,
    ) -> pd.DataFrame:
        """Forecast each subject's cumulative incidence of each cause, from the landmark on.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time to forecast from, or a Series of times by id. Later visits are not
                used, and the subject is taken to be still followed then. By default it is each
                one's last visit.
            times: The times to forecast for, on the model's clock. Give these or `horizons`.
            horizons: The times to forecast for, counted from the landmark.
            intervals: Whether to add the 95% limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.

        Returns:
            A frame with a row for each `id`, `cause` and `time`. It has the chance `incidence` of
            that event by then and, with intervals, its `lower` and `upper` limits.

        Examples:
            >>> history = visits[visits.id == 2]
            >>> fit.predict_incidence(history, 3, horizons=[3], intervals=False).round(2)
               id  cause  time  incidence
            0   2  event   6.0       0.07
        """
        n_causes = self.model.events.n_terminal
        self._require(self.model.events.can_end and n_causes > 0, "predict_incidence")
        query = self._query(history, landmark, log_risk).assuming(future)
        grid = query.times(times, horizons)
        columns = self._chances(query, grid, intervals, lambda x: x[:, :n_causes])
        named = dict(zip(("incidence", "lower", "upper"), columns, strict=False))
        return query.frame(grid, {"cause": self.schema.event_names[:n_causes]}, named)

    def predict_states(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        horizons: ArrayLike | None = None,
        transitions: Data | None = None,
        intervals: bool = True,
        log_risk: ById | None = None,
        future: Any = None,
    ) -> pd.DataFrame:
        """Forecast the chance of being in each state, given the state at the landmark.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time to forecast from, or a Series of times by id. Later visits are not
                used, and the subject is taken to be still followed then. By default it is each
                one's last visit.
            times: The times to forecast for, on the model's clock. Give these or `horizons`.
            horizons: The times to forecast for, counted from the landmark.
            transitions: The subjects' table of transitions so far, if `history` is only their
                visits.
            intervals: Whether to add the 95% limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.

        Returns:
            A frame with a row for each `id`, `state` and `time`. It has the `probability` and, with
            intervals, its `lower` and `upper` limits.

        Examples:
            >>> simulated = torchfjm.simulate.extended("illness_death", 60).cohort()
            >>> model = torchfjm.fit(simulated, kind="linear", baseline="weibull")
            >>> model.predict_states(simulated.subset([0]), 1, [4], intervals=False).round(2)
               id state  time  probability
            0   1  well   4.0         0.84
            1   1   ill   4.0         0.11
            2   1  dead   4.0         0.05
        """
        self._require(bool(self.schema.state_names), "predict_states")
        if transitions is not None:
            history = self.read_history(history, transitions=transitions)
        query = self._query(history, landmark, log_risk).assuming(future)
        grid = query.times(times, horizons)
        if after(query.landmark, grid, query.panel.tolerance).any():
            raise InputError(
                "A time lies before the landmark, when the state is a matter of record. Give later "
                "times, or horizons."
            )
        columns = self._chances(query, grid, intervals, lambda x: x)
        named = dict(zip(("probability", "lower", "upper"), columns, strict=False))
        return query.frame(grid, {"state": self.schema.state_names}, named)

    def predict_recurrences(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        horizons: ArrayLike | None = None,
        recurrences: Data | None = None,
        intervals: bool = True,
        log_risk: ById | None = None,
        future: Any = None,
    ) -> pd.DataFrame:
        """Forecast the number of recurrences from the landmark to each time, and the chance of any.

        The subject is taken to be at risk from the landmark until any terminal event.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time to forecast from, or a Series of times by id. Later visits are not
                used, and the subject is taken to be still followed then. By default it is each
                one's last visit.
            times: The times to forecast for, on the model's clock. Give these or `horizons`.
            horizons: The times to forecast for, counted from the landmark.
            recurrences: The subjects' periods at risk so far, if `history` is only their visits.
            intervals: Whether to add the 95% limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.

        Returns:
            A frame with a row for each `id` and `time`. It has the `expected` number and the
            `probability` of at least one. With intervals, each has limits, such as `expected_lower`
            and `probability_upper`.

        Examples:
            >>> simulated = torchfjm.simulate.extended("recurrences", 60).cohort()
            >>> model = torchfjm.fit(simulated, kind="linear", baseline="weibull")
            >>> model.predict_recurrences(simulated.subset([0]), 1, [4], intervals=False).round(1)
               id  time  expected  probability
            0   1   4.0       0.6          0.4
        """
        self._require(self.schema.recurrent, "predict_recurrences")
        if recurrences is not None:
            history = self.read_history(history, recurrences=recurrences)
        query = self._query(history, landmark, log_risk).assuming(future)
        grid = query.times(times, horizons)
        columns = self._chances(query, grid, intervals, lambda x: x[:, [-1, -2]], most=math.inf)
        named = {
            name + suffix: column[at, None]
            for at, name in enumerate(("expected", "probability"))
            for suffix, column in zip(("", "_lower", "_upper"), columns, strict=False)
        }
        return query.frame(grid, {}, named)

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
        original_units: bool = False,
    ) -> pd.DataFrame:
        """Forecast each subject's markers.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time to forecast from, or a Series of times by id. Later visits are not
                used, and the subject is taken to be still followed then. By default it is each
                one's last visit.
            times: The times to forecast for, on the model's clock. Give these or `horizons`.
            horizons: The times to forecast for, counted from the landmark.
            intervals: Whether to add the 95% limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            original_units: Whether to undo the outcomes' transforms. A mean of logs then becomes a
                geometric mean, so the column `mean` is called `estimate`.

        Returns:
            A frame with a row for each `id`, `outcome` and `time`. `mean` is the expected
            measurement: a probability for a binary outcome, and an expected level or count for an
            ordinal or counted one. With intervals, `lower` and `upper` are its limits, and
            `new_lower` and `new_upper` are those of a new measurement.

        Examples:
            >>> history = visits[visits.id == 2]
            >>> fit.predict_outcomes(history, 3, [4], intervals=False, original_units=True).round(1)
               id  outcome  time  estimate
            0   2     bili   4.0       2.5
            1   2  albumin   4.0       3.4
        """
        query = self._query(history, landmark, log_risk)
        grid = self._within_domain(query.times(times, horizons))
        columns = self._markers(
            query, grid, self._draws() if intervals else None, MarkerForecast.table
        )
        names = ("mean", "lower", "upper", "new_lower", "new_upper")
        named = dict(zip(names, columns, strict=False))
        table = query.frame(grid, {"outcome": self.schema.outcomes}, named)
        return _undo_transforms(table, self.schema) if original_units else table

    @torch.no_grad()
    def predict_levels(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        horizons: ArrayLike | None = None,
        intervals: bool = True,
        log_risk: ById | None = None,
    ) -> pd.DataFrame:
        """Forecast the chance of each level of each binary or ordinal marker.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time to forecast from, or a Series of times by id. Later visits are not
                used, and the subject is taken to be still followed then. By default it is each
                one's last visit.
            times: The times to forecast for, on the model's clock. Give these or `horizons`.
            horizons: The times to forecast for, counted from the landmark.
            intervals: Whether to add the 95% limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.

        Returns:
            A frame with a row for each `id`, `outcome`, `level` and `time`. It has the
            `probability` and, with intervals, its `lower` and `upper` limits.

        Examples:
            >>> early = visits[visits.id <= 60]
            >>> liver = torchfjm.Cohort.from_frame(early, id="id", time="year", outcomes=["hepato"])
            >>> model = torchfjm.fit(liver, kind="linear", families={"hepato": "bernoulli"})
            >>> model.predict_levels(early[early.id == 2], 3, [4], intervals=False).round(1)
               id outcome level  time  probability
            0   2  hepato     0   4.0          0.1
            1   2  hepato     1   4.0          0.9
        """
        chosen = {
            at: x for at, x in enumerate(self.model.mfmm.family.each) if isinstance(x, Ordinal)
        }
        if not chosen:
            raise InputError("No outcome is bernoulli or ordinal. Use predict_outcomes.")
        query = self._query(history, landmark, log_risk)
        grid = self._within_domain(query.times(times, horizons))

        def chances(found: MarkerForecast) -> Tensor:
            return torch.cat([found.summarise(at, x.probabilities) for at, x in chosen.items()], 1)

        columns = self._markers(query, grid, self._draws() if intervals else None, chances)
        levels = [
            (self.schema.outcomes[at], y) for at in chosen for y in chosen[at].levels.tolist()
        ]
        labels = {
            "outcome": [name for name, _ in levels],
            "level": [level_name(self.schema, *level) for level in levels],
        }
        named = dict(zip(("probability", "lower", "upper"), columns, strict=False))
        return query.frame(grid, labels, named)

    def _forecast_all(
        self, subjects: Panel, landmark: float, horizons: np.ndarray, log_risk: ById | None
    ) -> np.ndarray:
        """All that the model of the events forecasts: (subject, kind, horizon)."""
        query = self._query(subjects, landmark, log_risk)
        most = math.inf if self.schema.recurrent else 1.0
        found = self._chances(query, query.times(None, horizons), False, lambda x: x, most)
        return found[0].movedim(-1, 0).cpu().numpy()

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
        return self._over_chunks(query, grid, work, most, LEAST_WITH_LIMITS if draws else most)

    @torch.no_grad()
    def _chances(
        self,
        query: Query,
        grid: np.ndarray,
        intervals: bool,
        convert: Callable[[Tensor], Tensor],
        most: float = 1.0,
    ) -> Tensor:
        """The estimate and any limits (column, kind, time, subject), of converted incidences."""
        self._require_state(query)
        self._warn_past_last_event(query, grid)
        self._warn_before_first_entry(query)
        if self.model.association.reads_curves:
            self._within_domain(grid)
        likelihood, draws = self._likelihood(), self._draws() if intervals else None

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            estimate = convert(likelihood.incidence(subjects, batch, times))
            columns = [estimate]
            if draws:
                sample = convert(
                    draws.together.incidence_limits(subjects, batch, times)
                    if draws.together
                    else likelihood.incidence_draws(draws.each, subjects, batch, times)
                )
                ordered = sample.movedim(2, -1).contiguous().sort().values
                tail = round(0.025 * ordered.shape[-1])
                # A very skewed chance can have its mean outside its central 95%.
                columns += [
                    ordered[..., tail].minimum(estimate),
                    ordered[..., -1 - tail].maximum(estimate),
                ]
            found = torch.stack(columns).transpose(1, 2).clamp(0, most)
            return found.masked_fill(found < 1e-60, 0)  # what the floor under the rates leaves

        most = 1 + 2048 // len(grid) if intervals else 4096
        return self._over_chunks(query, grid, work, most, LEAST_WITH_LIMITS if draws else most)

    def _draws(self, step: int = 1) -> Draws:
        centre = balanced(self.model)
        with sharing_cores():
            draws = Draws(self._likelihood, centre, draw_vectors(centre, self._covariance)[::step])
            _ = draws.together or draws.each  # made once, before the threads need them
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


def _undo_transforms(table: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    numbers = list(table.columns[3:])
    for name, transform in schema.transforms.items():
        rows = (table.outcome == name).to_numpy()
        values = FUNCTIONS[transform].undo(table.loc[rows, numbers].to_numpy())
        order = [0, 2, 1, 4, 3] if transform == "negate" else range(5)
        table.loc[rows, numbers] = values[:, list(order)[: len(numbers)]]
    return table.rename(columns={"mean": "estimate"})
