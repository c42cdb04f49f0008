"""The true hazards, and the times of events under them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.errors import InputError, suggest
from torchfjm.simulate.associations import ASSOCIATIONS
from torchfjm.simulate.markers import Markers
from torchfjm.simulate.onsets import CumulativeHazard, nodes
from torchfjm.simulate.treatment import Treatment

_SUBJECTS_AT_ONCE = 2000


@dataclass(frozen=True, kw_only=True)
class Hazards(Markers):
    """h(t) = h₀(t) exp(z(t)'γ + what it sees of the outcomes), with Weibull baselines.

    It sees either the scores, or the value, slope and average of each whole noise-free curve.
    """

    coefficients: dict[str, float]
    """By term, named as in a fit: `age` and `shared_1` or, with causes, `death:age`.

    In place of the scores, it may have any of `y1_value`, `y1_slope` (per unit of the schedule's
    time) and `y1_average` (from 0 to t) for each outcome. Nothing is centred.
    """
    final_hazard: ArrayLike
    """H₀ at the end of the study. It broadcasts to (stratum, cause)."""
    shape: ArrayLike = 1.0
    """The Weibull shape. It broadcasts to (stratum, cause)."""
    causes: Sequence[str] = ()
    """The competing causes, if there are any."""
    strata: Sequence[str] = ()
    """The sites, if there are any. A subject is as likely to be at one as at another."""
    treatment: Treatment | None = None
    """A covariate that changes."""

    @property
    def association(self) -> dict[str, list[str]]:
        """By outcome, what some cause's hazard sees of its curve. Empty if it sees the scores."""
        terms = {term.removeprefix(at) for term in self.coefficients for at in self._prefixes}
        seen = {y: [kind for kind in ASSOCIATIONS if f"{y}_{kind}" in terms] for y in self.outcomes}
        return {outcome: kinds for outcome, kinds in seen.items() if kinds}

    @property
    def model_options(self) -> dict[str, Any]:
        """The `model` keys under which a fit has this form."""
        seen = {y: kinds if kinds[1:] else kinds[0] for y, kinds in self.association.items()}
        if not seen:
            return super().model_options
        association = "value" if seen == dict.fromkeys(self.outcomes, "value") else seen
        return super().model_options | {"association": association, "baseline": "weibull"}

    def cumulative_hazard(self, times: ArrayLike, cause: int = 1, stratum: int = 0) -> np.ndarray:
        """The true cumulative baseline hazard H₀, with every term of the hazard at 0.

        A fit reports its baseline for an average subject instead.

        Args:
            times: Times from 0 to the end of the study: (time).
            cause: The number of the cause, from 1.
            stratum: The number of the stratum, from 0.

        Returns:
            An array (time).

        Examples:
            >>> torchfjm.simulate.case_2(10).truth.cumulative_hazard([0, 0.5, 1])
            array([0.   , 0.865, 1.73 ])
        """
        final_hazard, shape = self._baseline(stratum, cause - 1)
        return final_hazard * (np.asarray(times) / self.end) ** shape

    @property
    def _prefixes(self) -> list[str]:
        return [f"{cause}:" for cause in self.causes] or [""]

    @property
    def _n_baselines(self) -> tuple[int, int]:
        return len(self.strata) or 1, len(self.causes) or 1

    def _baseline(self, stratum: int, cause: int) -> tuple[float, float]:
        final_hazard = np.broadcast_to(self.final_hazard, self._n_baselines)
        shape = np.broadcast_to(self.shape, self._n_baselines)
        return float(final_hazard[stratum, cause]), float(shape[stratum, cause])

    def _steady_log_risk(self, covariates: Mapping[str, Any], scores: np.ndarray) -> np.ndarray:
        """(subject, cause) The part of the log risk that does not change in time."""
        terms = [*covariates, *self.score_variances]
        features = np.column_stack([*covariates.values(), scores])
        if self.association:
            terms, features = [*covariates], features[:, : len(covariates)]
            self._check_terms(terms)
        effects = [np.array([self.coefficients[at + x] for x in terms]) for at in self._prefixes]
        return np.column_stack([features @ effect for effect in effects])

    def _check_terms(self, covariates: list[str]) -> None:
        """A term that is left out counts as 0, so a misspelt one would pass unnoticed."""
        terms = [f"{outcome}_{kind}" for outcome in self.outcomes for kind in ASSOCIATIONS]
        terms += [*covariates, *([self.treatment.name] if self.treatment else [])]
        known = [at + term for at in self._prefixes for term in terms]
        for name in sorted(set(self.coefficients) - set(known)):
            raise InputError(f"A hazard on the curves has no term {name!r}. {suggest(name, known)}")

    def _onsets(
        self,
        needed: np.ndarray,
        stratum: np.ndarray,
        scores: np.ndarray,
        covariates: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        """(subject, cause) When each cumulative hazard, without its steady risk, reaches `needed`.

        Among `covariates`, the treatment is the time of its start.
        """
        onsets = np.empty_like(needed)
        for s, k in np.ndindex(self._n_baselines):
            rows, (final_hazard, shape) = np.flatnonzero(stratum == s), self._baseline(s, k)
            if not (self.association or self.treatment):
                onsets[rows, k] = self.end * (needed[rows, k] / final_hazard) ** (1 / shape)
                continue
            design = self._log_risk_design(self._prefixes[k], self.end * nodes(shape))
            for start in range(0, len(rows), _SUBJECTS_AT_ONCE):
                part = rows[start : start + _SUBJECTS_AT_ONCE]
                known = [covariates[name][part] for name in self.mean_effects]
                log_risk = np.column_stack([np.ones(len(part)), *known, scores[part]]) @ design
                hazard, target = CumulativeHazard(log_risk, shape), needed[part, k] / final_hazard
                if self.treatment:
                    name = self.treatment.name
                    ratio = np.exp(self.coefficients[self._prefixes[k] + name])
                    untreated = hazard((covariates[name][part] / self.end).clip(0, 1))
                    target = np.minimum(target, untreated) + (target - untreated).clip(0) / ratio
                onsets[part, k] = self.end * hazard.inverse(target)
        return onsets

    def _log_risk_design(self, prefix: str, times: np.ndarray) -> np.ndarray:
        """(1 + mean covariate + score, time) The curves' part of a log risk is linear in those."""
        design = np.zeros((1 + len(self.mean_effects) + len(self.score_variances), len(times)))
        for kind, feature in ASSOCIATIONS.items():
            weights = [self.coefficients.get(f"{prefix}{y}_{kind}", 0.0) for y in self.outcomes]
            if any(weights):
                design += feature(partial(self._weighted_design, weights), times, self.end)
        return design

    def _weighted_design(self, weights: list[float], times: np.ndarray) -> np.ndarray:
        """The same for a weighted sum of the outcomes, by moving one input at a time from 0."""
        n_known, curves = len(self.mean_effects), []
        for inputs in np.eye(1 + n_known + len(self.score_variances))[:, None, 1:]:
            known = dict(zip(self.mean_effects, inputs.T, strict=False))
            curves.append(self.trajectories(inputs[:, n_known:], times, **known)[0] @ weights)
        return np.array([curves[0], *(curve - curves[0] for curve in curves[1:])])
