"""Cohorts whose events are found between visits, repeat, or move subjects from state to state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from torchfjm.simulate.truth import Simulation, Truth

N_CELLS = 500
"""The log risk is taken as constant within each of this many equal parts of the study."""
_SUBJECTS_AT_ONCE = 2000


class _Stay(NamedTuple):
    """One period at risk for some subjects. Every field is (subject)."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    state: np.ndarray
    cause: np.ndarray
    """The position in `causes` of the event that ends it, or -1 for censoring."""


@dataclass(frozen=True, kw_only=True)
class Course(Truth):
    """A truth whose hazards see the curves, and whose events are drawn one after another.

    `causes` names the hazards as a fit does: `well->ill`, or `death` and then `recurrence`.
    """

    kind: Literal["event", "intervals", "transitions", "recurrences"] = "event"
    attendance: float = 0.5
    """For intervals: the chance of coming to each visit after the first."""
    frailty: Mapping[str, float] = field(default_factory=dict)
    """By cause, the log hazard ratio for one standard deviation of a normal frailty."""
    gap_time: bool = False
    pause: float = 0.0
    """How long a subject is not at risk after each recurrence."""
    time_effects: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
    """By term, what time on the schedule's clock adds to its coefficient."""

    @property
    def model_options(self) -> dict[str, Any]:
        keys = super().model_options
        if self.frailty:
            keys["frailty"] = "all" if len(self.frailty) > 1 else "recurrence"
        if self.gap_time:
            keys["timescale"] = "gap"
        if self.time_effects:  # which bend the average subject's hazard away from Weibull's
            keys |= {"time_effects": list(self.time_effects), "baseline": "spline"}
        return keys

    def draw(self, n_subjects: int, seed: int = 0) -> Simulation:
        rng = self._generator(n_subjects, seed)
        covariates = self.covariates(rng, np.zeros(n_subjects, int))
        spread = np.sqrt(list(self.score_variances.values()))
        scores = rng.normal(size=(n_subjects, len(spread))) * spread
        steady = self._steady_log_risk(covariates, scores)
        frailties = [self.frailty.get(cause, 0.0) for cause in self.causes or [""]]
        steady += np.outer(rng.normal(size=n_subjects), frailties)
        censoring = np.minimum(rng.uniform(*self.censoring, n_subjects), self.end)
        stays: list[_Stay] = []
        for some in np.array_split(np.arange(n_subjects), 1 + n_subjects // _SUBJECTS_AT_ONCE):
            known = {name: values[some] for name, values in covariates.items()}
            risk = np.exp(steady[some, :, None] + self._changing_log_risk(known, scores[some]))
            stays += [
                x._replace(subject=some[x.subject]) for x in self._live(rng, risk, censoring[some])
            ]
        rows = pd.concat(pd.DataFrame(stay._asdict()) for stay in stays)
        rows = rows.sort_values(["subject", "start"], ignore_index=True)

        last = rows.groupby("subject").last()
        ended = last.cause.between(0, self._n_terminal - 1).to_numpy()
        names = np.array([*self.causes, "censored"], object)[np.where(ended, last.cause, -1)]
        several = self._n_terminal > 1
        table = pd.DataFrame({"followup": last.stop, self._event: names if several else 1 * ended})
        attends = np.ones((n_subjects, len(self.schedule)), bool)
        if self.kind == "intervals":
            attends[:, 1:] = rng.uniform(size=attends[:, 1:].shape) < self.attendance
            table = self._diagnose(table, attends & (self.schedule <= censoring[:, None]))
        visits = self._draw_visits(rng, table.assign(**covariates), scores)
        visits = visits[attends[visits["id"] - 1, self.schedule.searchsorted(visits[self.time])]]
        keys, tables = self._layout(rows, list(covariates))
        return Simulation(visits.reset_index(drop=True), keys, self, scores, steady, tables)

    @property
    def _pairs(self) -> list[list[str]]:
        return [cause.split("->") for cause in self.causes]

    @property
    def _n_terminal(self) -> int:
        n_causes = len(self.causes) or 1
        return {"transitions": 0, "recurrences": n_causes - 1}.get(self.kind, n_causes)

    @property
    def _event(self) -> str:
        return self.causes[0] if self.kind == "recurrences" and self._n_terminal == 1 else "event"

    def _changing_log_risk(self, covariates: Mapping[str, Any], scores: np.ndarray) -> np.ndarray:
        """(subject, cause, cell)"""
        times = (np.arange(N_CELLS) + 0.5) * self.end / N_CELLS
        known = [covariates[name] for name in self.mean_effects]
        inputs = np.column_stack([np.ones(len(scores)), *known, scores])
        log_risk = np.stack([inputs @ self._log_risk_design(x, times) for x in self._prefixes], 1)
        for term, effect in self.time_effects.items():
            if term in covariates:
                values = covariates[term][:, None]
            else:
                weights = [float(term == f"{outcome}_value") for outcome in self.outcomes]
                values = inputs @ self._weighted_design(weights, times)
            log_risk += (values * effect(times))[:, None]
        return log_risk

    def _live(self, rng: np.random.Generator, risk: np.ndarray, until: np.ndarray) -> list[_Stay]:
        """Each subject's first stay, then the second of those who have one, and so on."""
        subject, n_causes, stays = np.arange(len(risk)), risk.shape[1], []
        now, free = np.zeros((2, len(risk)))
        state = np.full(len(risk), self._pairs[0][0] if self.kind == "transitions" else "", object)
        while len(subject):
            onsets = np.empty((n_causes, len(subject)))
            for cause in range(n_causes):
                repeats = self.kind == "recurrences" and cause == n_causes - 1
                start = free if repeats else now
                origin = start * (repeats and self.gap_time)
                onsets[cause] = self._next_onset(rng, risk[subject, cause], cause, start, origin)
                if self.kind == "transitions":
                    onsets[cause, state != self._pairs[cause][0]] = np.inf
            stop = np.minimum(onsets.min(0), until[subject])
            ending = np.where(stop < until[subject], onsets.argmin(0), -1)
            stays.append(_Stay(subject, np.minimum(free, stop), stop, state, ending))
            goes_on = ending >= self._n_terminal
            if self.kind == "transitions":
                state = np.array([target for _, target in self._pairs], object)[ending]
                goes_on &= np.isin(state, [origin for origin, _ in self._pairs])
            subject, now, state = subject[goes_on], stop[goes_on], state[goes_on]
            free = now + self.pause
        return stays

    def _next_onset(
        self,
        rng: np.random.Generator,
        risk: np.ndarray,
        cause: int,
        start: np.ndarray,
        origin: np.ndarray,
    ) -> np.ndarray:
        """(subject) The first time after `start`, or inf. The baseline's clock is 0 at `origin`."""
        (final, shape), each = self._baseline(0, cause), np.arange(len(risk))
        edges = np.maximum(np.linspace(0, self.end, N_CELLS + 1), start[:, None])
        baseline = final * ((edges - origin[:, None]) / self.end) ** shape
        totals = np.pad((np.diff(baseline) * risk).cumsum(1), ((0, 0), (1, 0)))
        needed = rng.exponential(size=len(risk))
        cell = (totals[:, 1:-1] < needed[:, None]).sum(1)
        reached = baseline[each, cell] + (needed - totals[each, cell]) / risk[each, cell]
        onset = origin + self.end * (reached / final) ** (1 / shape)
        return np.where(needed < totals[:, -1], onset, np.inf)

    def _diagnose(self, table: pd.DataFrame, examined: np.ndarray) -> pd.DataFrame:
        """Each event as it is found, at the next visit. `examined` is (subject, visit)."""
        onset = np.where(table["event"].isin([0, "censored"]), np.inf, table["followup"])[:, None]
        clear = np.where(examined & (self.schedule < onset), self.schedule, 0).max(1)
        found = np.where(examined & (self.schedule >= onset), self.schedule, np.inf).min(1)
        seen = np.isfinite(found)
        return table.assign(
            followup=np.where(seen, found, clear),
            event=table["event"].where(seen, "censored" if self.causes else 0),
            last_clear=np.where(seen, clear, np.nan),
        )

    def _layout(
        self, rows: pd.DataFrame, covariates: list[str]
    ) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """The `data` keys, and any table of episodes."""
        keys: dict[str, Any] = {"id": "id", "time": self.time, "outcomes": self.outcomes}
        keys, rows = keys | {"covariates": covariates}, rows.assign(id=rows.subject + 1)
        if self.kind == "transitions":
            rows = rows.merge(pd.DataFrame(self._pairs, columns=["state", "to"]).reset_index())
            rows = rows.assign(status=1 * (rows.cause == rows["index"]))
            rows = rows.rename(columns={"state": "from", "start": "Tstart", "stop": "Tstop"})
            return keys, {self.kind: rows[["id", "from", "to", "Tstart", "Tstop", "status"]]}
        keys["duration"] = "followup"
        keys |= {"event": self._event} if self._n_terminal else {}
        keys |= {"causes": list(self.causes[: self._n_terminal])} if self._n_terminal > 1 else {}
        if self.kind == "recurrences":
            rows = rows.assign(status=1 * (rows.cause == self._n_terminal)).query("start < stop")
            return keys, {self.kind: rows[["id", "start", "stop", "status"]].reset_index(drop=True)}
        return keys | ({"event_after": "last_clear"} if self.kind == "intervals" else {}), {}
