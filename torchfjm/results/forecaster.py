"""Forecasts for subjects, as frames."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchfjm.data.covariates.added import plain_terms
from torchfjm.data.covariates.log_risk import ById
from torchfjm.data.formats.files import Data
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import recorded
from torchfjm.errors import InputError
from torchfjm.levels import at_level
from torchfjm.nn.families.discrete import Ordinal
from torchfjm.nn.forecasts.markers import MarkerForecast
from torchfjm.nn.joint import JointModel
from torchfjm.results.forecasting import Forecasting
from torchfjm.results.network import Network
from torchfjm.results.posteriors import Landmark
from torchfjm.results.query import Query
from torchfjm.specify.families import level_name
from torchfjm.times import after


class Forecaster(Forecasting):
    """Forecasts from any joint model, such as one that was trained by gradient. A `Fit` is one.

    A forecast uses a subject's visits up to a landmark time, and that they are still event-free
    then. With transitions or recurrences, those up to the landmark matter too. Give them in a
    cohort, or through `read_history`.

    Intervals carry the uncertainty of the subject's scores, and for a `Fit` also
    that of the parameters. Bands on the population's curves are pointwise, and are NaN where the
    model has no standard errors.

    Args:
        model: A trained `JointModel`.
        schema: The `schema` of the cohort that it was trained on.
        network: The network that was trained with it. Forecasts then need its `inputs`.
        covariates: Those that are the network's first outputs, as `GradientModule` had them.

    Examples:
        >>> forecaster = torchfjm.Forecaster(fit.model, cohort.schema)
        >>> forecaster.predict_survival(visits[visits.id == 2], 3, [6], intervals=False).round(2)
           id  time  survival
        0   2   6.0      0.93
    """

    def __init__(
        self,
        model: JointModel,
        schema: Schema,
        network: nn.Module | None = None,
        covariates: Sequence[str] = (),
    ) -> None:
        super().__init__(model, schema)
        plain_terms(schema, covariates)
        self._network = None if network is None else Network.of(network, covariates)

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
        inputs: Any = None,
        level: float = 0.95,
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
            intervals: Whether to add the limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.
            inputs: For a model with a network, its inputs by id, as `apply_network` takes them.
            level: The coverage of the limits.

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
        query = self._query(history, landmark, log_risk, inputs=inputs).assuming(
            future, self.schema
        )
        grid = query.times(times, horizons)
        columns = self._chances(
            query, grid, intervals, lambda x: 1 - self.model.events.ended(x), level=level
        )
        return at_level(
            query.frame(grid, {}, dict(zip(("survival", "lower", "upper"), columns, strict=False))),
            level,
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
        inputs: Any = None,
        level: float = 0.95,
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
            intervals: Whether to add the limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.
            inputs: For a model with a network, its inputs by id, as `apply_network` takes them.
            level: The coverage of the limits.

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
        query = self._query(history, landmark, log_risk, inputs=inputs).assuming(
            future, self.schema
        )
        grid = query.times(times, horizons)
        columns = self._chances(query, grid, intervals, lambda x: x[:, :n_causes], level=level)
        named = dict(zip(("incidence", "lower", "upper"), columns, strict=False))
        return at_level(
            query.frame(grid, {"cause": self.schema.event_names[:n_causes]}, named), level
        )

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
        inputs: Any = None,
        level: float = 0.95,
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
            intervals: Whether to add the limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.
            inputs: For a model with a network, its inputs by id, as `apply_network` takes them.
            level: The coverage of the limits.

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
            history = self._with_episodes(history, transitions=transitions)
        query = self._query(history, landmark, log_risk, inputs=inputs).assuming(
            future, self.schema
        )
        grid = _from_landmark(query, query.times(times, horizons))
        n_states = len(self.schema.state_names)
        columns = self._chances(query, grid, intervals, lambda x: x[:, :n_states], level=level)
        named = dict(zip(("probability", "lower", "upper"), columns, strict=False))
        return at_level(query.frame(grid, {"state": self.schema.state_names}, named), level)

    def predict_illness(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        horizons: ArrayLike | None = None,
        intervals: bool = True,
        log_risk: ById | None = None,
        future: Any = None,
        inputs: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Forecast the risk of ever falling ill, and the time that is lived free of the illness.

        It is for an illness-death model. The subject is alive at the landmark, but may have fallen
        ill since their last clear visit, and the risk includes that.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time to forecast from, or a Series of times by id. Later visits are not
                used. By default it is each one's last visit.
            times: The times to forecast for, on the model's clock. With neither these nor
                `horizons`, it is the end of the training follow-up, which on an age clock gives
                the lifetime risk.
            horizons: The times to forecast for, counted from the landmark.
            intervals: Whether to add the limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.
            inputs: For a model with a network, its inputs by id, as `apply_network` takes them.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each `id` and `time`. It has the `risk` of having fallen ill by
            then, whether or not still alive, and `time_well`, the expected time alive and well from
            the landmark until then. With intervals, each has limits, such as `risk_lower`.

        Examples:
            >>> scores = torchfjm.simulate.ageing(150)
            >>> keys = dict(id="id", time="age", outcomes=["cognition"], diagnosis="dementia")
            >>> keys |= dict(entry="entry_age", duration="last_age", event="died")
            >>> sample = torchfjm.Cohort.from_frame(scores, **keys)
            >>> options = dict(kind="linear", association="none", baseline="weibull")
            >>> model = torchfjm.fit(sample, **options)
            >>> model.predict_illness(scores[scores.id == 1], times=[95], intervals=False).round(1)
               id  time  risk  time_well
            0   1  95.0   0.3        7.0
        """
        if not self.schema.has_illness:
            raise InputError("predict_illness needs an illness and a death. Fit with data.illness.")
        query = self._query(history, landmark, log_risk, inputs=inputs).assuming(
            future, self.schema
        )
        if times is None and horizons is None:
            times = [self.model.known_until().max().item()]
        grid = _from_landmark(query, query.times(times, horizons))
        columns = self._chances(query, grid, intervals, lambda x: x[:, 3:], math.inf, level)
        return at_level(
            query.frame(grid, {}, _with_suffixes(("risk", "time_well"), columns)), level
        )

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
        inputs: Any = None,
        level: float = 0.95,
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
            intervals: Whether to add the limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            future: A frame or file with the id, the time and later values of the covariates that
                change. By default they keep their values at the landmark.
            inputs: For a model with a network, its inputs by id, as `apply_network` takes them.
            level: The coverage of the limits.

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
            history = self._with_episodes(history, recurrences=recurrences)
        query = self._query(history, landmark, log_risk, inputs=inputs).assuming(
            future, self.schema
        )
        grid = query.times(times, horizons)
        columns = self._chances(
            query, grid, intervals, lambda x: x[:, [-1, -2]], most=math.inf, level=level
        )
        named = _with_suffixes(("expected", "probability"), columns)
        return at_level(query.frame(grid, {}, named), level)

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
        future: Any = None,
        inputs: Any = None,
        level: float = 0.95,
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
            intervals: Whether to add the limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            original_units: Whether to undo the outcomes' transforms. A mean of logs then becomes a
                geometric mean, so the column `mean` is called `estimate`.
            future: For formulas that read covariates which change, a frame or file with the id, the
                time and their later values. By default they keep their values at the landmark.
            inputs: For a model with a network, its inputs by id, as `apply_network` takes them.
            level: The coverage of the limits.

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
        query = self._query(history, landmark, log_risk, inputs=inputs).assuming(
            future, self.schema
        )
        grid = self._within_domain(query.times(times, horizons))
        columns = self._markers(
            query, grid, self._draws(level=level) if intervals else None, MarkerForecast.table
        )
        names = ("mean", "lower", "upper", "new_lower", "new_upper")
        named = dict(zip(names, columns, strict=False))
        table = at_level(query.frame(grid, {"outcome": self.schema.outcomes}, named), level)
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
        inputs: Any = None,
        level: float = 0.95,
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
            intervals: Whether to add the limits, which take most of the time.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.
            inputs: For a model with a network, its inputs by id, as `apply_network` takes them.
            level: The coverage of the limits.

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
        query = self._query(history, landmark, log_risk, inputs=inputs)
        grid = self._within_domain(query.times(times, horizons))

        def chances(found: MarkerForecast) -> Tensor:
            return torch.cat([found.summarise(at, x.probabilities) for at, x in chosen.items()], 1)

        columns = self._markers(
            query, grid, self._draws(level=level) if intervals else None, chances
        )
        levels = [
            (self.schema.outcomes[at], y) for at in chosen for y in chosen[at].levels.tolist()
        ]
        labels = {
            "outcome": [name for name, _ in levels],
            "level": [level_name(self.schema, *each) for each in levels],
        }
        named = dict(zip(("probability", "lower", "upper"), columns, strict=False))
        return at_level(query.frame(grid, labels, named), level)


def _from_landmark(query: Query, grid: np.ndarray) -> np.ndarray:
    if after(query.landmark, grid, query.panel.tolerance).any():
        raise InputError(
            "A time lies before the landmark, when the state is a matter of record. Give later "
            "times, or horizons."
        )
    return grid


def _with_suffixes(names: Sequence[str], columns: Tensor) -> dict[str, Tensor]:
    """Each kind of `columns` (column, kind, time, subject) by its name, and then its limits."""
    return {
        name + suffix: column[at, None]
        for at, name in enumerate(names)
        for suffix, column in zip(("", "_lower", "_upper"), columns, strict=False)
    }


def _undo_transforms(table: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    numbers = list(table.columns[3:])
    for name, transform in schema.transforms.items():
        rows = (table.outcome == name).to_numpy()
        values = recorded(table.loc[rows, numbers].to_numpy(), name, schema)
        order = [0, 2, 1, 4, 3] if transform == "negate" else range(5)
        table.loc[rows, numbers] = values[:, list(order)[: len(numbers)]]
    return table.rename(columns={"mean": "estimate"})


def event_forecasts(model: Forecaster) -> list[str]:
    """Each `x` for which `predict_x` forecasts an event of this model, the most telling first."""
    schema, events = model.schema, model.model.events
    applies = {
        "states": bool(schema.state_names),
        "recurrences": schema.recurrent,
        "illness": schema.has_illness,
        "survival": events.can_end,
        "incidence": events.n_terminal > 1,
    }
    return [kind for kind in applies if applies[kind]]
