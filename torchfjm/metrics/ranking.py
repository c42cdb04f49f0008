"""Harrell's concordance, in O(n log n)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchfjm.errors import InputError
from torchfjm.metrics.inputs import (
    as_follow_up,
    as_vector,
    as_weights,
    check_positive_integer,
    tied_follow_up,
)

TIE = 1e-8
"""Risks this close count as equal. Near 0 or 1, it is a share of the distance from there."""
FEW_PAIRS = 100_000
"""Up to here, comparing every pair is quicker."""


def concordance(
    duration: ArrayLike,
    event: ArrayLike,
    risk: ArrayLike,
    entry: ArrayLike | None = None,
    stratum: ArrayLike | None = None,
    cause: int = 1,
    weights: ArrayLike | None = None,
) -> float:
    """Harrell's C: the share of comparable pairs in which the earlier event has the higher risk.

    Equal risks count a half. At equal times an event precedes a censoring, and two events are not
    compared.

    Args:
        duration: Each subject's time of the event or of censoring: (subject).
        event: 0 for censoring, or else the number of the cause, from 1: (subject).
        risk: Any number that is higher for a subject at greater risk: (subject).
        entry: The times of delayed entry. An event is not compared with a subject who has yet to
            enter: (subject).
        stratum: Each subject's label. Pairs are compared only within a stratum: (subject).
        cause: The number of the cause of interest. An event of another cause censors.
        weights: Each subject's sampling weight, by default 1: (subject). A pair has their product.

    Returns:
        The concordance, where 0.5 is a coin toss. With no comparable pair it is NaN.

    Examples:
        Of the five comparable pairs, four are in the right order.

        >>> torchfjm.metrics.concordance([1, 2, 6, 7], [1, 1, 0, 0], [0.9, 0.3, 0.4, 0.1])
        0.8
    """
    duration, codes = as_follow_up(duration, event)
    check_positive_integer("cause", cause)
    failed, risk = codes == cause, as_vector("risk", risk, len(duration))
    if np.isnan(risk).any():
        raise InputError("risk has missing values. Leave those subjects out.")
    duration, entry, _ = tied_follow_up(duration, codes, entry)
    totals, weights = np.zeros(2), as_weights(weights, len(risk))
    groups: list[Any] = [slice(None)]
    if stratum is not None:
        labels = np.asarray(stratum)
        if labels.shape != duration.shape or (labels := pd.factorize(labels)[0]).min(initial=0) < 0:
            raise InputError("stratum needs one label for each subject, with none missing.")
        groups = [labels == label for label in np.unique(labels)]
    for rows in groups:
        # Those who leave after an event, less those who also enter at or after it.
        subjects = np.stack([risk[rows], weights[rows]])
        times, cases = duration[rows][failed[rows]], subjects[:, failed[rows]]
        order = np.lexsort((~failed[rows], duration[rows]))
        ascending = np.sort(times)
        tied = np.searchsorted(ascending, times, "right") - np.searchsorted(ascending, times)
        totals += _pairs(
            cases, subjects[:, order], np.searchsorted(duration[rows][order], times) + tied
        )
        if entry is not None:
            entries = entry[rows]
            order = np.argsort(entries)
            totals -= _pairs(cases, subjects[:, order], np.searchsorted(entries[order], times))
    return float(totals[0] / totals[1]) if totals[1] else float("nan")


def ranks_among(ascending: np.ndarray, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each `risk`, how many of the sorted ones are clearly below it, and are not above it."""
    margin = TIE * np.minimum(np.abs(risk), np.abs(1 - risk)).clip(max=1)
    return ascending.searchsorted(risk - margin), ascending.searchsorted(risk + margin, "right")


def _pairs(cases: np.ndarray, others: np.ndarray, start: np.ndarray) -> tuple[float, float]:
    """The concordant pairs, and all the pairs, of each case with `others[:, start:]`.

    Both have a row of risks and a row of weights.
    """
    (risk, weights), ascending = others, np.sort(others[0])
    limits = np.concatenate(ranks_among(ascending, cases[0]))
    below = _weight_below(np.searchsorted(ascending, risk), weights, np.tile(start, 2), limits)
    later = np.append(weights[::-1].cumsum()[::-1], 0)[start]
    return float(np.sum(below * np.tile(cases[1], 2))) / 2, float(np.sum(later * cases[1]))


def _weight_below(
    ranks: np.ndarray, weights: np.ndarray, start: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """For each query, the weight of those of `ranks[start:]` below `limit`: a wavelet matrix.

    Each round sorts stably on one bit, from the highest, and follows every query's range into the
    half that shares its limit's bit.
    """
    if len(ranks) * len(start) <= FEW_PAIRS:
        below = ranks.astype(np.int32) < limit.astype(np.int32)[:, None]
        later = np.arange(len(ranks), dtype=np.int32) >= start.astype(np.int32)[:, None]
        return np.einsum("qr,r->q", below & later, weights)
    stop, total = np.full_like(start, len(ranks)), np.zeros(len(start))
    for bit in reversed(range(len(ranks).bit_length())):
        low = (ranks >> bit) & 1 == 0
        lows, sums = (np.concatenate([[0], x.cumsum()]) for x in (low, low * weights))
        high = (limit >> bit) & 1 == 1
        first, last = lows[start], lows[stop]
        total += high * (sums[stop] - sums[start])
        start = np.where(high, lows[-1] + start - first, first)
        stop = np.where(high, lows[-1] + stop - last, last)
        ranks, weights = (np.concatenate([x[low], x[~low]]) for x in (ranks, weights))
    return total
