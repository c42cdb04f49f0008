"""A known joint model, and cohorts drawn from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError

Curves = Callable[[np.ndarray], np.ndarray]
"""From times mapped to [0, 1] (time) to values (time, curve)."""
Covariates = Callable[[np.random.Generator, int], dict[str, np.ndarray]]

MOST_VALUES = 300_000_000


@dataclass(frozen=True)
class Truth:
    """The parameters of a joint model, with a Weibull baseline and a schedule of visits."""

    time: str
    """The name of the time column."""
    schedule: np.ndarray
    """The planned visits, from 0 to the end of the study."""
    outcomes: list[str]
    means: Curves
    shared: Curves
    specific: Curves
    shared_eigenvalues: np.ndarray
    specific_eigenvalues: np.ndarray
    scale: np.ndarray
    noise_variance: np.ndarray
    coefficients: dict[str, float]
    """By term, named as in a fit: the covariates, then all the scores."""
    final_hazard: float
    """H₀ at the end of the study."""
    censoring: tuple[float, float]
    """Censoring is uniform on this range, and everyone left is censored at the end."""
    shape: float = 1.0
    covariates: Covariates = field(default=lambda rng, n: {})

    @property
    def end(self) -> float:
        return float(self.schedule[-1])

    def mean_curves(self, times: ArrayLike) -> np.ndarray:
        """(time, outcome)"""
        return self.means(np.asarray(times) / self.end)

    def shared_eigenfunctions(self, times: ArrayLike) -> np.ndarray:
        """(time, rank)"""
        return self.shared(np.asarray(times) / self.end)

    def specific_eigenfunctions(self, times: ArrayLike) -> np.ndarray:
        """(time, rank)"""
        return self.specific(np.asarray(times) / self.end)

    def cumulative_hazard(self, times: ArrayLike) -> np.ndarray:
        return self.final_hazard * (np.asarray(times) / self.end) ** self.shape

    def trajectories(self, scores: np.ndarray, times: ArrayLike) -> np.ndarray:
        """The outcomes without noise (subject, time, outcome), from scores (subject, score)."""
        rank = len(self.shared_eigenvalues)
        own = scores[:, rank:].reshape(len(scores), len(self.outcomes), -1)
        shared = scores[:, :rank] @ self.shared_eigenfunctions(times).T
        specific = self.specific_eigenfunctions(times) @ own.swapaxes(1, 2)
        return self.mean_curves(times) + self.scale * (shared[..., None] + specific)

    def draw(self, n_subjects: int, seed: int = 0) -> "Simulation":
        """A simulated cohort. One seed gives one cohort."""
        most = MOST_VALUES // (len(self.schedule) * len(self.outcomes))
        if not 1 <= n_subjects <= most or seed < 0:
            raise InputError(
                f"Cannot simulate {n_subjects:,} subjects with seed {seed}. Ask for 1 to {most:,}, "
                "with a seed that is not negative."
            )
        rng = np.random.default_rng(seed)
        covariates = self.covariates(rng, n_subjects)
        specific = np.tile(self.specific_eigenvalues, len(self.outcomes))
        spread = np.sqrt(np.append(self.shared_eigenvalues, specific))
        scores = rng.normal(size=(n_subjects, len(spread))) * spread
        features = np.column_stack([*covariates.values(), scores])
        log_risk = features @ np.array(list(self.coefficients.values()))

        needed = rng.exponential(size=n_subjects) / np.exp(log_risk)
        onset = self.end * (needed / self.final_hazard) ** (1 / self.shape)
        censoring = np.minimum(rng.uniform(*self.censoring, n_subjects), self.end)
        duration = np.minimum(onset, censoring)

        subject, visit = np.nonzero(self.schedule <= duration[:, None])
        values = self.trajectories(scores, self.schedule)[subject, visit]
        values += rng.normal(size=values.shape) * np.sqrt(self.noise_variance)
        by_subject = {"followup": duration, "event": (onset <= censoring).astype(int), **covariates}
        visits = pd.DataFrame(
            {"id": subject + 1, self.time: self.schedule[visit]}
            | {name: column[subject] for name, column in by_subject.items()}
            | dict(zip(self.outcomes, values.T, strict=True))
        )
        roles = {"id": "id", "time": self.time, "duration": "followup", "event": "event"}
        columns = roles | {"outcomes": self.outcomes, "covariates": list(covariates)}
        return Simulation(visits, columns, self, scores, log_risk)

    def to_dict(self, n_points: int = 101) -> dict[str, Any]:
        """Plain values, under the keys of a fit's summary, with the curves on a grid."""
        times = np.linspace(0, self.end, n_points)
        return {
            "coefficients": self.coefficients,
            "scale": dict(zip(self.outcomes, self.scale.tolist(), strict=True)),
            "noise_variance": dict(zip(self.outcomes, self.noise_variance.tolist(), strict=True)),
            "shared_eigenvalues": self.shared_eigenvalues.tolist(),
            "specific_eigenvalues": self.specific_eigenvalues.tolist(),
            "times": times.tolist(),
            "mean_curves": dict(
                zip(self.outcomes, self.mean_curves(times).T.tolist(), strict=True)
            ),
            "shared_eigenfunctions": self.shared_eigenfunctions(times).T.tolist(),
            "specific_eigenfunctions": self.specific_eigenfunctions(times).T.tolist(),
            "cumulative_hazard": self.cumulative_hazard(times).tolist(),
        }


@dataclass(frozen=True)
class Simulation:
    """A simulated cohort."""

    visits: pd.DataFrame
    """One row a visit. Ids count from 1."""
    columns: dict[str, Any]
    """The `data` keys that describe `visits`."""
    truth: Truth
    scores: np.ndarray
    """(subject, score)"""
    log_risk: np.ndarray
    """(subject)"""

    def cohort(self) -> Cohort:
        return Cohort.from_frame(self.visits, **self.columns)
