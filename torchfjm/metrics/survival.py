"""Product-limit estimates: the incidence of an event, and the chance of staying uncensored."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.errors import InputError
from torchfjm.metrics.inputs import as_follow_up, check_positive_integer, tied_follow_up

Z_95 = NormalDist().inv_cdf(0.975)


class Incidence(NamedTuple):
    """A cumulative incidence with pointwise 95% limits, each in the shape of `times`."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class LifeTable(NamedTuple):
    """Counts at each distinct duration, in ascending order: every field is (time)."""

    time: np.ndarray
    at_risk: np.ndarray
    events: np.ndarray
    """Of any cause."""
    cases: np.ndarray
    """Of the cause of interest."""
    censored: np.ndarray


def incidence(
    duration: ArrayLike,
    event: ArrayLike,
    times: ArrayLike,
    cause: int | None = 1,
    entry: ArrayLike | None = None,
) -> Incidence:
    """The Aalen-Johansen probability of an event of `cause` (None: of any) by each of `times`.

    With one cause it is 1 - Kaplan-Meier. A subject is at risk on (entry, duration]. Past the
    last duration it is NaN, unless nobody was left event-free. The limits are Greenwood's, on the
    scale log(-log(1 - F)); they are NaN where the estimate is 0 or 1 and so shows no variance.
    """
    duration, event = as_follow_up(duration, event)
    if cause is not None:
        check_positive_integer("cause", cause)
    duration, entry, times = tied_follow_up(duration, event, entry, times)
    if np.isnan(times).any():
        raise InputError("times has missing values. Leave them out.")

    table = _life_table(duration, event, cause, entry)
    survival = np.cumprod(np.append(1, 1 - _ratio(table.events, table.at_risk)))
    steps = survival[:-1] * _ratio(table.cases, table.at_risk)
    # As a share of a total that is 1 but for rounding, so that certainty comes out as exactly 1.
    others = survival[:-1] * _ratio(table.events - table.cases, table.at_risk)
    curve = steps.cumsum() / (steps.cumsum() + others.cumsum() + survival[1:])
    variance = _greenwood_variance(table, survival[:-1], curve)

    known = (times <= duration.max(initial=-np.inf)) | (survival[-1] == 0)
    passed = np.searchsorted(table.time, times, "right")
    estimate = np.where(known, np.append(0, curve)[passed], np.nan)
    return _with_limits(estimate, np.append(0, variance)[passed])


def uncensored_probability(
    duration: np.ndarray, event: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """G(t-), the Kaplan-Meier chance of no censoring before t. At a tie, events come first."""
    table = _life_table(duration, event)
    curve = np.cumprod(np.append(1, 1 - _ratio(table.censored, table.at_risk - table.events)))
    return curve[np.searchsorted(table.time, times, "left")]


def _life_table(
    duration: np.ndarray,
    event: np.ndarray,
    cause: int | None = None,
    entry: np.ndarray | None = None,
) -> LifeTable:
    time, position, leaving = np.unique(duration, return_inverse=True, return_counts=True)
    entered = len(duration) if entry is None else np.searchsorted(np.sort(entry), time, "left")
    events = np.bincount(position, event > 0)
    cases = events if cause is None else np.bincount(position, event == cause)
    return LifeTable(time, entered - (leaving.cumsum() - leaving), events, cases, leaving - events)


def _greenwood_variance(table: LifeTable, before: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """The delta method on each time's multinomial counts; `before` is the survival just before.

    Var F(t) = Σ_{u ≤ t} (F(t) - F(u))² a(u) - 2 (F(t) - F(u)) b(u) + c(u), with the square
    expanded so that running sums give every t at once.
    """
    n = table.at_risk.astype(float)
    a = _ratio(table.events, n * (n - table.events))
    b = before * _ratio(table.cases, n**2)
    c = before**2 * _ratio(table.cases * (n - table.cases), n**3)
    linear, constant = a * curve + b, a * curve**2 + 2 * b * curve + c
    return (curve**2 * a.cumsum() - 2 * curve * linear.cumsum() + constant.cumsum()).clip(min=0)


def _with_limits(estimate: np.ndarray, variance: np.ndarray) -> Incidence:
    rest = np.where((estimate > 0) & (estimate < 1), 1 - estimate, np.nan)
    power = np.exp(Z_95 * np.sqrt(variance) / (rest * np.log(rest)))
    return Incidence(estimate, 1 - rest**power, 1 - rest ** (1 / power))


def _ratio(count: np.ndarray, total: np.ndarray) -> np.ndarray:
    """An empty risk set adds nothing."""
    return np.divide(count, total, out=np.zeros(len(count)), where=total > 0)
