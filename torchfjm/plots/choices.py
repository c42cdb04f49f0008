"""Which outcome, times and subjects a plot shows."""

from collections.abc import Sequence

import numpy as np

from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError, suggest
from torchfjm.results.fit import Fit

GRID_POINTS = 81


def choose(kind: str, name: object, names: Sequence[str]) -> str:
    """One of `names`, by default the first."""
    if not names:
        raise InputError(f"This fit has no {kind} to plot.")
    if name is not None and str(name) not in names:
        raise InputError(f"There is no {kind} {name!r}. {suggest(str(name), names)}")
    return names[0] if name is None else str(name)


def domain_grid(fit: Fit, start: float = -np.inf, end: float = np.inf) -> np.ndarray:
    """Even times from `start` to `end`, as far as the fit has curves."""
    first, last = np.clip([start, end], *fit.model.mfmm.basis.domain.tolist())
    return np.linspace(first, last, GRID_POINTS)


def sample(positions: np.ndarray, most: int) -> np.ndarray:
    """All of `positions`, or `most` of them at random. They are the same every time."""
    if len(positions) <= most:
        return positions
    return np.sort(np.random.default_rng(0).choice(positions, most, replace=False))


def describe_sample(shown: int, total: int) -> str:
    if shown < total:
        return f"a random {shown:,} of {total:,} subjects"
    return f"{total:,} subject{'s' * (total != 1)}"


def check_cohort(fit: Fit, cohort: Cohort) -> None:
    """Refuse a cohort whose numbers would be drawn under the wrong names."""
    if not isinstance(cohort, Cohort):
        raise InputError(
            "This needs a Cohort. Make one with Cohort.from_schema(fit.schema, frame)."
        )
    fit.schema.require_same(cohort.schema)
