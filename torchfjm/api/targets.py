"""What an evaluation forecasts for each kind of follow-up, and what then happened.

Each target is cast as a competing risk within the window, so that one Brier score serves for all.
"""

from dataclasses import replace

import numpy as np

from torchfjm.data.cohort import Cohort
from torchfjm.data.outside import ById
from torchfjm.data.schema import Schema
from torchfjm.results.forecaster import Forecaster
from torchfjm.times import after, by

Columns = dict[str, np.ndarray]
"""Each broadcasts to (subject, target, horizon)."""


def target_names(schema: Schema) -> list[str]:
    return schema.state_names or schema.event_names


def as_columns(schema: Schema, forecasts: np.ndarray) -> Columns:
    """The `risk` of each target and, for recurrences, their `expected` number."""
    if not schema.recurrent:
        return {"risk": forecasts}
    return {"risk": forecasts[:, :-1], "expected": forecasts[:, -1:]}


def observed(new: Cohort, landmark: float, horizons: np.ndarray) -> Columns:
    """Each target's `duration` and `event`, which is a target's number or 0 for censoring."""
    duration, event = new.duration[:, None, None], new.cause[:, None, None]
    if new.event_after is not None:
        return {"duration": duration, "event": event, "event_after": new.event_after[:, None, None]}
    if new.steps is None:
        return {"duration": duration, "event": event}
    if new.schema.recurrent:
        return _recurrences(new, landmark, landmark + horizons)
    return _states(new, landmark + horizons)


def log_scores(
    model: Forecaster, new: Cohort, landmark: float, horizon: float, log_risk: ById | None
) -> np.ndarray:
    """Minus the log probability of what was seen of each subject's event (subject), or NaN.

    An event between visits may fall on either side of a fixed time. So each subject's window runs
    from their first visit at or after the landmark to the first that is a horizon later. Those are
    stopping times, which keeps the score proper. A subject who is not clear at the first has NaN.
    """
    assert new.event_after is not None

    def first_visit(since: np.ndarray) -> np.ndarray:
        found, late = (
            np.full(new.n_subjects, np.inf),
            by(since[new.subject], new.time, new.tolerance),
        )
        np.minimum.at(found, new.subject[late], new.time[late])
        return found

    start = first_visit(np.full(new.n_subjects, landmark))
    end, scores = first_visit(start + horizon), np.full(new.n_subjects, np.nan)
    scored = by(start, new.event_after, new.tolerance) & after(new.duration, start, new.tolerance)
    if scored.any():
        known = new.subset(scored).until(start[scored])
        before, through = (
            model.log_likelihoods(_censored(known, x[scored]), log_risk=log_risk)
            for x in (start, end)
        )
        scores[scored] = before.to_numpy() - through.to_numpy()
    return scores


def _censored(cohort: Cohort, time: np.ndarray) -> Cohort:
    """With the follow-up stopped at `time` (subject), for those known to be event-free then."""
    assert cohort.event_after is not None
    clear = by(time, cohort.event_after, cohort.tolerance)
    clear &= after(cohort.duration, time, cohort.tolerance)
    return replace(
        cohort,
        duration=np.where(clear, time, cohort.duration),
        event_after=np.where(clear, time, cohort.event_after),
        cause=cohort.cause * ~clear,
    )


def _states(new: Cohort, ends: np.ndarray) -> Columns:
    """Being in a state at the window's end counts as an event then, or on absorption."""
    origins, events = [origin for origin, _ in new.schema.transition_pairs], []
    for end in ends:
        steps = new.until(end).steps
        assert steps is not None
        state = steps.final_state()
        is_known = by(end, new.duration, new.tolerance) | ~np.isin(state, origins)
        events.append((1 + state) * is_known)
    duration = np.minimum(new.duration[:, None], ends)
    return {"duration": duration[:, None], "event": np.array(events).T[:, None]}


def _recurrences(new: Cohort, landmark: float, ends: np.ndarray) -> Columns:
    """The next recurrence competes with the terminal causes, which take no notice of it."""
    (subject, time, cause), n_causes = new.events(), new.schema.n_causes
    later = (cause == n_causes) & after(time, landmark, new.tolerance)
    upcoming = np.full(new.n_subjects, np.inf)
    np.minimum.at(upcoming, subject[later], time[later])
    recurs = np.isfinite(upcoming)[:, None] & (np.arange(n_causes) == n_causes - 1)
    inside = (subject[later & by(time, end, new.tolerance)] for end in ends)
    return {
        "duration": np.where(recurs, upcoming[:, None], new.duration[:, None])[..., None],
        "event": np.where(recurs, n_causes, new.cause[:, None])[..., None],
        "count": np.array([np.bincount(x, minlength=new.n_subjects) for x in inside]).T[:, None],
        "followed_until": new.duration[:, None, None],
        "ended": new.event[:, None, None],
    }
