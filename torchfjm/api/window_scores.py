"""The scores of held-out forecasts of events, window by window."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfjm import metrics
from torchfjm.api.targets import target_names
from torchfjm.data.schema import RECURRENCE
from torchfjm.data.ties import snap
from torchfjm.levels import at_level
from torchfjm.metrics.accuracy import why_unscored
from torchfjm.metrics.bootstrap import percentile_limits, resample
from torchfjm.metrics.inputs import Forecasts, as_forecasts
from torchfjm.metrics.survival import uncensored_probability
from torchfjm.metrics.usefulness import (
    MEASURES,
    THRESHOLDS,
    calibration_curve,
    calibration_measures,
    net_benefit,
)
from torchfjm.parallel import in_processes
from torchfjm.results.evaluation import FURTHER_SCORES, KEYS, Scoring

SPREAD = (np.arange(5) + 0.5) / 5
"""An event within an interval is scored as if at each of these shares of it in turn."""


class Scores(NamedTuple):
    """The frames of an `Evaluation`, and the reason for each NaN in them."""

    table: pd.DataFrame
    averages: pd.DataFrame
    notes: list[str]


class _Window(NamedTuple):
    labels: dict[str, Any]
    bounds: tuple[float, float, int]
    """The landmark, the horizon and the number of the target."""
    repeats: list[pd.DataFrame]
    data: list[tuple[np.ndarray, ...]]
    """From `_as_copies`, for each repeat."""

    def forecasts(self, repeat: int = 0) -> Forecasts:
        duration, event, risk, weights = (x[:, x.shape[1] // 2] for x in self.data[repeat])
        return as_forecasts(duration, event, risk, *self.bounds[:2], weights)


def score_windows(risks: pd.DataFrame, scoring: Scoring) -> Scores:
    """Each measure is averaged over any repeats. All are resampled by the same subjects."""
    schema, level, subjects = (
        scoring.schema,
        scoring.level,
        pd.Index(risks.id.unique()).sort_values(),
    )
    # A state that can be left has no time of its event to rank subjects by.
    unranked = {schema.state_names[origin] for origin, _ in schema.transition_pairs}
    windows, rows, notes = _windows(risks, scoring), [], []

    def bootstrap(window: _Window) -> np.ndarray:
        """The measures, and then their values in each resample: (1 + resample, measure)."""
        measures: list[Callable[..., float]] = [metrics.auc, metrics.brier_score, _concordance]
        measures[2:] = [lambda *_: np.nan] if window.labels["cause"] in unranked else measures[2:]
        owners = [subjects.get_indexer(pd.Index(part.id)) for part in window.repeats]

        def statistic(chosen: np.ndarray) -> Any:
            counts, found = np.bincount(chosen, minlength=len(subjects)), []
            for owner, data in zip(owners, window.data, strict=True):
                *columns, weights = (x.repeat(counts[owner], 0).ravel() for x in data)
                found.append(
                    [x(*columns, *window.bounds, weights) for x in measures]
                    if len(weights)
                    else [np.nan] * 3
                )
            return np.mean(found, 0)

        drawn = resample(statistic, len(subjects), scoring.resamples, scoring.seed)
        return np.vstack([statistic(np.arange(len(subjects))), *drawn])

    draws = list((in_processes if scoring.resamples else map)(bootstrap, windows))
    of_first = {x.bounds: y for x, y in reversed(list(zip(windows, draws, strict=True)))}
    for window, drawn in zip(windows, draws, strict=True):
        labels, (start, horizon, target), part = (
            window.labels,
            window.bounds,
            pd.concat(window.repeats),
        )
        (duration, event, *_), end = window.data[0], start + horizon
        cases = (event == target) & (start < duration) & (duration <= end)
        row = labels | {"n_at_risk": len(duration), "n_cases": round(cases.mean(1).sum())}
        row |= _paired(drawn, of_first[window.bounds], level)
        if "log_score" in part:
            row["log_score"] = (part.log_score * _weights(part)).sum() / (
                part.log_score.notna() @ _weights(part) or np.nan
            )
        if "count" in part:
            row["count_error"] = (
                _count_error(part, end) if labels["cause"] == RECURRENCE else np.nan
            )
        each = [
            calibration_measures(window.forecasts(at), target, level)
            for at in range(len(window.data))
        ]
        for name, values in zip(MEASURES, np.mean(each, 0), strict=True):
            row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True))
        rows.append(row)
        limits = [row["auc_lower"], *[row["concordance_lower"]] * (labels["cause"] not in unranked)]
        reason = why_unscored(duration.ravel(), event.ravel(), *window.bounds)
        if gap := _gap(limits * bool(scoring.resamples), _groups(window, level), reason):
            cause = f" for {labels['cause']}" if len(target_names(schema)) > 1 else ""
            notes.append(f"The window from {start:.10g} to {end:.10g}{cause} {gap}")
    table = pd.DataFrame(rows)
    averages = at_level(_averages(table, np.array(draws), level), level)
    table = table.sort_values(KEYS[1:], kind="stable", ignore_index=True)
    return Scores(at_level(table, level), averages, notes)


def window_curves(risks: pd.DataFrame, scoring: Scoring) -> list[pd.DataFrame]:
    """The calibration by groups and as a curve, and the net benefit, from the first repeat."""
    level, groups, curves, benefits = scoring.level, [], [], []
    limits = ["lower", "upper"]
    for window in _windows(risks, scoring):
        forecasts, target = window.forecasts(), window.bounds[2]
        groups.append(_groups(window, level))
        curve = calibration_curve(forecasts, target, level).T
        curves.append(
            pd.DataFrame(
                window.labels | dict(zip(["predicted", "observed", *limits], curve, strict=True))
            )
        )
        policies = {window.labels["model"]: forecasts.risk}
        if window.labels["model"] == risks.model.iloc[0]:
            policies |= {"treat all": 1 + 0 * forecasts.risk, "treat none": 0 * forecasts.risk}
        for name, risk in policies.items():
            found = net_benefit(forecasts._replace(risk=risk), target, level).T
            columns = dict(zip(["net_benefit", *limits], found, strict=True))
            benefits.append(
                pd.DataFrame(window.labels | {"model": name, "threshold": THRESHOLDS} | columns)
            )
    return [at_level(pd.concat(x, ignore_index=True), level) for x in (groups, curves, benefits)]


def _windows(risks: pd.DataFrame, scoring: Scoring) -> list[_Window]:
    found, targets = [], target_names(scoring.schema)
    for key, part in risks.groupby(KEYS, sort=False):
        labels: dict[str, Any] = dict(zip(KEYS, key, strict=True))
        bounds = (labels["landmark"], labels["horizon"], 1 + targets.index(labels["cause"]))
        repeats = [x for _, x in part.groupby("repeat")] if "repeat" in part else [part]
        data = [_as_copies(x, bounds[0] + bounds[1], scoring.tolerance) for x in repeats]
        found.append(_Window(labels, bounds, repeats, data))
    return found


def _groups(window: _Window, level: float) -> pd.DataFrame:
    duration, event, risk, _, weights = window.forecasts()
    found = metrics.calibration(duration, event, risk, *window.bounds, 5, weights, level)
    return pd.DataFrame(window.labels | found._asdict())


def _averages(table: pd.DataFrame, draws: np.ndarray, level: float) -> pd.DataFrame:
    """A window with no AUC may still have a concordance, from a handful of subjects."""
    rows, of_first = [], dict[Any, np.ndarray]()
    for (model, cause), part in table[table.brier.notna()].groupby(KEYS[:2], sort=False):
        mean = draws[part.index].mean(0)
        row = {"model": model, "cause": cause} | _paired(
            mean, of_first.setdefault(cause, mean), level
        )
        rows.append(row | {name: part[name].mean() for name in FURTHER_SCORES if name in part})
    return pd.DataFrame(
        rows, columns=None if rows else [*KEYS[:2], *_paired(draws[0], draws[0], level)]
    )


def _paired(draws: np.ndarray, of_first: np.ndarray, level: float) -> dict[str, float]:
    """Each measure with its limits, and its difference from the first model's."""
    differences = np.nan * draws if draws is of_first else draws - of_first
    names = ["auc", "brier", "concordance", "auc_difference", "brier_difference"]
    found: dict[str, float] = {}
    for name, column in zip(names, [*draws.T, *differences.T[:2]], strict=True):
        lower, upper = percentile_limits(column[1:], level)
        found |= {name: column[0], f"{name}_lower": lower, f"{name}_upper": upper}
    return found


def _as_copies(part: pd.DataFrame, end: float, within: float) -> tuple[np.ndarray, ...]:
    """The duration, the event, the risk and the weight, each (subject, copy)."""
    duration, event, risk = (part[[name]].to_numpy() for name in ("duration", "event", "risk"))
    if "event_after" in part:
        duration = duration - SPREAD * (duration - part[["event_after"]].to_numpy())
    # The cohort knows how its times were stored, which the durations alone do not show.
    return tuple(
        np.broadcast_arrays(
            snap(duration, np.array([end]), within), event, risk, _weights(part)[:, None]
        )
    )


def _weights(part: pd.DataFrame) -> np.ndarray:
    return part.weight.to_numpy() if "weight" in part else np.ones(len(part))


def _gap(limits: list[float], calibration: pd.DataFrame, reason: str | None) -> str | None:
    """What a window lacks and why, as the rest of a sentence."""
    if reason:
        return f"has no AUC or Brier score: {reason}. Choose another landmark or horizon."
    gaps = []
    if np.isnan(limits).any():
        gaps.append(
            "lacks bootstrap limits, as too many resamples have no case or nobody followed to "
            "its end"
        )
    if calibration.observed.isna().any():
        gaps.append(
            "lacks the observed risk of a calibration group, as nobody in it is followed to the end"
        )
    return f"{'; it '.join(gaps)}. Choose a window with more subjects." if gaps else None


def _concordance(
    duration: np.ndarray,
    event: np.ndarray,
    risk: np.ndarray,
    landmark: float,
    horizon: float,
    cause: int,
    weights: np.ndarray,
) -> float:
    """Harrell's, over the events within the window."""
    duration, event, risk, end, weights = as_forecasts(
        duration, event, risk, landmark, horizon, weights
    )
    return metrics.concordance(
        duration, (event == cause) & (duration <= end), risk, weights=weights
    )


def _count_error(part: pd.DataFrame, end: float) -> float:
    """The mean squared error of the expected number, weighted for censoring as in Brier's."""
    until, ended = part.followed_until.to_numpy(), part.ended.to_numpy()
    chances = uncensored_probability(
        until, ended, np.append(np.minimum(until, end), end), _weights(part)
    )
    errors = (ended | (until >= end)) * (part["count"] - part.expected).to_numpy() ** 2
    return (
        float(np.average(errors / chances[:-1], weights=_weights(part))) if chances[-1] else np.nan
    )
