"""What happened to a cohort after some time, estimated without a model.

Each function takes the subjects who are at risk at `times[0]`, and gives its estimate at `times`.
"""

import numpy as np

from torchfjm.data.cohort import Cohort

TURNBULL_STEPS = 500
MOST_CELLS = 200


def state_occupancy(cohort: Cohort, times: np.ndarray) -> np.ndarray:
    """Aalen and Johansen's chance of each state: (state, time)."""
    n_states, first = len(cohort.schema.state_names), cohort.until(times[0]).steps
    assert first is not None
    jumps, increments = _nelson_aalen(cohort, times[0])
    origin, target = np.array(cohort.schema.transition_pairs).T
    chances = [np.bincount(first.final_state(), minlength=n_states) / cohort.n_subjects]
    for increment in increments.T:
        flow = chances[-1][origin] * increment
        moved = np.bincount(target, flow, n_states) - np.bincount(origin, flow, n_states)
        chances.append(chances[-1] + moved)
    return np.array(chances)[np.searchsorted(jumps, times, "right")].T


def mean_recurrences(cohort: Cohort, times: np.ndarray) -> np.ndarray:
    """Cook and Lawless's mean number (time), of which a terminal event stops any more.

    Time not at risk is left out, so it estimates the number for subjects who are always at risk.
    """
    jumps, increments = _nelson_aalen(cohort, times[0])
    alive = np.cumprod(np.append(1, 1 - increments[:-1].sum(0)))[:-1]
    return np.append(0, np.cumsum(alive * increments[-1]))[np.searchsorted(jumps, times, "right")]


def turnbull(cohort: Cohort, times: np.ndarray) -> np.ndarray:
    """Each cause's cumulative incidence (cause, time) from intervals, by Turnbull's EM.

    With many distinct times, the mass lies on `MOST_CELLS` quantiles of them.
    """
    assert cohort.event_after is not None
    after, n_causes = cohort.event_after.clip(min=times[0]), cohort.schema.n_causes
    ends = np.unique(np.append(after, cohort.duration))
    ends = ends[ends > times[0]]
    ends = np.unique(np.quantile(ends, np.linspace(0, 1, MOST_CELLS), method="higher"))
    last = np.where(cohort.event, np.searchsorted(ends, cohort.duration), len(ends))
    first = np.minimum(np.searchsorted(ends, after, "right"), last)
    cells, causes = np.arange(len(ends) + 1), 1 + np.arange(n_causes)[:, None]
    possible = ((first[:, None] <= cells) & (cells <= last[:, None]))[:, None]
    possible = possible & ((cohort.cause[:, None, None] == causes) | ~cohort.event[:, None, None])
    support = possible.reshape(cohort.n_subjects, -1).astype(float)
    mass = np.full(support.shape[1], 1 / support.shape[1])
    for _ in range(TURNBULL_STEPS):
        mass *= (1 / (support @ mass)) @ support / cohort.n_subjects
    cumulative = np.pad(mass.reshape(n_causes, -1).cumsum(1), ((0, 0), (1, 0)))
    return cumulative[:, np.searchsorted(ends, times, "right")]


def _nelson_aalen(cohort: Cohort, start: float) -> tuple[np.ndarray, np.ndarray]:
    """The events' times after `start` (jump), and each cause's hazard at them (cause, jump)."""
    jumps = np.unique(cohort.events().time)
    jumps, increments = jumps[jumps > start + cohort.tolerance], []
    for cause in range(1, 1 + cohort.schema.n_causes):
        spells = cohort.spells(cause)
        opened, closed = (np.searchsorted(np.sort(x), jumps) for x in (spells.start, spells.stop))
        onsets = np.sort(spells.stop[spells.event])
        counts = np.searchsorted(onsets, jumps, "right") - np.searchsorted(onsets, jumps)
        increments.append(counts / (opened - closed).clip(min=1))
    return jumps, np.array(increments)
