"""Ways of measuring a curve other than with independent normal noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import expit


class Measure(ABC):
    family: ClassVar[str] = "gaussian"
    """Its name in `model.families`."""

    @abstractmethod
    def draw(self, rng: Generator, curves: np.ndarray, times: np.ndarray, sd: float) -> np.ndarray:
        """Measurements of `curves` (subject, time). `sd` is σ, for a family that has one."""

    def parameters(self, outcome: str) -> dict[str, dict[str, float]]:
        """Grouped and named as in a fit."""
        return {}


@dataclass(frozen=True)
class Student(Measure):
    degrees_of_freedom: float
    family = "student"

    def draw(self, rng: Generator, curves: np.ndarray, times: np.ndarray, sd: float) -> np.ndarray:
        return curves + sd * rng.standard_t(self.degrees_of_freedom, curves.shape)

    def parameters(self, outcome: str) -> dict[str, dict[str, float]]:
        return {"degrees_of_freedom": {outcome: self.degrees_of_freedom}}


class Bernoulli(Measure):
    family = "bernoulli"

    def draw(self, rng: Generator, curves: np.ndarray, times: np.ndarray, sd: float) -> np.ndarray:
        return rng.binomial(1, expit(curves))


@dataclass(frozen=True)
class Ordinal(Measure):
    """Levels from 0. The `thresholds` are those after the first, which is 0."""

    thresholds: tuple[float, ...]
    family = "ordinal"

    def draw(self, rng: Generator, curves: np.ndarray, times: np.ndarray, sd: float) -> np.ndarray:
        return np.searchsorted([0, *self.thresholds], rng.logistic(curves))

    def parameters(self, outcome: str) -> dict[str, dict[str, float]]:
        return {"thresholds": {f"{outcome}_{k}": x for k, x in enumerate(self.thresholds, 2)}}


class Poisson(Measure):
    family = "poisson"

    def draw(self, rng: Generator, curves: np.ndarray, times: np.ndarray, sd: float) -> np.ndarray:
        return rng.poisson(np.exp(curves))


@dataclass(frozen=True)
class NegativeBinomial(Measure):
    dispersion: float
    family = "negative_binomial"

    def draw(self, rng: Generator, curves: np.ndarray, times: np.ndarray, sd: float) -> np.ndarray:
        return rng.poisson(rng.gamma(1 / self.dispersion, self.dispersion * np.exp(curves)))

    def parameters(self, outcome: str) -> dict[str, dict[str, float]]:
        return {"dispersion": {outcome: self.dispersion}}


@dataclass(frozen=True)
class Bounded(Measure):
    floor: float | None
    ceiling: float | None

    def draw(self, rng: Generator, curves: np.ndarray, times: np.ndarray, sd: float) -> np.ndarray:
        return np.clip(rng.normal(curves, sd), self.floor, self.ceiling)


@dataclass(frozen=True)
class Serial(Measure):
    """Noise with the correlation `share` exp(-|s - t| / `range`)."""

    share: float
    range: float

    def draw(self, rng: Generator, curves: np.ndarray, times: np.ndarray, sd: float) -> np.ndarray:
        correlations = self.share * np.exp(-np.abs(times - times[:, None]) / self.range)
        np.fill_diagonal(correlations, 1)
        return curves + sd * rng.normal(size=curves.shape) @ np.linalg.cholesky(correlations).T

    def parameters(self, outcome: str) -> dict[str, dict[str, float]]:
        return {"serial_share": {outcome: self.share}, "serial_range": {outcome: self.range}}
