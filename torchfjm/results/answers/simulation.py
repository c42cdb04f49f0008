"""A new cohort from a fitted model, with visits and censoring like those of a real one."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchfjm.data.batch import Batch
from torchfjm.data.by_subject import earliest, latest
from torchfjm.data.cohort import Cohort
from torchfjm.data.events.illness import DEAD, ILL, as_seen
from torchfjm.data.events.steps import AT_RISK, NOT_AT_RISK, Steps
from torchfjm.data.panel import _rows_of
from torchfjm.errors import InputError
from torchfjm.nn.forecasts.simulation import Happened, Simulator
from torchfjm.nn.joint import JointModel
from torchfjm.nn.predictors.neural import evaluating
from torchfjm.times import after, by

SUBJECTS_AT_ONCE = 512


@torch.no_grad()
def simulate(model: JointModel, cohort: Cohort, seed: int) -> Cohort:
    """See `Fit.simulate`."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more.")
    if not model.linked.is_cpu or model.last_time.dtype != torch.float64:
        model = copy.deepcopy(model).to("cpu", torch.float64)
    random = np.random.default_rng(seed)
    planned, first_steps = _planned(cohort, random), _first_steps(cohort)
    start, first_state, state = cohort.start, *np.zeros((2, cohort.n_subjects), np.int64)
    if first_steps is not None:
        start = start.copy()
        np.maximum.at(start, first_steps.subject, first_steps.time)
        first_state, state = (
            first_steps.state[np.isinf(first_steps.time)],
            first_steps.final_state(),
        )
    with torch.device("cpu"), evaluating(model.neural):
        end = max(planned.duration.max(), start.max())
        simulator = Simulator(model, float(cohort.start.min()), float(end), int(seed))
        batch = Batch.from_cohort(replace(planned, steps=None))
        given = (
            torch.tensor(x).split(SUBJECTS_AT_ONCE)
            for x in (first_state, state, start, planned.duration)
        )
        runs = [
            simulator.follow(*x) for x in zip(batch.split(SUBJECTS_AT_ONCE), *given, strict=True)
        ]
        events = [
            x._replace(subject=x.subject + at * SUBJECTS_AT_ONCE) for at, (_, x) in enumerate(runs)
        ]
        happened = Happened(*map(torch.cat, zip(*events, strict=True)))
        values = simulator.measure(batch, torch.cat([effects for effects, _ in runs])).numpy()
    new = _with_events(replace(planned, values=values), first_steps, happened)
    if cohort.event_after is not None:
        new = _between_visits(new, planned, cohort, random)
    if cohort.schema.has_illness:
        new = _as_diagnosed(new)
    if cohort.schema.has_event:
        new = new.until(new.duration)
    censored = None
    if cohort.censored is not None:
        low, high = np.transpose(
            [getattr(x, "bounds", (-np.inf, np.inf)) for x in model.mfmm.family.each]
        )
        censored = (new.values >= high).astype(np.int8) - (new.values <= low).astype(np.int8)
    return replace(new, censored=censored, status=None, status_labels=(), exclusions=(), doubts=())


def _planned(cohort: Cohort, random: np.random.Generator) -> Cohort:
    """Each subject's visits and censoring had no event ended them: the conditional bootstrap.

    Whoever had such an event carries on as a subject who was followed longer and then censored,
    drawn by the Kaplan-Meier estimate of the censoring times. Times count from each one's entry.
    """
    if not cohort.schema.has_event:
        return cohort
    length, ended = cohort.duration - cohort.start, cohort.event
    if cohort.schema.state_names and cohort.steps is not None:
        ended = ~np.isin(cohort.steps.final_state(), [x for x, _ in cohort.schema.transition_pairs])
    order = np.lexsort((~ended, length))
    hazard = np.minimum(~ended[order] / np.arange(len(order), 0, -1), 1 - 1e-15)
    totals = -np.log1p(-hazard).cumsum()
    reached = np.searchsorted(
        totals, totals[np.argsort(order)] + random.exponential(size=len(order))
    )
    donor = np.where(ended, order[reached.clip(max=len(order) - 1)], np.arange(len(order)))
    last = max(cohort.duration.max(), cohort.time.max())
    stop = np.where(ended, np.minimum(cohort.start + length[donor], last), cohort.duration)
    owner, rows = _rows_of(donor, cohort.subject, cohort.n_subjects)
    time = cohort.time[rows] + (cohort.start - cohort.start[donor])[owner]
    lent = ended[owner] & after(time, cohort.duration[owner], cohort.tolerance)
    lent &= by(time, np.minimum(stop[owner], cohort.time.max()), cohort.tolerance)
    subject, time = np.append(cohort.subject, owner[lent]), np.append(cohort.time, time[lent])
    place = np.lexsort((time, subject))
    visits: dict[str, Any] = cohort._visits(
        np.append(np.arange(cohort.n_visits), rows[lent])[place]
    )
    visits |= {"subject": subject[place], "time": time[place]}
    if changing := [
        cohort.schema.terms.index(x) for x in cohort.schema.visit_terms if x in cohort.schema.terms
    ]:
        is_lent = place >= cohort.n_visits  # their own covariates keep their last values
        held = cohort.covariates_at(np.inf)[visits["subject"][is_lent]][:, changing]
        visits["visit_covariates"][is_lent, -len(changing) :] = held
    return replace(cohort, **visits, duration=stop, cause=0 * cohort.cause, event_after=None)


def _first_steps(cohort: Cohort) -> Steps | None:
    """Those that put each subject in the state that they are first followed in."""
    if cohort.steps is None or not cohort.schema.recurrent:
        return cohort.steps and cohort.steps.take(cohort.steps.event == 0)
    every, start = np.arange(cohort.n_subjects), cohort.start
    return Steps.merged((every, -np.inf, 0, NOT_AT_RISK, np.inf), (every, start, 0, AT_RISK, start))


def _with_events(planned: Cohort, first_steps: Steps | None, happened: Happened) -> Cohort:
    subject, time, cause, state = (x.numpy() for x in happened)
    schema, duration, causes = planned.schema, planned.duration.copy(), planned.cause.copy()
    origins = [origin for origin, _ in schema.transition_pairs]
    ends = ~np.isin(state, origins) if origins else state < 0
    duration[subject[ends]], causes[subject[state < 0]] = time[ends], 1 + cause[state < 0]
    later = tuple(x[state >= 0] for x in (subject, time, 1 + cause, state, time))
    steps = first_steps and Steps.merged(first_steps, later)
    return replace(planned, duration=duration, cause=causes, steps=steps)


def _between_visits(
    new: Cohort, planned: Cohort, real: Cohort, random: np.random.Generator
) -> Cohort:
    """Each cause is seen only at the next visit as often as it was in the `real` cohort."""
    assert real.event_after is not None
    counts = (
        np.bincount(real.cause, x, 1 + real.schema.n_causes)
        for x in (real.event_after < real.duration, None)
    )
    shares = next(counts) / next(counts).clip(min=1)
    is_hidden = random.random(new.n_subjects) < shares[new.cause]
    earlier = planned.time < new.duration[planned.subject]
    left, right = new.start.copy(), planned.duration.copy()
    np.maximum.at(left, planned.subject[earlier], planned.time[earlier])
    np.minimum.at(right, planned.subject[~earlier], planned.time[~earlier])
    left, right = (np.where(is_hidden, x, new.duration) for x in (left, right))
    return replace(new, event_after=left, duration=right)


def _as_diagnosed(exact: Cohort) -> Cohort:
    """Each illness is found at the first visit after its onset, if the subject lives that long."""
    steps, count, (subject, time) = exact.steps, exact.n_subjects, (exact.subject, exact.time)
    assert steps is not None
    onset = earliest(steps.subject[steps.state == ILL], steps.time[steps.state == ILL], count)
    is_held, is_ill = time <= exact.duration[subject], time >= onset[subject]
    found = earliest(subject[is_held & is_ill], time[is_held & is_ill], count)
    clear = latest(subject[is_held & ~is_ill], time[is_held & ~is_ill], count)
    seen = as_seen(found, exact.duration, steps.final_state() == DEAD)
    return replace(exact, steps=seen, last_clear=np.fmax(clear, exact.start))
