"""A known joint model, and cohorts drawn from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.simulate.hazards import Hazards
from torchfjm.simulate.measures import Bounded

Covariates = Callable[[np.random.Generator, np.ndarray], dict[str, np.ndarray]]
"""Draws the covariates, by name, of subjects who are given as the position of their stratum."""
Entry = Callable[[np.random.Generator, pd.DataFrame], np.ndarray]
"""Draws, from the covariates, the position in the schedule at which each subject is to enter."""

MOST_VALUES = 300_000_000
_VALUES_AT_ONCE = 500_000
_MOST_ROUNDS = 1000


class _Subjects(NamedTuple):
    table: pd.DataFrame
    """The columns that are the same on all of a subject's rows. A treatment is its start."""
    scores: np.ndarray
    log_risk: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Truth(Hazards):
    """A known joint model with Weibull baselines, and the design of a study to simulate from it.

    Take one from a simulation's `truth`, and vary it with `dataclasses.replace`.

    Attributes:
        coefficients: The log hazard ratios by term, named as in a fit, such as `age`, `shared_1`,
            `y1_value` or `death:age`. Nothing is centred.
        scale: The paper's β_j: (outcome).
        noise_variance: The paper's σ_j²: (outcome).
        shared_eigenvalues: The variances d_0l of the shared scores: (rank).
        specific_eigenvalues: The variances d_1l of the specific scores: (rank), or (outcome, rank)
            if each outcome has its own covariance.

    Examples:
        >>> from dataclasses import replace
        >>> truth = torchfjm.simulate.case_2(10).truth
        >>> noisier = replace(truth, noise_variance=4 * truth.noise_variance)
        >>> noisier.draw(20).truth.noise_variance
        array([3., 3.])
    """

    time: str
    """The name of the time column."""
    censoring: tuple[float, float]
    """Censoring is uniform on this range, and everyone left is censored at the end."""
    covariates: Covariates = field(default=lambda rng, stratum: {})
    entry: Entry | None = None
    """For delayed entry. A subject whose follow-up ends before it is never seen."""
    unmeasured: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By site, the outcomes that it never measures."""

    def draw(self, n_subjects: int, seed: int = 0) -> "Simulation":
        """Simulate a cohort from this model.

        Args:
            n_subjects: The number of subjects.
            seed: The seed of the random numbers. One seed gives one cohort.

        Returns:
            A `Simulation`, which holds the visits and the truth behind them.

        Examples:
            >>> truth = torchfjm.simulate.case_2(10).truth
            >>> truth.draw(20, seed=1).visits.id.nunique()
            20
        """
        rng = self._generator(n_subjects, seed)
        if self.entry:
            table, scores, log_risk = self._draw_entrants(rng, n_subjects, self.entry)
        else:
            table, scores, log_risk = self._draw_subjects(rng, n_subjects)
        visits = self._draw_visits(rng, table, scores)
        if self.treatment:
            visits = self.treatment.write(visits, self.time, self.outcomes)
        return Simulation(visits, self._data_keys(table), self, scores, log_risk)

    def to_dict(self, n_points: int = 101) -> dict[str, Any]:
        """The true values as plain lists and numbers, under the keys of a fit's summary.

        Args:
            n_points: The number of equally spaced times at which the curves are given.

        Returns:
            A dictionary of the `coefficients`, `scale`, `noise_variance`, both sets of eigenvalues,
            and any further parameters of this model. It also has the grid of `times`, and on it the
            `mean_curves`, both sets of eigenfunctions, and the `cumulative_hazard`. With causes or
            strata, the last is a dictionary with keys such as `death`, `A` or `death:A`.

        Examples:
            >>> values = torchfjm.simulate.case_2(10).truth.to_dict(n_points=3)
            >>> values["times"], values["scale"]
            ([0.0, 0.5, 1.0], {'y1': 1.0, 'y2': -1.0})
        """
        values = super().to_dict(n_points)
        times = values["times"]
        hazards = {
            f"{cause}:{stratum}".strip(":"): self.cumulative_hazard(times, k, s).tolist()
            for k, cause in enumerate(self.causes or [""], 1)
            for s, stratum in enumerate(self.strata or [""])
        }
        hazard = hazards if self.causes or self.strata else hazards[""]
        return {"coefficients": self.coefficients, **values, "cumulative_hazard": hazard}

    def _generator(self, n_subjects: int, seed: int) -> np.random.Generator:
        most = MOST_VALUES // (len(self.schedule) * len(self.outcomes))
        if not 1 <= n_subjects <= most or seed < 0:
            raise InputError(
                f"Cannot simulate {n_subjects:,} subjects with seed {seed}. Ask for 1 to {most:,}, "
                "with a seed that is not negative."
            )
        return np.random.default_rng(seed)

    def _draw_subjects(self, rng: np.random.Generator, n: int) -> _Subjects:
        stratum = rng.integers(len(self.strata), size=n) if self.strata else np.zeros(n, int)
        covariates, variances = self.covariates(rng, stratum), self.score_variances
        scores = rng.normal(size=(n, len(variances))) * np.sqrt(list(variances.values()))
        log_risk = self._steady_log_risk(covariates, scores)
        if self.treatment:
            if self.treatment.name in self.mean_effects:
                raise InputError("A treatment acts only on the hazard. Give it no mean effect.")
            covariates = covariates | {self.treatment.name: self.treatment.start(rng, n)}

        # The first of independent times, one a cause, has just these cause-specific hazards.
        needed = rng.exponential(size=log_risk.shape) / np.exp(log_risk)
        onsets = self._onsets(needed, stratum, scores, covariates)
        onset = onsets.min(axis=1)
        censoring = np.minimum(rng.uniform(*self.censoring, n), self.end)
        cause = np.where(onset <= censoring, 1 + onsets.argmin(axis=1), 0)

        event = np.array(["censored", *self.causes], object)[cause] if self.causes else cause
        table = pd.DataFrame({"followup": np.minimum(onset, censoring), "event": event})
        if self.strata:
            table["site"] = np.array(self.strata, object)[stratum]
        return _Subjects(
            table.assign(**covariates), scores, log_risk if self.causes else log_risk[:, 0]
        )

    def _draw_entrants(self, rng: np.random.Generator, n: int, entry: Entry) -> _Subjects:
        """The first `n` subjects who are still followed when they are due to enter."""
        rounds = []
        for _ in range(_MOST_ROUNDS):
            table, scores, log_risk = self._draw_subjects(rng, n)
            table["entry"] = self.schedule[entry(rng, table.drop(columns=["followup", "event"]))]
            seen = (table["entry"] < table["followup"]).to_numpy()
            rounds.append(_Subjects(table[seen], scores[seen], log_risk[seen]))
            if sum(len(each.table) for each in rounds) >= n:
                return _Subjects(
                    pd.concat([each.table for each in rounds], ignore_index=True)[:n],
                    np.concatenate([each.scores for each in rounds])[:n],
                    np.concatenate([each.log_risk for each in rounds])[:n],
                )
        raise InputError("Hardly any subject is followed until entry. Let more enter early.")

    def _draw_visits(
        self, rng: np.random.Generator, table: pd.DataFrame, scores: np.ndarray
    ) -> pd.DataFrame:
        attended = self.schedule <= table[["followup"]].to_numpy()
        if self.entry:
            attended &= self.schedule >= table[["entry"]].to_numpy()
        subject, visit = np.nonzero(attended)

        values = np.empty((len(self.outcomes), len(subject)))
        n_chunks = 1 + attended.size * len(self.outcomes) // _VALUES_AT_ONCE
        for chunk in np.array_split(np.arange(len(table)), min(n_chunks, len(table))):
            rows = slice(*np.searchsorted(subject, [chunk[0], chunk[-1] + 1]))
            covariates = {name: table[name].to_numpy()[chunk] for name in self.mean_effects}
            curves = self.trajectories(scores[chunk], self.schedule, **covariates)
            exact = curves[attended[chunk]]
            noise = rng.normal(size=exact.shape) * np.sqrt(self.noise_variance)
            values[:, rows] = (exact + noise).T
            for name, measure in self.measures.items():
                at = self.outcomes.index(name)
                sd = self.noise_variance[at] ** 0.5
                values[at, rows] = measure.draw(rng, curves[..., at], self.schedule, sd)[
                    attended[chunk]
                ]
        measured = dict(zip(self.outcomes, values, strict=True))
        for site, outcomes in self.unmeasured.items():
            for outcome in outcomes:
                measured[outcome][(table["site"] == site).to_numpy()[subject]] = np.nan

        repeated = {name: table[name].to_numpy()[subject] for name in table}
        columns = {"id": subject + 1, self.time: self.schedule[visit]} | repeated | measured
        return pd.DataFrame(columns, copy=False)

    def _data_keys(self, table: pd.DataFrame) -> dict[str, Any]:
        roles = {"duration": "followup", "event": "event"}
        if self.entry:
            roles["entry"] = "entry"
        if self.strata:
            roles["strata"] = "site"
        covariates = [name for name in table if name not in roles.values()]
        keys: dict[str, Any] = {"id": "id", "time": self.time, **roles, "outcomes": self.outcomes}
        causes = {"causes": list(self.causes)} if self.causes else {}
        varying = {"time_varying": [self.treatment.name]} if self.treatment else {}
        if bounded := {y: x for y, x in self.measures.items() if isinstance(x, Bounded)}:
            keys["bounds"] = {name: [x.floor, x.ceiling] for name, x in bounded.items()}
        return {**keys, **causes, "covariates": covariates, **varying}


@dataclass(frozen=True)
class Simulation:
    """A simulated cohort, with the truth behind it.

    Attributes:
        visits: One row for each visit, and one for the start of any treatment. Its columns are
            `id`, which counts from 1, the time, the follow-up, the covariates and the outcomes.
        columns: The keywords of `Cohort.from_frame` that give each column its role.
        truth: The model that it was drawn from.
        scores: Each subject's true scores, named and ordered as in a fit: (subject, score).
        log_risk: The part of each true log hazard ratio that does not change in time: (subject), or
            (subject, cause) with causes, and for the features of `extended` from `intervals` on.
        tables: Any table of `transitions` or of `recurrences`, under that key.

    Examples:
        >>> simulation = torchfjm.simulate.case_2(50)
        >>> simulation.scores.shape, simulation.truth.coefficients["shared_1"]
        ((50, 6), 1.0)
    """

    visits: pd.DataFrame
    columns: dict[str, Any]
    truth: Truth
    scores: np.ndarray
    log_risk: np.ndarray
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def model_options(self) -> dict[str, Any]:
        """The keywords of `torchfjm.fit` that give a fit the form of the true model.

        Examples:
            >>> torchfjm.simulate.extended("poisson", 20).model_options
            {'families': {'y1': 'poisson'}, 'kind': 'linear', 'association': 'value',
             'baseline': 'weibull'}
        """
        return self.truth.model_options

    def cohort(self) -> Cohort:
        """The simulated data, read as a user's would be.

        Returns:
            A `Cohort` that is ready for `torchfjm.fit`.

        Examples:
            >>> torchfjm.simulate.case_2(50).cohort().n_subjects
            50
        """
        return Cohort.from_frame(self.visits, **self.columns | self.tables)
