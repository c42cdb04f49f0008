"""Product-limit estimates: the incidence of an event, and the chance of staying uncensored."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.errors import InputError
from torchfjm.levels import deviate
from torchfjm.metrics.inputs import as_follow_up, as_weights, check_positive_integer, tied_follow_up

Z_95 = deviate(0.95)


class Incidence(NamedTuple):
    """The cumulative incidence that `incidence` gives. Every field has the shape of its `times`.

    Args:
        estimate: The probability of the event by each time.
        lower: Its pointwise lower limit.
        upper: Its pointwise upper limit.

    Examples:
        >>> found = torchfjm.metrics.incidence(cohort.duration, cohort.event, [5, 10])
        >>> pd.DataFrame(found._asdict(), index=[5, 10]).round(2)
            estimate  lower  upper
        5       0.29   0.24   0.34
        10      0.52   0.45   0.59
    """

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
    weights: ArrayLike | None = None,
    level: float = 0.95,
) -> Incidence:
    """The Aalen-Johansen estimate of the probability of an event by each time.

    With one cause it is 1 minus Kaplan-Meier. The limits are Greenwood's, on the scale log(-log(1 -
    F)).

    Args:
        duration: Each subject's time of the event or of censoring: (subject).
        event: 0 for censoring, or else the number of the cause, from 1: (subject).
        times: The times at which to estimate it, of any shape.
        cause: The number of the cause, or None for an event of any cause.
        entry: The times of delayed entry. A subject is at risk on (entry, duration]: (subject).
        weights: Each subject's sampling weight, by default 1: (subject). Greenwood's variance then
            takes each risk set to have Kish's effective size, which is an approximation.
        level: The coverage of the limits.

    Returns:
        An `Incidence`, whose fields `estimate`, `lower` and `upper` have the shape of `times`. Past
        the last duration the estimate is NaN, unless nobody was left event-free. The limits are NaN
        where the estimate is 0 or 1, and so shows no variance.

    Examples:
        >>> torchfjm.metrics.incidence([1, 2, 3, 4], [1, 0, 1, 0], times=[1, 3, 5]).estimate
        array([0.25 , 0.625,   nan])
    """
    duration, event = as_follow_up(duration, event)
    if cause is not None:
        check_positive_integer("cause", cause)
    duration, entry, times = tied_follow_up(duration, event, entry, times)
    if np.isnan(times).any():
        raise InputError("times has missing values. Leave them out.")

    weights = as_weights(weights, len(event))
    return _with_limits(*aalen_johansen(duration, event, times, cause, entry, weights), level)


def aalen_johansen(
    duration: np.ndarray,
    event: np.ndarray,
    times: ArrayLike,
    cause: int | None,
    entry: np.ndarray | None,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and its variance, from arguments that have been checked."""
    table, times = _life_table(duration, event, cause, entry, weights), np.asarray(times)
    survival = np.cumprod(np.append(1, 1 - _ratio(table.events, table.at_risk)))
    steps = survival[:-1] * _ratio(table.cases, table.at_risk)
    # As a share of a total that is 1 but for rounding, so that certainty comes out as exactly 1.
    others = survival[:-1] * _ratio(table.events - table.cases, table.at_risk)
    curve = steps.cumsum() / (steps.cumsum() + others.cumsum() + survival[1:])
    squares = _life_table(duration, event, cause, entry, weights**2).at_risk
    effective = [x * _ratio(table.at_risk, squares) for x in table[1:]]
    variance = _greenwood_variance(LifeTable(table.time, *effective), survival[:-1], curve)

    known = (times <= duration.max(initial=-np.inf)) | (survival[-1] == 0)
    passed = np.searchsorted(table.time, times, "right")
    estimate = np.where(known, np.append(0, curve)[passed], np.nan)
    return estimate, np.append(0, variance)[passed]


def uncensored_probability(
    duration: np.ndarray, event: np.ndarray, times: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """G(t-), the Kaplan-Meier chance of no censoring before t. At a tie, events come first."""
    table = _life_table(duration, event, weights=weights)
    curve = np.cumprod(
        np.append(1, 1 - _ratio(table.censored, table.censored + np.append(table.at_risk[1:], 0)))
    )
    return curve[np.searchsorted(table.time, times, "left")]


def _life_table(
    duration: np.ndarray,
    event: np.ndarray,
    cause: int | None = None,
    entry: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> LifeTable:
    weights = as_weights(weights, len(duration))
    time, position = np.unique(duration, return_inverse=True)
    events, censored = (np.bincount(position, weights * x) for x in (event > 0, event == 0))
    at_risk = (events + censored)[::-1].cumsum()[::-1]
    if entry is not None:
        late = np.bincount(np.searchsorted(time, entry, "right"), weights, 1 + len(time))
        at_risk = (at_risk - late[:0:-1].cumsum()[::-1]).clip(min=events + censored)
    cases = events if cause is None else np.bincount(position, weights * (event == cause))
    return LifeTable(time, at_risk, events, cases, censored)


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


def _with_limits(estimate: np.ndarray, variance: np.ndarray, level: float) -> Incidence:
    rest = np.where((estimate > 0) & (estimate < 1), 1 - estimate, np.nan)
    power = np.exp(deviate(level) * np.sqrt(variance) / (rest * np.log(rest)))
    return Incidence(estimate, 1 - rest**power, 1 - rest ** (1 / power))


def _ratio(count: np.ndarray, total: np.ndarray) -> np.ndarray:
    """An empty risk set adds nothing."""
    return np.divide(count, total, out=np.zeros(len(count)), where=total > 0)
