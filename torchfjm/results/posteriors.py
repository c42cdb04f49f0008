"""What a model says of subjects' past: their scores, trajectories and residuals."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.data.covariates.added import without_covariates
from torchfjm.data.covariates.log_risk import ById
from torchfjm.data.formats.files import Data
from torchfjm.data.history import History, read_history
from torchfjm.data.panel import Panel
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError
from torchfjm.memory import FOR_FORECASTS, explaining_memory
from torchfjm.nn.forecasts import curves as forecast
from torchfjm.nn.forecasts.residuals import measurement_residuals
from torchfjm.nn.likelihood.base import Likelihood, Subjects
from torchfjm.nn.likelihood.closed_form import PlugInLikelihood
from torchfjm.nn.likelihood.density import Density
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.predictors.neural import evaluating
from torchfjm.parallel import even_size, in_threads, sharing_cores
from torchfjm.results.curves import Curves
from torchfjm.results.network import Network
from torchfjm.results.query import Query, make_query, screen

Landmark = float | ById | None


class SubjectScores(NamedTuple):
    """The posterior of some subjects' scores, which `Fit.scores` returns.

    Attributes:
        mean: The posterior means, as a frame with a row for each id and a column for each score.
        covariance: The posterior covariances in the same order, as an array (subject, score,
            score).

    Examples:
        >>> scores = fit.scores(visits[visits.id <= 3])
        >>> scores.mean.shape, scores.covariance.shape
        ((3, 6), (3, 6, 6))
    """

    mean: pd.DataFrame
    covariance: np.ndarray


class Posteriors(Curves):
    """The methods of a `Forecaster` that describe subjects' past."""

    _plug_in = _needs_log_risk = _for_averages = False
    _network: Network | None = None

    def apply_network(self, history: Any, inputs: Any) -> Any:
        """Give subjects the outputs of the model's network, which every other call then uses.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            inputs: The network's input for each of them, as a dictionary or a frame by id, or by id
                and time if it changes. For a cohort or a history, they may instead be in the order
                of its `ids`.

        Returns:
            A cohort if `history` was one, and otherwise a history.

        Examples:
            >>> network, inputs = torch.nn.Linear(3, 1), torch.randn(cohort.n_subjects, 3)
            >>> forecaster = torchfjm.Forecaster(fit.model, fit.schema, network)
            >>> forecaster.apply_network(cohort, inputs).log_risk.shape
            (312, 1)
        """
        if self._network is None:
            raise InputError("This model has no network to take inputs. Leave them out.")
        panel = history if isinstance(history, Panel) else read_history(self._read_as, history)
        is_by_id = isinstance(inputs, Mapping | pd.Series | pd.DataFrame)
        if panel is not history and not is_by_id and panel.n_subjects > 1:
            raise InputError(
                "A table's subjects are sorted as they are read, so inputs cannot go by position. "
                "Give a dictionary by id."
            )
        return self._network.apply(panel, self.schema, inputs)

    @property
    def _read_as(self) -> Schema:
        """The schema of the user's tables, which lack any covariates that the network gives."""
        names = self._network and self._network.described.covariates
        return without_covariates(self.schema, names) if names else self.schema

    def read_history(
        self,
        visits: Data,
        subjects: Data | None = None,
        *,
        transitions: Data | None = None,
        recurrences: Data | None = None,
        baseline: Data | None = None,
        **keys: Any,
    ) -> History:
        """Read new subjects from several tables, as the training data were read.

        Args:
            visits: A frame or file of their visits so far.
            subjects: A table of their covariates, if the visits lack those.
            transitions: Their transitions so far, for a model that has some.
            recurrences: Their periods at risk so far, for a model of recurrences.
            baseline: A further table of covariates, which may hold other subjects too.
            **keys: The `data` keys that describe these files, such as `decimal`.

        Returns:
            A history, which any forecast takes in place of a frame.

        Examples:
            >>> rows = visits[visits.id == 2]
            >>> measured = rows[["id", "year", "bili", "albumin"]]
            >>> history = fit.read_history(measured, subjects=rows[["id", "age", "sex"]].head(1))
            >>> fit.predict_survival(history, 3, [6], intervals=False).survival.round(2).tolist()
            [0.93]
        """
        keys |= {"transitions": transitions, "recurrences": recurrences, "baseline": baseline}
        history = self._with_episodes(visits, subjects=subjects, **keys)
        screen(self.model, self._read_as, history)
        return history

    @torch.no_grad()
    def scores(
        self, history: Any, landmark: Landmark = None, *, log_risk: ById | None = None
    ) -> SubjectScores:
        """Estimate each subject's scores.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time up to which their visits are used, or a Series of times by id. The
                subject is taken to be event-free then. By default it is each one's last visit, but
                a cohort is taken with all its visits and its events.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.

        Returns:
            The posterior `mean` as a frame by id, and the posterior `covariance` as an array.

        Examples:
            >>> fit.scores(visits[visits.id == 1]).mean[["shared_1", "bili_1"]].round(1)
                shared_1  bili_1
            id
            1        3.2     0.6
        """
        query, likelihood = self._query(history, landmark, log_risk, True), self._likelihood()

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            mean, covariance = likelihood(subjects).mean_and_covariance()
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
    def class_probabilities(
        self, history: Any, landmark: Landmark = None, *, log_risk: ById | None = None
    ) -> pd.DataFrame:
        """Give each subject's posterior probability of each latent class.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time up to which their visits are used, or a Series of times by id. The
                subject is taken to be event-free then. By default it is each one's last visit, but
                a cohort is taken with all its visits and its events.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.

        Returns:
            A frame with a row for each id, and the columns `class_1`, `class_2` and so on.

        Examples:
            >>> few = cohort.subset(cohort.ids <= 100)
            >>> options = dict(kind="linear", association="none", baseline="weibull")
            >>> two = torchfjm.fit(few, **options, classes=2, starts=2)
            >>> two.class_probabilities(few).head(2).round(1)
                class_1  class_2
            id
            1       1.0      0.0
            2       0.0      1.0
        """
        classes = self._classes()
        query, likelihood = self._query(history, landmark, log_risk, True), self._likelihood()

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            return likelihood(subjects).moments()[0][: classes.n_contrasts]

        chances = classes.chances(self._over_chunks(query, query.times([0], None), work).T)
        return pd.DataFrame(
            chances.clamp(0, 1).cpu().numpy(), pd.Index(query.panel.ids, name="id"), classes.names
        )

    @torch.no_grad()
    def decompose(
        self,
        history: Any,
        landmark: Landmark = None,
        times: ArrayLike | None = None,
        *,
        log_risk: ById | None = None,
    ) -> pd.DataFrame:
        """Split each subject's estimated curves into the mean, the shared part and their own.

        Args:
            history: The subjects' visits, as a frame or file with the training columns, or as a
                cohort or the result of `read_history`.
            landmark: The time up to which their visits are used, or a Series of times by id. The
                subject is taken to be event-free then. By default it is each one's last visit, but
                a cohort is taken with all its visits and its events.
            times: The times at which to give the curves, by default those of `grid()`.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.

        Returns:
            A frame with a row for each `id`, `outcome` and `time`. It has the parts `mean`,
            `shared` and `specific`, and their `total`. They are after any transform, and on the
            scale of the family's link.

        Examples:
            >>> parts = fit.decompose(visits[visits.id == 2], times=[5])
            >>> parts[["outcome", "mean", "total"]].round(1)
               outcome  mean  total
            0     bili   1.5    1.0
            1  albumin   3.0    3.2
        """
        query, likelihood = self._query(history, landmark, log_risk, True), self._likelihood()
        mixed = self.model.mfmm
        times = self.grid() if times is None else times
        grid = self._within_domain(query.times(times, None))

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            parts = forecast.trajectories(likelihood, subjects, times)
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
        """Compare each measurement with the subject's estimated curve.

        Args:
            cohort: The subjects that were fitted, or others from `Cohort.from_schema`.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.

        Returns:
            A frame with a row for each measurement, under its `id`, `outcome` and `time`. `fitted`
            is the expected measurement on the subject's curve, and `residual` is `observed` less
            that. `standardised` is the residual over σ for a Gaussian outcome, and the randomised
            quantile residual in general.

        Examples:
            >>> fit.residuals(cohort)[["id", "outcome", "observed", "fitted"]].head(2).round(1)
               id  outcome  observed  fitted
            0   1     bili       2.7     2.7
            1   1  albumin       2.6     3.0
        """
        query, likelihood = self._whole(cohort, log_risk), self._likelihood()
        mixed, curves = self.model.mfmm, likelihood.parameters.loadings.curves()

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            posterior, basis = likelihood(subjects), mixed.basis._at_visits(batch, slice(None))
            columns = posterior.column_moments(*posterior.moments())[0][..., batch.subject]
            noise = torch.zeros_like(columns[:, 0])
            if mixed.variability:
                risk = posterior.risk
                effects = (risk.effects @ risk.second_moments()[..., :1])[batch.subject, :, 0]
                noise = Density(self.model, likelihood.parameters).noise_at(basis, effects).T
            return torch.stack([((curves.mT @ basis.T) * columns).sum(1), noise])

        standard, noise = self._over_chunks(query, query.times([0], None), work).mT
        found = (
            measurement_residuals(
                mixed, Batch.from_cohort(cohort), mixed.outcomes.undo(standard), noise
            )
            .cpu()
            .numpy()
        )
        visit, outcome = np.nonzero(~np.isnan(cohort.values))
        observed, fitted, standardised = found[:, visit, outcome]
        return pd.DataFrame(
            {
                "id": cohort.ids[cohort.subject[visit]],
                "outcome": np.array(self.schema.outcomes, dtype=object)[outcome],
                "time": cohort.time[visit],
                "observed": observed,
                "fitted": fitted,
                "residual": observed - fitted,
                "standardised": standardised,
            }
        )

    @torch.no_grad()
    def martingale_residuals(self, cohort: Cohort, *, log_risk: ById | None = None) -> pd.DataFrame:
        """Compare each subject's number of events with the number that the model expects.

        Args:
            cohort: The subjects that were fitted, or others from `Cohort.from_schema`.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.

        Returns:
            A frame with a row for each `id` and `cause`. It has the `time` at which follow-up
            ended, the `expected` number of events by then, and the `residual`, which is the
            observed number less that.

        Examples:
            >>> round(fit.martingale_residuals(cohort).expected.sum()), cohort.n_events
            (140, 140)
        """
        self._require(self.schema.has_event, "martingale_residuals")
        query, likelihood = self._whole(cohort, log_risk), self._likelihood()

        def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
            expected = likelihood.expected_events(subjects)
            return torch.stack([expected, subjects.event - expected])[:, :, None]

        times = cohort.duration[None]
        columns = dict(
            zip(("expected", "residual"), self._over_chunks(query, times, work), strict=True)
        )
        return query.frame(times, {"cause": self.schema.event_names}, columns)

    @torch.no_grad()
    def log_likelihoods(self, cohort: Cohort, *, log_risk: ById | None = None) -> pd.Series:
        """Give each subject's log likelihood.

        Args:
            cohort: The subjects that were fitted, or others from `Cohort.from_schema`.
            log_risk: A network's term of the log hazard by id, for a model that was fitted with
                one.

        Returns:
            A Series by id. Under Breslow's baseline, a value is -inf for an event at a time when no
            training event happened.

        Examples:
            >>> bool(np.isclose(fit.log_likelihoods(cohort).sum(), fit.log_likelihood))
            True
        """
        query, times = self._whole(cohort, log_risk), cohort.duration[None]
        found = self._over_chunks(query, times, lambda _, batch, __: self.model(batch))
        return pd.Series(
            found.cpu().numpy(), pd.Index(cohort.ids, name="id"), name="log_likelihood"
        )

    def _require(self, applies: bool, method: str) -> None:
        if applies:
            return
        kind, remedy = "one event a subject", "predict_survival"
        if self.schema.state_names:
            kind, remedy = "transitions", "predict_states"
        elif self.schema.recurrent:
            kind, remedy = "recurrences", "predict_recurrences"
        elif not self.schema.has_event:
            kind, remedy = "no event", "predict_outcomes"
        raise InputError(f"{method} does not apply to this model, which has {kind}. Use {remedy}.")

    @explaining_memory(FOR_FORECASTS)
    def _over_chunks(
        self,
        query: Query,
        grid: np.ndarray,
        work: Callable[[Subjects, Batch, Tensor], Tensor],
        most: int = 4096,
        least: int = 4096,
    ) -> Tensor:
        """`work` on at most `most` subjects at a time. Over `least` are shared among threads."""
        size = min(most, self.model.subjects_at_once(), 1 + 100_000 // len(grid))
        n_subjects = query.panel.n_subjects
        size = even_size(n_subjects, min(size, max(least, -(-n_subjects // 2))))
        with sharing_cores(self.model.linked.is_cpu), evaluating(self.model.neural):
            chunks = query.chunks(self.model, grid, size)
            return torch.cat(list(in_threads(lambda chunk: work(*chunk()), chunks)), -1)

    def _with_episodes(self, visits: Data, **tables: Any) -> History:
        if isinstance(visits, Panel):
            raise InputError(
                "These subjects have been read already, with their events. Give no table."
            )
        return read_history(self._read_as, visits, **tables)

    def _query(
        self,
        history: Any,
        landmark: Landmark,
        log_risk: ById | None,
        whole: bool = False,
        inputs: Any = None,
    ) -> Query:
        self._caution()
        if inputs is not None:
            if log_risk is not None:
                raise InputError(
                    "The network gives the log_risk from its inputs. Give one of them."
                )
            history = self.apply_network(history, inputs)
        is_ready = getattr(history, "has_network_outputs", False)
        if (
            self._network
            and not is_ready
            and (log_risk is None or self._network.described.covariates)
        ):
            raise InputError(
                f"This model has a network, {self._network.described.name}, so it needs that "
                "network's inputs for these subjects. Give a forecast inputs=, or pass the "
                "subjects through apply_network first."
            )
        query = make_query(self.model, self.schema, history, landmark, log_risk, whole)
        if self._needs_log_risk and not query.panel.has_log_risk:
            raise InputError(
                "This model was fitted with a log_risk, so it needs one for these subjects too. "
                "Pass log_risk=, or attach it with cohort.with_log_risk. For none, give zeros."
            )
        self._within_domain(query.panel.time, "visits")
        return query

    def _whole(self, cohort: Cohort, log_risk: ById | None) -> Query:
        if not isinstance(cohort, Cohort):
            raise InputError(
                "This needs a Cohort. Make one with Cohort.from_schema(fit.schema, frame)."
            )
        return self._query(cohort, None, log_risk, whole=True)

    def _likelihood(self, parameters: Parameters | None = None) -> Likelihood:
        if self._plug_in:
            return PlugInLikelihood(self.model, parameters or self.model.working_parameters())
        found = self.model.likelihood(parameters)
        found.for_averages = self._for_averages
        return found

    def _caution(self) -> None:
        """Warn of anything that makes every forecast doubtful."""
