"""What an evaluation forecasts for each kind of follow-up, and what then happened.

Each target is cast as a competing risk within the window, so that one Brier score serves for all.
"""

from dataclasses import replace

import numpy as np

from torchfjm.data.by_subject import closes_subject
from torchfjm.data.cohort import Cohort
from torchfjm.data.covariates.log_risk import ById
from torchfjm.data.events.illness import WELL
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


def observed(
    model: Forecaster, new: Cohort, landmark: float, horizons: np.ndarray, log_risk: ById | None
) -> Columns:
    """Each target's `duration` and `event`, which is a target's number or 0 for censoring."""
    duration, event = new.duration[:, None, None], new.cause[:, None, None]
    if new.event_after is not None:
        return {"duration": duration, "event": event, "event_after": new.event_after[:, None, None]}
    if new.steps is None:
        return {"duration": duration, "event": event}
    if new.schema.recurrent:
        return _recurrences(new, landmark, landmark + horizons)
    found = _states(new, landmark + horizons)
    for end, states in zip(landmark + horizons, found["event"][:, 0].T, strict=True):
        if (
            new.last_clear is not None
            and (unseen := (states == 1 + WELL) & after(end, new.last_clear, new.tolerance)).any()
        ):
            states[unseen] += _fell_ill(model, new.subset(unseen), end, log_risk)
    return found


def log_scores(
    model: Forecaster, new: Cohort, landmark: float, horizon: float, log_risk: ById | None
) -> np.ndarray:
    """Minus the log probability of what was seen of each subject's event (subject), or NaN.

    An event between visits may fall on either side of a fixed time. So each subject's window runs
    from their first visit at or after the landmark to the first that is a horizon later. Those are
    stopping times, which keeps the score proper. A subject who is not clear at the first has NaN.
    """

    def first_visit(since: np.ndarray) -> np.ndarray:
        found, late = (
            np.full(new.n_subjects, np.inf),
            by(since[new.subject], new.time, new.tolerance),
        )
        np.minimum.at(found, new.subject[late], new.time[late])
        return found

    start = first_visit(np.full(new.n_subjects, landmark))
    end, scores = first_visit(start + horizon), np.full(new.n_subjects, np.nan)
    scored = after(new.duration, start, new.tolerance)
    scored &= new.event_after is None or by(start, new.event_after, new.tolerance)
    if scored.any():
        whole = new.subset(scored)
        known = whole.until(start[scored])
        before, through = (
            model.log_likelihoods(_censored(known, whole, x[scored]), log_risk=log_risk)
            for x in (start, end)
        )
        scores[scored] = before.to_numpy() - through.to_numpy()
    return scores


def _fell_ill(model: Forecaster, unseen: Cohort, time: float, log_risk: ById | None) -> np.ndarray:
    """Whether each subject was ill at a time after their last clear visit, as a draw.

    Its chance is given all their data, as Jacqmin-Gadda and others (2016) weigh such subjects. The
    sample is systematic, so the number who are ill is the expected one.
    """
    well = replace(unseen, last_clear=np.full(unseen.n_subjects, time))
    log_ratio = np.subtract(
        *(model.log_likelihoods(x, log_risk=log_risk).to_numpy() for x in (well, unseen))
    )
    chances = np.nan_to_num(-np.expm1(log_ratio.clip(max=0)))
    return np.diff(chances.cumsum().round(), prepend=0) > 0


def _censored(cohort: Cohort, whole: Cohort, time: np.ndarray) -> Cohort:
    """With the `whole` follow-up stopped at `time` (subject), where the state then is known."""
    if cohort.event_after is None:
        stopped, duration = whole.until(time), np.minimum(whole.duration, time)
        return replace(
            cohort, steps=stopped.steps, last_clear=stopped.last_clear, duration=duration
        )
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
    """The next recurrence competes with the terminal causes, which take no notice of it.

    Time not at risk censors it. It censors the count too, unless it is a pause after a recurrence.
    """
    (subject, time, cause), n_causes = new.events(), new.schema.n_causes
    later = (cause == n_causes) & after(time, landmark, new.tolerance)
    upcoming = np.full(new.n_subjects, np.inf)
    np.minimum.at(upcoming, subject[later], time[later])
    lapse, is_next = _first_lapse(new, landmark), np.arange(n_causes) == n_causes - 1
    seen_until, is_whole = np.minimum(lapse, new.duration), lapse >= new.duration
    recurs = upcoming <= seen_until
    duration, event = (
        np.minimum(upcoming, seen_until),
        np.where(recurs, n_causes, new.cause * is_whole),
    )
    inside = (subject[later & by(time, end, new.tolerance)] for end in ends)
    return {
        "duration": np.where(is_next, duration[:, None], new.duration[:, None])[..., None],
        "event": np.where(is_next, event[:, None], new.cause[:, None])[..., None],
        "count": np.array([np.bincount(x, minlength=new.n_subjects) for x in inside]).T[:, None],
        "followed_until": seen_until[:, None, None],
        "ended": (new.event & is_whole)[:, None, None],
    }


def _first_lapse(new: Cohort, landmark: float) -> np.ndarray:
    """(subject) When their recurrences stop being seen, or the landmark if not at risk then."""
    subject, start, stop, event, _ = new.spells(new.schema.n_causes)
    resumes = event | (~closes_subject(subject) & (np.roll(start, -1) == stop))
    ahead = after(stop, landmark, new.tolerance)
    lapse = np.full(new.n_subjects, np.inf)
    np.minimum.at(lapse, subject[ahead & ~resumes], stop[ahead & ~resumes])
    at_risk = np.isin(
        np.arange(new.n_subjects), subject[ahead & by(start, landmark, new.tolerance)]
    )
    return np.where(at_risk, lapse, landmark)
