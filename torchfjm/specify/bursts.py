"""Finding events that crowd together in time: bursts that no spline can follow, and grids."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchfjm.data.cohort import Cohort
from torchfjm.nn.baselines.smooth import SplineBaseline
from torchfjm.nn.events.interval import spread_over_intervals
from torchfjm.options import ModelOptions
from torchfjm.specify.hazards import make_events

N_BINS, NEWTON_STEPS, SMOOTHING = 200, 12, 2.0
MARGINS = (0.002, 0.01)
"""Of the follow-up: the least and the most time that an event is taken to have been rounded by."""
LEAST_EVENTS, LEAST_SHARE = 5, 0.02
"""Beyond those expected, and as a share of all the events, for a burst to matter."""
LEAST_TIED_SHARE = 0.1
"""So many at one time are a burst, though a spline could rise to them at an end of follow-up."""
LEAST_EVIDENCE = 7.0
"""The log likelihood ratio of a burst, beyond the log of the number of events."""
LEAST_TIED_HAZARD = 0.05
"""The share of those at risk who have the event at one time, on average, for ties to matter."""


class Burst(NamedTuple):
    event: str
    start: float
    end: float
    n_events: int


class Grid(NamedTuple):
    event: str
    n_events: int
    n_times: int


def find_burst(cohort: Cohort, options: ModelOptions) -> Burst | None:
    """The first cause's whose events crowd beyond what a spline for its crude hazard expects.

    This is Kulldorff's scan statistic, over runs of consecutive events.
    """
    for cause, name in enumerate(cohort.schema.event_names, 1):
        start, stop, event = _at_risk(cohort, cause, options)
        times = np.sort(stop[event])
        if len(times) <= LEAST_EVENTS:
            continue
        values, counts = np.unique(times, return_counts=True)
        if counts.max() > max(LEAST_EVENTS, LEAST_TIED_SHARE * len(times)):
            tied = values[counts.argmax()]
            return Burst(name, tied, tied, int(counts.max()))
        edges = np.linspace(start.min(), stop.max(), N_BINS + 1)
        exposure = np.diff(_time_before(stop, edges) - _time_before(start, edges)).clip(min=0)
        total = np.append(0, _smooth_counts(np.histogram(times, edges)[0], exposure).cumsum())
        usual_gap = np.median(np.diff(np.unique(np.append(edges[0], times))))
        margin = np.clip(usual_gap, *np.multiply(MARGINS, np.ptp(edges)))
        best = (LEAST_EVIDENCE + math.log(len(times)), None)
        before, through = (np.interp(x, edges, total) for x in (times - margin, times))
        least = max(LEAST_EVENTS, LEAST_SHARE * len(times))
        for count in np.unique(np.geomspace(least + 1, len(times), 20).astype(int)).tolist():
            expected = (through[count - 1 :] - before[: len(times) - count + 1]).clip(min=1e-9)
            at = int(expected.argmin())
            excess = count - expected[at]
            evidence = count * math.log(count / expected[at]) - excess
            if excess >= least and evidence > best[0]:
                found = Burst(name, times[at], times[at + count - 1], count)
                best = (evidence, found)  # type: ignore[assignment]
        if best[1]:
            return best[1]
    return None


def find_grid(cohort: Cohort) -> Grid | None:
    """The first cause most of whose events share their exact times with many of those at risk."""
    for cause, name in enumerate(cohort.schema.event_names, 1):
        spells = cohort.spells(cause)
        is_exact = spells.event.copy()
        if (clear := cohort.clear_until(cause)) is not None:
            is_exact &= clear[spells.subject] == spells.stop
        times, counts = np.unique(spells.stop[is_exact], return_counts=True)
        opened, closed = (np.searchsorted(np.sort(x), times) for x in (spells.start, spells.stop))
        tied_hazard = counts @ ((counts - 1) / (opened - closed).clip(min=1))
        is_coarse = counts.sum() >= 4 * max(len(times), LEAST_EVENTS)
        if is_coarse and (len(times) <= 10 or tied_hazard > LEAST_TIED_HAZARD * counts.sum()):
            return Grid(name, int(counts.sum()), len(times))
    return None


def _at_risk(cohort: Cohort, cause: int, options: ModelOptions) -> tuple[np.ndarray, ...]:
    """The start, the stop and the event of each spell, on the clock of the cause's baseline."""
    subject, start, stop, event, since = cohort.spells(cause)
    if (clear := cohort.clear_until(cause)) is not None:
        ends = map(torch.tensor, (clear[subject[event]], stop[event]))
        stop = stop.copy()
        stop[event] = spread_over_intervals(*ends).numpy()
    in_gaps = cause - 1 in make_events(cohort.schema, options).gap_causes
    return (start - since, stop - since, event) if in_gaps else (start, stop, event)


def _time_before(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Σ min(time, edge), at each edge."""
    ascending = np.sort(times)
    passed = np.searchsorted(ascending, edges)
    return np.append(0, ascending.cumsum())[passed] + edges * (len(times) - passed)


def _smooth_counts(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The expected `counts` under a Poisson regression on the spline baseline, lightly smoothed."""
    with torch.device("cpu"):
        basis = SplineBaseline().basis
        design = basis((torch.arange(N_BINS, dtype=torch.float64) + 0.5) / N_BINS).numpy()
        root = basis.roughness_root(2).numpy()
    penalty = SMOOTHING * root.T @ root + 1e-6 * np.eye(len(root))
    coefficients = np.zeros(len(root))
    expected = crude = exposure * counts.sum() / exposure.sum()
    for _ in range(NEWTON_STEPS):
        gradient = (counts - expected) @ design - penalty @ coefficients
        step = np.linalg.solve(design.T * expected @ design + penalty, gradient)
        coefficients += step / max(1, (design @ step).max() / 2)
        expected = crude * np.exp(design @ coefficients)
    return expected
