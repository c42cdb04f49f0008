"""The metrics' arguments, checked."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.data.ties import distinct, snap, tie
from torchfjm.errors import InputError
from torchfjm.times import rounding


class Forecasts(NamedTuple):
    """The subjects who are event-free at a landmark, with their risks up to `end`.

    Times that are the same have one value, so plain comparisons follow the rule for times.
    """

    duration: np.ndarray
    event: np.ndarray
    risk: np.ndarray
    end: float
    weights: np.ndarray


def as_forecasts(
    duration: ArrayLike,
    event: ArrayLike,
    risk: ArrayLike,
    landmark: float,
    horizon: float,
    weights: ArrayLike | None = None,
) -> Forecasts:
    """Keep those followed past the landmark. The others have no forecast, so theirs may be NaN."""
    duration, event = as_follow_up(duration, event)
    risk = as_vector("risk", risk, len(duration))
    landmark, horizon = _as_time("landmark", landmark), _as_time("horizon", horizon)
    if not (np.isfinite(landmark) and 0 < horizon < np.inf):
        raise InputError(
            f"Landmark {landmark} and horizon {horizon} make no window. Give a finite landmark "
            "and a positive, finite horizon."
        )
    (duration,), (start, end) = on_one_clock([duration], np.array([landmark, landmark + horizon]))
    at_risk = duration > start
    if n_missing := np.count_nonzero(~np.isfinite(risk[at_risk])):
        raise InputError(
            f"risk is missing or infinite for {n_missing} of the subjects followed past the "
            "landmark. Give each of them a forecast."
        )
    return Forecasts(
        duration[at_risk],
        event[at_risk],
        risk[at_risk],
        end,
        as_weights(weights, len(risk))[at_risk],
    )


def as_weights(weights: ArrayLike | None, length: int) -> np.ndarray:
    found = np.ones(length) if weights is None else as_vector("weights", weights, length)
    if not (np.isfinite(found) & (found > 0)).all():
        raise InputError("weights has values that are missing, or not above 0. Leave those out.")
    return found


def on_one_clock(
    columns: list[np.ndarray], asked: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Tie the subjects' times, and move each time that is `asked` about onto the one it equals."""
    stored = max(rounding(distinct(column)) for column in columns)
    columns, within = tie(columns, stored)
    return columns, snap(asked, distinct(*columns), within)


def as_follow_up(duration: ArrayLike, event: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Finite durations, and events as integers: 0 for censored, or else the cause."""
    duration = as_vector("duration", duration)
    event = as_vector("event", event, len(duration))
    if not np.isfinite(duration).all():
        raise InputError("duration has missing or infinite values. Leave those subjects out.")
    if not (np.isfinite(event) & (event >= 0) & (event == event.round())).all():
        raise InputError(
            "event has missing, negative or fractional values. Code censoring as 0 and the causes "
            "as 1, 2, ..."
        )
    return duration, event.astype(np.int64)


def tied_follow_up(
    duration: np.ndarray, event: np.ndarray, entry: ArrayLike | None, asked: ArrayLike = ()
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The durations, the entries if there are any, and the times `asked` about, `on_one_clock`."""
    columns = [duration] if entry is None else [duration, as_vector("entry", entry, len(duration))]
    columns, times = on_one_clock(columns, as_numbers("times", asked))
    if entry is None:
        return columns[0], None, times
    _check_entry(columns[1], columns[0], event)
    return columns[0], columns[1], times


def _check_entry(entry: np.ndarray, duration: np.ndarray, event: np.ndarray) -> None:
    in_time = np.where(event > 0, entry < duration, entry <= duration)
    if not in_time.all():
        raise InputError(
            f"entry is missing, or not before the duration, for {np.count_nonzero(~in_time)} "
            "subjects. Put both on one clock, or leave those subjects out."
        )


def as_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """Floats. NumPy would turn dates and time spans into counts of some tiny unit."""
    try:
        if (array := np.asarray(values)).dtype.kind == "O" and array.size:
            array = np.asarray(array.flat[0])
        if array.dtype.kind not in "mM" and getattr(getattr(values, "dtype", 0), "kind", "") != "M":
            return np.asarray(values, dtype=float)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not numeric ({error}). Give plain numbers.") from None
    raise InputError(
        f"{name} holds dates or time spans. Give all the times as numbers of one unit, by dividing "
        "a span by pd.Timedelta(days=1) for instance."
    )


def _as_time(name: str, value: float) -> float:
    if (number := as_numbers(name, value)).size != 1:
        raise InputError(f"{name} is one time, not {number.size}. Score each window in turn.")
    return number.item()


def as_vector(name: str, values: ArrayLike, length: int | None = None) -> np.ndarray:
    """One float a subject."""
    vector = as_numbers(name, values)
    if vector.ndim != 1 or length not in (None, len(vector)):
        in_all = "" if length is None else f", {length} in all"
        raise InputError(f"{name} has shape {vector.shape}. Give one number a subject{in_all}.")
    return vector


def check_probabilities(risk: np.ndarray) -> None:
    if ((risk < -1e-9) | (risk > 1 + 1e-9)).any():
        raise InputError(
            f"risk runs from {risk.min():g} to {risk.max():g}. Give the probability of the event "
            "in the window, between 0 and 1."
        )


def check_positive_integer(name: str, value: int) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} is {value!r}. Give a whole number, 1 or more.")
