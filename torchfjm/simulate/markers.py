"""The true trajectories of the outcomes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.simulate.measures import Measure, Serial

Curves = Callable[[np.ndarray], np.ndarray]
"""From times mapped to [0, 1] (time) to values (time, curve)."""


@dataclass(frozen=True, kw_only=True)
class Markers:
    """Xⱼ(t) = μⱼ(t) + Σ z·effectⱼ(t) + βⱼ U(t) + sⱼ Wⱼ(t), measured with noise on a schedule.

    In the paper's equation 1, sⱼ is βⱼ. It may instead be given as `specific_scale`, and it is 1 if
    each Wⱼ has its own covariance.
    """

    schedule: np.ndarray
    """The planned visits, from 0 to the end of the study."""
    outcomes: list[str]
    means: Curves
    shared: Curves
    specific: Curves
    """With a covariance for each outcome, it gives (outcome, time, rank)."""
    shared_eigenvalues: np.ndarray
    specific_eigenvalues: np.ndarray
    """(rank), or (outcome, rank) for a covariance for each outcome, in that outcome's units."""
    scale: np.ndarray
    noise_variance: np.ndarray
    specific_scale: np.ndarray | None = None
    mean_effects: Mapping[str, np.ndarray | Curves] = field(default_factory=dict)
    """By covariate, the effect of one unit on each outcome: a shift, or a curve in time."""
    lines: bool = False
    """Declares that every curve is straight, so that the true model is of the linear kind."""
    measures: Mapping[str, Measure] = field(default_factory=dict)
    """By outcome, for any that is not its curve plus independent normal noise."""

    @property
    def end(self) -> float:
        return float(self.schedule[-1])

    @property
    def has_own_covariances(self) -> bool:
        return self.specific_eigenvalues.ndim == 2

    @property
    def score_variances(self) -> dict[str, float]:
        """By score, named and ordered as in a fit."""
        shape = len(self.outcomes), self.specific_eigenvalues.shape[-1]
        rows = [self.shared_eigenvalues, *np.broadcast_to(self.specific_eigenvalues, shape)]
        return {
            f"{process}_{k}": float(eigenvalue)
            for process, row in zip(["shared", *self.outcomes], rows, strict=True)
            for k, eigenvalue in enumerate(row, start=1)
        }

    @property
    def model_options(self) -> dict[str, Any]:
        """The `model` keys under which a fit has this form."""
        keys: dict[str, Any] = {}
        if self.mean_effects:
            keys["mean_covariates"] = {
                name: "smooth" if callable(effect) else "shift"
                for name, effect in self.mean_effects.items()
            }
        if families := {y: x.family for y, x in self.measures.items() if x.family != "gaussian"}:
            keys["families"] = families
        if serial := [y for y, x in self.measures.items() if isinstance(x, Serial)]:
            keys["serial"] = serial
        if self.lines:
            keys["kind"] = "linear"
        elif self.has_own_covariances:
            keys["specific"] = "own"
        elif self.specific_scale is not None:
            keys["specific"] = "scaled"
        return keys

    def mean_curves(self, times: ArrayLike) -> np.ndarray:
        """The true mean curves μ_j(t), with every covariate at 0.

        Args:
            times: Times from 0 to the end of the study: (time).

        Returns:
            An array (time, outcome).

        Examples:
            >>> torchfjm.simulate.case_2(10).truth.mean_curves([0.0])
            array([[0., 5.]])
        """
        return self.means(np.asarray(times) / self.end)

    def effect_curves(self, covariate: str, times: ArrayLike) -> np.ndarray:
        """(time, outcome) The effect of one unit of a covariate on the means."""
        effect, unit_times = self.mean_effects[covariate], np.asarray(times) / self.end
        return effect(unit_times) if callable(effect) else np.tile(effect, (len(unit_times), 1))

    def shared_eigenfunctions(self, times: ArrayLike) -> np.ndarray:
        """The true eigenfunctions φ_l of the shared process.

        Args:
            times: Times from 0 to the end of the study: (time).

        Returns:
            An array (time, rank).

        Examples:
            >>> torchfjm.simulate.case_2(10).truth.shared_eigenfunctions([0.0]).round(2)
            array([[0.  , 1.41]])
        """
        return self.shared(np.asarray(times) / self.end)

    def specific_eigenfunctions(self, times: ArrayLike) -> np.ndarray:
        """The true eigenfunctions ψ_l of the specific process.

        Args:
            times: Times from 0 to the end of the study: (time).

        Returns:
            An array (time, rank), or (outcome, time, rank) if each outcome has its own covariance.

        Examples:
            >>> torchfjm.simulate.case_2(10).truth.specific_eigenfunctions([1.0]).round(2)
            array([[-1.41,  1.41]])
        """
        return self.specific(np.asarray(times) / self.end)

    def trajectories(
        self, scores: np.ndarray, times: ArrayLike, **covariates: np.ndarray
    ) -> np.ndarray:
        """The outcomes without noise (subject, time, outcome), from scores (subject, score).

        `covariates` (subject) are needed only for those with an effect on the means.
        """
        rank = len(self.shared_eigenvalues)
        own = scores[:, rank:].reshape(len(scores), len(self.outcomes), -1).swapaxes(0, 1)
        shared = scores[:, :rank] @ self.shared_eigenfunctions(times).T
        specific = np.moveaxis(own @ self.specific_eigenfunctions(times).swapaxes(-1, -2), 0, -1)
        if self.has_own_covariances:
            values = self.scale * shared[..., None] + specific
        elif self.specific_scale is not None:
            values = self.scale * shared[..., None] + self.specific_scale * specific
        else:
            values = self.scale * (shared[..., None] + specific)
        for name in self.mean_effects:
            values += covariates[name][:, None, None] * self.effect_curves(name, times)
        return self.mean_curves(times) + values

    def to_dict(self, n_points: int = 101) -> dict[str, Any]:
        """Plain values, under the keys of a fit's summary, with the curves on a grid."""
        times = np.linspace(0, self.end, n_points)
        values: dict[str, Any] = {
            "scale": self._by_outcome(self.scale),
            "noise_variance": self._by_outcome(self.noise_variance),
            "shared_eigenvalues": self.shared_eigenvalues.tolist(),
            "specific_eigenvalues": self.specific_eigenvalues.tolist(),
            "times": times.tolist(),
            "mean_curves": self._by_outcome(self.mean_curves(times).T),
            "shared_eigenfunctions": self.shared_eigenfunctions(times).T.tolist(),
            "specific_eigenfunctions": self.specific_eigenfunctions(times)
            .swapaxes(-1, -2)
            .tolist(),
        }
        if self.has_own_covariances:
            own = list(self.score_variances.items())[len(self.shared_eigenvalues) :]
            values["specific_eigenvalues"] = dict(own)
        if self.specific_scale is not None:
            values["specific_scale"] = self._by_outcome(self.specific_scale)
        if self.mean_effects:
            values["mean_effects"] = self._average_effects()
        for outcome, measure in self.measures.items():
            for group, named in measure.parameters(outcome).items():
                values[group] = values.get(group, {}) | named
        return values | (self._line_parameters() if self.lines else {})

    def _line_parameters(self) -> dict[str, dict[str, float]]:
        spread = np.diag(np.sqrt(list(self.score_variances.values())))
        at_zero = {name: np.zeros(len(spread)) for name in self.mean_effects}
        mean = self.mean_curves([0, 1])
        random = self.trajectories(spread, [0, 1], **at_zero) - mean
        return {
            "intercept": self._by_outcome(mean[0]),
            "slope": self._by_outcome(mean[1] - mean[0]),
            "intercept_variance": self._by_outcome((random[:, 0] ** 2).sum(0)),
            "slope_variance": self._by_outcome(((random[:, 1] - random[:, 0]) ** 2).sum(0)),
        }

    def _by_outcome(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self.outcomes, values.tolist(), strict=True))

    def _average_effects(self) -> dict[str, float]:
        nodes, weights = _unit_quadrature()
        averages = {
            name: self._by_outcome(weights @ effect(nodes) if callable(effect) else effect)
            for name, effect in self.mean_effects.items()
        }
        return {
            f"{outcome}:{name}": average[outcome]
            for outcome in self.outcomes
            for name, average in averages.items()
        }


def orthonormal(curves: Curves) -> Curves:
    """Gram-Schmidt on [0, 1]."""
    nodes, weights = _unit_quadrature()
    values = curves(nodes)
    whitening = np.linalg.inv(np.linalg.cholesky(values.T * weights @ values)).T
    return lambda time: curves(time) @ whitening


def _unit_quadrature() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(200)
    return (nodes + 1) / 2, weights / 2
