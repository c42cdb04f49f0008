"""Harrell's concordance, in O(n log n)."""

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.errors import InputError

TIE = 1e-8
"""Risks this close count as equal."""
FEW_PAIRS = 100_000
"""Up to here, comparing every pair is quicker."""


def concordance(duration: ArrayLike, event: ArrayLike, risk: ArrayLike) -> float:
    """The share of comparable pairs in which the earlier event has the higher risk.

    Equal risks count a half. At equal times an event precedes a censoring, and two events are not
    compared. With no comparable pair the result is NaN.
    """
    duration, event, risk = as_survival_data(duration, event, risk)
    order = np.lexsort((~event, duration))
    duration, event, risk = duration[order], event[order], risk[order]
    times = duration[event]
    tied_events = np.searchsorted(times, times, "right") - np.searchsorted(times, times, "left")
    later = np.searchsorted(duration, times, "left") + tied_events
    pairs = (len(risk) - later).sum()
    if not pairs:
        return float("nan")
    ascending = np.sort(risk)
    clearly_below = np.searchsorted(ascending, risk[event] - TIE, "left")
    not_above = np.searchsorted(ascending, risk[event] + TIE, "right")
    count = _count_below(
        np.searchsorted(ascending, risk), np.tile(later, 2), np.append(clearly_below, not_above)
    )
    return float(count / (2 * pairs))


def as_survival_data(
    duration: ArrayLike, event: ArrayLike, risk: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three checked vectors. A NaN is refused, since it would sort as the highest risk."""
    duration, event, risk = (np.asarray(x, dtype=float) for x in (duration, event, risk))
    if not (duration.ndim == 1 and duration.shape == event.shape == risk.shape):
        shapes = [duration.shape, event.shape, risk.shape]
        raise InputError(f"duration, event and risk need one value a subject, not shapes {shapes}.")
    if np.isnan(duration).any() or np.isnan(risk).any() or (event * (event - 1)).any():
        raise InputError("duration and risk must not be missing, and event must be 0 or 1.")
    return duration, event.astype(bool), risk


def _count_below(ranks: np.ndarray, start: np.ndarray, limit: np.ndarray) -> int:
    """Over all the queries, how many of `ranks[start:]` are below `limit`: a wavelet matrix.

    Each round sorts stably on one bit, from the highest, and follows every query's range into the
    half that shares its limit's bit.
    """
    if len(ranks) * len(start) <= FEW_PAIRS:
        below = ranks.astype(np.int32) < limit.astype(np.int32)[:, None]
        later = np.arange(len(ranks), dtype=np.int32) >= start.astype(np.int32)[:, None]
        return int(np.count_nonzero(below & later))
    stop, count = np.full_like(start, len(ranks)), np.zeros_like(start)
    for bit in reversed(range(len(ranks).bit_length())):
        low = (ranks >> bit) & 1 == 0
        lows = np.concatenate([[0], low.cumsum()])
        high = (limit >> bit) & 1 == 1
        first, last = lows[start], lows[stop]
        count += high * (last - first)
        start = np.where(high, lows[-1] + start - first, first)
        stop = np.where(high, lows[-1] + stop - last, last)
        ranks = np.concatenate([ranks[low], ranks[~low]])
    return int(count.sum())
