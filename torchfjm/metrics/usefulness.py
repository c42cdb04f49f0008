"""Calibration as a regression, and the net benefit of acting on a forecast.

Both allow for censoring and competing events. Each gives rows of an estimate and its two limits.
"""

import numpy as np

from torchfjm.levels import deviate
from torchfjm.metrics.accuracy import censoring_weights
from torchfjm.metrics.inputs import Forecasts
from torchfjm.metrics.survival import aalen_johansen

MEASURES = ("observed_expected", "calibration_slope", "calibration_intercept")
THRESHOLDS = np.arange(1, 100) / 100
LEAST_RISK, MOST_STEPS, CURVE_POINTS = 1e-8, 50, 40


def calibration_measures(forecasts: Forecasts, cause: int, level: float) -> np.ndarray:
    """The `MEASURES`. The slope and the intercept are those of a logistic regression on the logit
    of the risk, with the AUC's weights for censoring. For the intercept, the slope is held at 1.
    """
    duration, event, risk, end, weights = forecasts
    found, sides = np.full((3, 3), np.nan), deviate(level) * np.array([0, -1, 1])
    observed, variance = aalen_johansen(duration, event, end, cause, None, weights)
    if observed > 0 and (expected := np.average(risk, weights=weights)) > 0:
        found[0] = observed / expected * np.exp(sides * np.sqrt(variance) / observed)
    logit = _logit(risk)
    for at, design, offset in ((1, np.c_[logit**0, logit], 0), (2, np.c_[logit**0], logit)):
        estimate, covariance = _logistic(design, offset, forecasts, cause)
        found[at] = estimate[-1] + sides * np.sqrt(covariance[-1, -1])
    return found


def calibration_curve(forecasts: Forecasts, cause: int, level: float) -> np.ndarray:
    """The same regression on a natural spline with three knots. The forecast risk comes first."""
    logit, (low, high) = _logit(forecasts.risk), np.quantile(forecasts.risk, [0.01, 0.99])
    knots, grid = (
        np.quantile(logit, [0.1, 0.5, 0.9]),
        np.linspace(low, high, CURVE_POINTS),
    )

    def design(x: np.ndarray) -> np.ndarray:
        if not (np.diff(knots) > 1e-6).all():
            return np.c_[x**0, x]
        cubes = (x[:, None] - knots).clip(min=0) ** 3
        bends = (cubes[:, :2] - cubes[:, 2:]) / (knots[2] - knots[:2])
        return np.c_[x**0, x, (bends[:, 0] - bends[:, 1]) / np.ptp(knots)]

    estimate, covariance = _logistic(design(logit), 0, forecasts, cause)
    rows = design(_logit(grid))
    margin = deviate(level) * np.sqrt((rows @ covariance * rows).sum(1))
    return np.c_[grid, _expit((rows @ estimate)[:, None] + margin[:, None] * [0, -1, 1])]


def net_benefit(forecasts: Forecasts, cause: int, level: float) -> np.ndarray:
    """Vickers's, of treating those whose risk reaches each of the `THRESHOLDS`.

    Their incidence is Aalen-Johansen's, and keeps its last value if none is followed to the end.
    """
    duration, event, risk, end, weights = forecasts
    size, rows, known = weights.sum() ** 2 / (weights**2).sum(), [], {0: (0.0, 0.0)}
    for threshold in THRESHOLDS:
        treated, odds = risk >= threshold, threshold / (1 - threshold)
        if (count := int(treated.sum())) not in known:
            until, own = min(end, duration[treated].max()), (duration[treated], event[treated])
            incidence, variance = aalen_johansen(*own, until, cause, None, weights[treated])
            known[count] = float(incidence), float(variance)
        share, gain = np.average(treated, weights=weights), known[count][0] * (1 + odds) - odds
        total = (share * (1 + odds)) ** 2 * known[count][1] + gain**2 * share * (1 - share) / size
        rows.append(share * gain + deviate(level) * np.sqrt(total) * np.array([0, -1, 1]))
    is_seen = np.isfinite(aalen_johansen(duration, event, end, cause, None, weights)[0])
    return np.where(is_seen, rows, np.nan) + 0.0


def _logistic(
    design: np.ndarray, offset: np.ndarray | float, forecasts: Forecasts, cause: int
) -> tuple[np.ndarray, np.ndarray]:
    """By Newton's method, with the sandwich covariance. Both are NaN if there is no maximum."""
    found, estimate = censoring_weights(forecasts, cause), np.zeros(design.shape[1])
    for _step in range(MOST_STEPS):
        if isinstance(found, str):
            break
        weights, chance = found.case + found.control, _expit(offset + design @ estimate)
        scores = design * (found.case - weights * chance)[:, None]
        information = design.T * (weights * chance * (1 - chance)) @ design
        if not information.any() or np.linalg.cond(information) > 1e12:
            break
        step = (inverse := np.linalg.inv(information)) @ scores.sum(0)
        size = np.sqrt(np.mean((design @ step) ** 2))
        estimate += step / max(1, size / 2)
        if size < 1e-8:
            return estimate, inverse @ scores.T @ scores @ inverse
    return np.nan * estimate, np.nan * np.outer(estimate, estimate)


def _logit(risk: np.ndarray) -> np.ndarray:
    risk = risk.clip(LEAST_RISK, 1 - LEAST_RISK)
    return np.log(risk / (1 - risk))


def _expit(logit: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(logit / 2)) / 2
