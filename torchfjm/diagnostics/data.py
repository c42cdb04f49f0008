"""What is doubtful before any fitting."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from torchfjm.data.by_subject import opens_subject
from torchfjm.data.cohort import Cohort
from torchfjm.diagnostics.remedies import Remedies, advise
from torchfjm.nn.joint import JointModel
from torchfjm.specify.bursts import find_burst, find_grid

MOST_DEVIATIONS = 20
"""A value this many standard deviations from its mean is an outlier."""
LEAST_EVENTS = 10
"""The events that each smooth baseline needs, on average."""
LEAST_REPEATED = 10
"""The subjects with two measurements of an outcome, which alone show its noise."""
MOST_UNSEEN = 0.2
"""The share of the time at risk, or of the events, that may lie outside the visits' range."""


def review_data(cohort: Cohort, model: JointModel, remedies: Remedies) -> Iterator[str]:
    """Warnings about `cohort`, for an adapted `model`."""
    yield from cohort.doubts
    if cohort.schema.has_event:
        yield from _late_first_visits(cohort)
        yield from _strata_without_events(cohort)
        yield from _small_strata(cohort, model, remedies)
        yield from _events_on_a_grid(cohort)
        yield from _bursts_beyond_the_baseline(cohort, remedies)
    yield from _gap_in_visits(cohort, model, remedies)
    yield from _follow_up_beyond_curves(cohort, model)
    yield from _measured_once(cohort)
    yield from _outliers(cohort, model)
    yield from _binary_as_gaussian(cohort, remedies)
    yield from _equal_replicates(cohort, model)
    yield from _few_events(cohort, model, remedies)


def _late_first_visits(cohort: Cohort) -> Iterator[str]:
    first_visits = cohort.time[opens_subject(cohort.subject)]
    schema, span = cohort.schema, np.ptp(cohort.time)
    if cohort.entry is None and first_visits.min() > span / 4 and first_visits.std() > span / 20:
        advice = advise("set data.entry", None if schema.origin else "data.origin")
        yield (
            f"Subjects are first seen at different times, long after {schema.time_label} = 0, yet "
            f"count as at risk from 0. {advice}"
        )


def _strata_without_events(cohort: Cohort) -> Iterator[str]:
    schema, (subject, _, codes) = cohort.schema, cohort.events()
    if cohort.stratum is not None:
        for code, cause in enumerate(schema.event_names, 1):
            events = np.bincount(cohort.stratum[subject], codes == code, schema.n_strata)
            for name in compress(schema.stratum_names, events == 0):
                yield f"The stratum {name!r} has no {cause}, so it is forecast none. Merge it."


def _small_strata(cohort: Cohort, model: JointModel, remedies: Remedies) -> Iterator[str]:
    """Warn of too few events for smooth baselines, each of which has two coefficients or more."""
    if cohort.stratum is not None and model.head.baseline.is_smooth:
        subject, _, cause = cohort.events()
        n_baselines = len(np.unique(cohort.stratum[subject] + 1j * cause))
        if cohort.n_events < LEAST_EVENTS * n_baselines:
            yield (
                f"There are only {cohort.n_events} events for {n_baselines} smooth baselines, "
                "which inflates the hazard coefficients. "
                + advise(remedies.baseline("breslow"), "merge strata")
            )


def _events_on_a_grid(cohort: Cohort) -> Iterator[str]:
    if grid := find_grid(cohort):
        remedy = (
            "Give data.diagnosis with data.interval_censored: true, or the last clear visit as "
            "data.event_after, which removes the bias."
        )
        if cohort.steps is not None:
            remedy = (
                "Give the true times if you can. data.interval_censored removes the bias, but is "
                "for one event a subject."
            )
        yield (
            f"The {grid.n_events:,} events{_of(cohort, grid.event)} are tied at only "
            f"{grid.n_times:,} distinct time{'s' * (grid.n_times > 1)}, as if dated by a scheduled "
            "visit. Taken as exact, those times are too late, and can bias the forecasts and "
            f"shrink the hazard coefficients by a third or more. {remedy}"
        )


def _bursts_beyond_the_baseline(cohort: Cohort, remedies: Remedies) -> Iterator[str]:
    if remedies.model.baseline in ("spline", "weibull") and (
        burst := find_burst(cohort, remedies.model)
    ):
        start, end = f"{burst.start:.4g}", f"{burst.end:.4g}"
        when = f"at {end}" if start == end else f"from {start} to {end}"
        yield (
            f"{burst.n_events:,} events{_of(cohort, burst.event)} come in a burst {when} "
            f"({cohort.schema.time_label}). The {remedies.model.baseline} baseline may not follow "
            f"it, and then the forecasts are wrong. {advise(remedies.baseline('piecewise'))}"
        )


def _of(cohort: Cohort, event: str) -> str:
    return f" of {event!r}" * (cohort.schema.n_causes > 1)


def _gap_in_visits(cohort: Cohort, model: JointModel, remedies: Remedies) -> Iterator[str]:
    basis = model.mfmm.basis
    start, end = basis.domain.tolist()
    times = np.concatenate([[start], np.unique(cohort.time), [end]])
    gaps = np.diff(times) / (end - start)
    at = gaps.argmax()
    at_edge = at in (0, len(gaps) - 1)
    if (
        remedies.model.has_splines
        and gaps[at] > 0.3
        and (at_edge or gaps[at] * basis.n_intervals > 1.5)
    ):
        beyond = min((cohort.time <= times[at]).mean(), (cohort.time > times[at]).mean())
        advice = advise(
            "leave model.domain out" if at_edge else None,
            "leave out the few visits across the gap" if 0 < beyond < 0.05 else None,
            remedies.automatic_smoothing(),
            otherwise="do not interpret the curves there",
        )
        yield (
            f"There is no visit between {times[at]:.4g} and {times[at + 1]:.4g} "
            f"({cohort.schema.time_label}), so the curves in that gap are a guess, and so is its "
            f"part of the eigenvalues. {advice}"
        )


def _follow_up_beyond_curves(cohort: Cohort, model: JointModel) -> Iterator[str]:
    """Warn if the hazard reads the curves over much time at risk that no visit covers."""
    if not model.association.reads_curves:
        return
    first, last = cohort.time.min(), cohort.time.max()
    start, onsets = cohort.start, cohort.events().time
    inside = cohort.duration.clip(first, last) - start.clip(first, last)
    time = 1 - inside.sum() / (cohort.duration - start).sum()
    events = 1 - np.isclose(onsets.clip(first, last), onsets).mean()
    if max(time, events) > MOST_UNSEEN:
        rule = "goes on as a line" if model.mfmm.basis.extrapolate else "keeps its end value"
        yield (
            f"{time:.0%} of the time at risk and {events:.0%} of the events lie outside the "
            f"visits, which run from {first:.4g} to {last:.4g} ({cohort.schema.time_label}). "
            f"There each curve {rule}, so the markers' hazard ratios rest largely on that guess. "
            "Censor the follow-up where the visits end."
        )


def _measured_once(cohort: Cohort) -> Iterator[str]:
    for name, column in zip(cohort.schema.outcomes, cohort.values.T, strict=True):
        counts = np.bincount(cohort.subject[~np.isnan(column)])
        repeated = np.count_nonzero(counts > 1)
        if repeated < min(LEAST_REPEATED, np.count_nonzero(counts) / 10):
            who = f"Only {repeated} of the subjects have" if repeated else "No subject has"
            yield (
                f"{who} more than one measurement of {name!r}, so its noise cannot be separated "
                "from its curves. Its noise variance, its components and its hazard coefficients "
                "rest on the model's form alone. Make it a covariate, or leave it out."
            )


def _outliers(cohort: Cohort, model: JointModel) -> Iterator[str]:
    schema, outcomes = cohort.schema, model.mfmm.outcomes
    for name, family, column, center, unit in zip(
        schema.outcomes,
        model.mfmm.family.each,
        cohort.values.T,
        outcomes.center.tolist(),
        outcomes.spread.tolist(),
        strict=True,
    ):
        is_told = any(doubt.startswith(f"{name!r} is ") for doubt in cohort.doubts)
        if (
            family.in_sums
            and not is_told
            and np.nanmax(np.abs(column - center)) > MOST_DEVIATIONS * unit
        ):
            skewed = "; if the outcome is skewed, use data.transforms"
            yield (
                f"A value of {schema.label(name)!r} lies over {MOST_DEVIATIONS} standard "
                "deviations from the mean, and will dominate the fit. If it is a code, list it in "
                f"data.missing_values{'' if name in schema.transforms else skewed}."
            )


def _binary_as_gaussian(cohort: Cohort, remedies: Remedies) -> Iterator[str]:
    for name, column in zip(cohort.schema.outcomes, cohort.values.T, strict=True):
        if len(np.unique(column[:1000])) > 3:  # two values and NaN
            continue
        between = (column > np.nanmin(column)) & (column < np.nanmax(column))
        if name not in remedies.model.families and not between.any():
            yield (
                f"The outcome {name!r} has only two values, but is fitted as Gaussian. "
                + advise(
                    remedies.family(name, "bernoulli"),
                    "give it gaussian in model.families to accept this",
                )
            )


def _equal_replicates(cohort: Cohort, model: JointModel) -> Iterator[str]:
    reasons = {each.reason for each in cohort.exclusions}
    ties_are_usual = model.mfmm.family.discrete or cohort.n_censored
    if ties_are_usual and {"repeated row", "another value at the same time"} <= reasons:
        yield (
            "Some visits have several readings, and those that agree were counted once. That "
            "biases a discrete or censored outcome. Give each reading a slightly different time, "
            "or a column of its own."
        )


def _few_events(cohort: Cohort, model: JointModel, remedies: Remedies) -> Iterator[str]:
    sizes = np.bincount([cause for cause, _ in model.terms.places], minlength=model.n_causes)
    if remedies.model.shrinkage:  # which holds the markers' terms still
        known = [cause for cause, term in model.terms.places if term < model.n_terms]
        sizes = np.bincount(known, minlength=model.n_causes)
    counts = np.array(list(cohort.events_by_cause.values()))
    worst = (counts - 2 * sizes).argmin()
    is_wide = remedies.shrinkage() is not None
    if (fewest := counts[worst]) < (10 if is_wide else 2) * sizes[worst]:
        advice = advise(
            remedies.shrinkage(),
            remedies.fewer_associations(),
            "use fewer covariates" if model.n_terms else None,
            remedies.ties(),
            otherwise="use more subjects",
        )
        yield (
            f"The hazard has {sizes[worst]} coefficients and only {fewest} events"
            f"{f' of {cohort.schema.cause_names[worst]!r}' if model.n_causes > 1 else ''}, "
            f"so their intervals cannot be trusted. {advice}"
        )
