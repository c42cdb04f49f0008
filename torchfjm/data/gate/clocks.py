"""Signs that some of the times are on another clock, or in another unit.

Such data fit quietly and forecast wrongly. Visits that simply stop early must raise no alarm.
"""

import re
from collections.abc import Iterator

import numpy as np

from torchfjm.data.arrays import Floats, Mask
from torchfjm.data.by_subject import earliest, latest
from torchfjm.data.covariates.columns import Covariate
from torchfjm.data.events.follow_up import FollowUp
from torchfjm.data.reading.records import Records
from torchfjm.times import after

# Wide enough for visits that end early or run on, and too narrow for months against years.
_SAME_UNIT = (0.1, 10)
_ENOUGH = 10  # subjects or events, before a pattern in them counts as more than chance
_REMEDY = (
    "The two may be on different clocks, such as age and time since baseline. Check that "
    "data.time, data.duration and any data.entry count from the same zero, in the same unit."
)


def doubt_two_clocks(
    records: Records, follow_up: FollowUp, covariates: list[Covariate]
) -> str | None:
    """A warning, or None. Call it before any visit or subject is left out for its times."""
    first = earliest(records.visits.subject, follow_up.time, len(records.ids))
    last = latest(records.visits.subject, follow_up.time, len(records.ids))
    seen = ~np.isnan(last) & ~np.isnan(follow_up.duration)
    if not seen.any():
        return None
    first, last, duration = first[seen], last[seen], follow_up.duration[seen]
    event, within = follow_up.cause[seen] > 0, follow_up.tolerance
    entry = None if follow_up.entry is None else follow_up.entry[seen]
    numeric = {x.name: x.values[seen][event] for x in covariates if x.labels is None}
    wait, span = (duration - last)[event], last - first
    visited = float(np.quantile(span, 0.95))

    sign = (
        _most_follow(first, "first visit", duration, within)
        or (entry is not None and _most_follow(entry, "entry", duration, within))
        or _wait_is_a_covariate(wait, numeric)
        or _long_wait(wait, "events", visited, _events_end_visits(span, event))
        or (entry is not None and _long_wait(entry - last, "entries", visited))
        or _other_unit(last, duration, event)
    )
    return f"{sign} {_REMEDY}" if sign else next(_smaller_unit(records, follow_up), None)


def doubt_study_days(records: Records, time: Floats) -> Iterator[str]:
    """Warn of a column such as ADaM's ADY, in which day 1 follows day -1."""
    name = records.options.time
    is_named = re.fullmatch(r"(visits\.)?[a-z]{1,5}dy", name.lower())
    if is_named and not records.options.study_days and (time < 0).any() and not (time == 0).any():
        yield (
            f"{name!r} seems to hold study days, which have no day 0, so the first day is not time "
            f"0 and earlier visits are a day too far off. Set data.study_days: [{name}], and list "
            "the duration there too if it counts the first day as 1."
        )


def _smaller_unit(records: Records, follow_up: FollowUp) -> Iterator[str]:
    """For each further column of times. A larger unit puts them past the duration, an error."""
    options, subject, count = records.options, records.visits.subject, len(records.ids)
    start = np.zeros(count) if follow_up.entry is None else follow_up.entry
    pairs = {}
    if options.event_after and (clear := follow_up.event_after) is not None:
        at_visit = np.bincount(subject, follow_up.time == clear[subject], count) > 0
        usable = (follow_up.cause > 0) & (clear > 0) & ~at_visit
        pairs[repr(options.event_after)] = np.where(usable, clear, np.nan) - start
    for key, name in options.illness.items():
        assert follow_up.illness is not None
        times = follow_up.illness[key == "by"]
        at_visit = np.bincount(subject, follow_up.time == times[subject], count) > 0
        pairs[repr(name)] = np.where((times > start) & ~at_visit, times, np.nan) - start
    if (rows := follow_up.episodes) is not None:
        pairs[f"data.{records.episodes_key}"] = latest(rows.subject, rows.stop, count) - start
    for name, times in pairs.items():
        if _always_early(times, follow_up.duration - start):
            yield _early(f"The times of {name}", "the subject's duration")
    if options.entry and (late := start > 0).sum() >= _ENOUGH:
        first = earliest(subject, follow_up.time, count)
        late &= first > 0
        if (
            _always_early(start[late], first[late])
            and _iqr(np.log(start[late] / first[late])) < 0.1
        ):
            yield _early(f"The times of {options.entry!r}", "the subject's first visit")


def _always_early(times: Floats, ends: Floats) -> bool:
    known = np.isfinite(times) & (ends > 0)
    return bool(known.sum() >= _ENOUGH and np.quantile(times[known] / ends[known], 0.95) < 0.25)


def _early(times: str, end: str) -> str:
    return (
        f"{times} are nearly all under a quarter of {end}, so the two may be on different clocks. "
        "Give them from the same zero, in the same unit."
    )


def _most_follow(time: Floats, name: str, duration: Floats, within: float) -> str | None:
    late = after(time, duration, within)
    if len(late) < _ENOUGH or late.mean() <= 0.5:
        return None
    return f"For {late.mean():.0%} of the subjects, the {name} comes after the duration."


def _wait_is_a_covariate(wait: Floats, covariates: dict[str, Floats]) -> str | None:
    """An age at the event, less a time since baseline, is about the age at baseline."""
    for name, values in covariates.items():
        known = ~np.isnan(values)
        if known.sum() < _ENOUGH:
            continue
        whole, rest = wait[known], (wait - values)[known]
        if np.median(abs(rest)) < np.median(whole) / 4 and _iqr(rest) < _iqr(whole) / 2:
            return f"The time from a subject's last visit to their event is about their {name!r}."
    return None


def _events_end_visits(span: Floats, event: Mask) -> bool:
    """Whether those with an event have far shorter series of visits, as if it cut them off."""
    enough = min(event.sum(), (~event).sum()) >= _ENOUGH
    return bool(enough and span[event].mean() < 0.75 * span[~event].mean())


def _long_wait(wait: Floats, name: str, visited: float, cut_off: bool = False) -> str | None:
    """On one clock, the earliest events come soon after a last visit, even if most come late.

    A cohort of survivors has a wait too, so it must be a long one, unless the visits are `cut_off`.
    """
    wait = wait[~np.isnan(wait)]
    if len(wait) < _ENOUGH or not visited:
        return None
    shortest = np.quantile(wait, 0.02)
    if shortest <= (visited if cut_off else max(2 * visited, _iqr(wait))):
        return None
    return (
        f"Nearly all {name} come {shortest:.3g} or more after the subject's last visit, though a "
        f"subject's visits span only about {visited:.3g}."
    )


def _other_unit(last: Floats, duration: Floats, event: Mask) -> str | None:
    last_visit, longest = last.max(), duration.max()
    if min(last_visit, longest) <= 0 or _SAME_UNIT[0] < last_visit / longest < _SAME_UNIT[1]:
        return None
    if last_visit < longest and _visits_stop_early(last, duration, event):
        return None
    return f"The last visit is at {last_visit:g}, and the longest duration is {longest:g}."


def _visits_stop_early(last: Floats, duration: Floats, event: Mask) -> bool:
    """Whether the visits simply end early, which also makes the two clocks look different.

    If so, they cover much of the short follow-ups, and are no longer in the long ones.
    """
    covered = np.divide(last, duration, out=np.zeros(len(last)), where=duration > 0)
    most = max(np.quantile(x, 0.95) for x in (covered, covered[event]) if len(x))
    shorter, longer = np.array_split(last[np.argsort(duration)][len(last) // 4 :], 2)
    return bool(most > 0.15 and len(longer) >= _ENOUGH and longer.mean() < 1.2 * shorter.mean())


def _iqr(values: Floats) -> float:
    return float(np.ptp(np.quantile(values, [0.25, 0.75])))
