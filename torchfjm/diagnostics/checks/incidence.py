"""The average forecast from the start of follow-up, against the incidence that was observed."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from torchfjm import metrics
from torchfjm.data.cohort import Cohort
from torchfjm.diagnostics.checks.finding import Check
from torchfjm.diagnostics.checks.hazard import LEAST_EVENTS
from torchfjm.errors import DataWarning
from torchfjm.results.forecaster import Forecaster

SHARES_OF_EVENTS = [0.3, 0.6, 0.8, 0.9]
LEAST_GAP = 0.03
LEAST_CENSORING_GAP = 0.1
"""The part of a gap that censoring explains is Kaplan-Meier's error, so only a large one counts."""
MOST_COSTLY_SUBJECTS = 500


def incidence_checks(fit: Forecaster, cohort: Cohort) -> Iterator[Check]:
    """For the events that end follow-up, all together, if their times are exact.

    A gap has two parts. Kaplan-Meier takes the censored to be like those who stayed. Forecasting
    each from their own censoring instead gives the part that their risk explains. The rest is the
    model's.
    """
    start = cohort.common_start()
    members = np.flatnonzero(cohort.at_risk(start))
    cohort = cohort.subset(members[: max(MOST_COSTLY_SUBJECTS, fit.model.subjects_at_once())])
    if cohort.event.sum() < LEAST_EVENTS or cohort.n_intervals:
        return
    times = np.quantile(cohort.duration[cohort.event], SHARES_OF_EVENTS, method="lower")
    observed, lower, upper = metrics.incidence(cohort.duration, cohort.cause, times, None)
    forecast = _risks(fit, cohort, start, times).mean(0)
    beyond = np.nan_to_num(np.fmax(forecast - upper, lower - forecast), nan=-1)
    at = beyond.argmax()
    gap, time = forecast[at] - observed[at], times[at]
    matters = bool(beyond[at] > 0 and abs(gap) > LEAST_GAP)
    finding = (
        f"Forecasts from {start:.3g} give an incidence of {forecast[at]:.3f} by {time:.3g}, "
        f"against {observed[at]:.3f} by Kaplan-Meier ({lower[at]:.3f} to {upper[at]:.3f})."
    )
    remedy = "Mend any other finding, and judge forecasts over shorter horizons with evaluate."
    if matters:
        censored = cohort.subset(~cohort.event & (cohort.duration < time))
        completed = np.sum(cohort.event & (cohort.duration <= time), dtype=float)
        if censored.n_subjects:
            ends = dict(zip(censored.ids, censored.duration, strict=True))
            completed += _risks(fit, censored, ends, times[[at]]).sum()
        completed /= cohort.n_subjects
        finding += (
            f" Allowing for the risks that the censored had when they left makes the observed "
            f"incidence {completed:.3f}, so censoring explains "
            f"{np.clip((completed - observed[at]) / gap, 0, 1):.0%} of the gap. The rest is the "
            "model's own error, or chance."
        )
        moved = completed - observed[at]
        is_own = abs(gap - moved) > LEAST_GAP and not lower[at] < forecast[at] - moved < upper[at]
        matters = is_own or abs(moved) > LEAST_CENSORING_GAP
        if abs(moved) > LEAST_CENSORING_GAP:
            remedy = (
                "Subjects leave for a reason that is tied to their risk. List it in data.causes."
            )
    name = " or ".join(fit.schema.event_names[: fit.model.events.n_terminal])
    yield Check("incidence", name, gap, math.nan, matters, finding, lambda: remedy)


def _risks(
    fit: Forecaster, cohort: Cohort, landmark: float | dict, times: np.ndarray
) -> np.ndarray:
    """(subject, time)"""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        table = fit.predict_survival(cohort, landmark, times, intervals=False)
    return 1 - table.survival.to_numpy().reshape(cohort.n_subjects, -1)
