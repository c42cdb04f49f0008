"""The scores of held-out forecasts of events, window by window."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from torchfjm import metrics
from torchfjm.api.targets import target_names
from torchfjm.data.cohort import Cohort
from torchfjm.data.schema import RECURRENCE
from torchfjm.data.ties import snap
from torchfjm.metrics.accuracy import why_unscored
from torchfjm.metrics.bootstrap import percentile_limits, resample
from torchfjm.metrics.inputs import as_forecasts
from torchfjm.metrics.survival import uncensored_probability
from torchfjm.parallel import in_processes
from torchfjm.results.evaluation import KEYS

SPREAD = (np.arange(5) + 0.5) / 5
"""An event within an interval is scored as if at each of these shares of it in turn."""


def score_windows(
    risks: pd.DataFrame, scored: Cohort, resamples: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The table, the calibration, and the reason for each NaN in them."""
    rows, groups, notes, schema = [], [], [], scored.schema
    targets, of_joint = target_names(schema), dict[tuple[Any, ...], np.ndarray]()
    # A state that can be left has no time of its event to rank subjects by.
    unranked = {schema.state_names[origin] for origin, _ in schema.transition_pairs}
    parts = list(risks.groupby(KEYS, sort=False))

    def read(key: Any, part: pd.DataFrame) -> tuple[dict[str, Any], Any, tuple[np.ndarray, ...]]:
        labels: dict[str, Any] = dict(zip(KEYS, key, strict=True))
        window = (labels["landmark"], labels["horizon"], 1 + targets.index(labels["cause"]))
        return labels, window, _as_copies(part, window[0] + window[1], scored.tolerance)

    def bootstrap(at: int) -> dict[str, np.ndarray]:
        labels, window, data = read(*parts[at])
        measures: dict[str, Callable[..., float]] = {
            "auc": metrics.auc,
            "brier": metrics.brier_score,
        }
        measures["concordance"] = (
            (lambda *_: np.nan) if labels["cause"] in unranked else _concordance
        )
        return {name: _resampled(x, data, window, resamples, seed) for name, x in measures.items()}

    each = in_processes if resamples else map
    for (key, part), scores in zip(parts, each(bootstrap, range(len(parts))), strict=True):
        labels, window, data = read(key, part)
        end = window[0] + window[1]
        cases = (data[1] == window[2]) & (window[0] < data[0]) & (data[0] <= end)
        row = labels | {"n_at_risk": len(part), "n_cases": round(cases.mean(1).sum())}
        ranked, differences = labels["cause"] not in unranked, dict[str, float]()
        for name, draws in scores.items():
            row |= _with_limits(name, draws)
            # The joint model comes first, and every model has the same subjects and resamples.
            joint = of_joint.setdefault((name, *window), draws)
            if name != "concordance":
                difference = np.full_like(draws, np.nan) if joint is draws else draws - joint
                differences |= _with_limits(f"{name}_difference", difference)
        row |= differences
        if "log_score" in part:
            row["log_score"] = (part.log_score * _weights(part)).sum() / (
                part.log_score.notna() @ _weights(part) or np.nan
            )
        if "count" in part:
            row["count_error"] = _count_error(part, end) if key[1] == RECURRENCE else np.nan
        rows.append(row)
        duration, event, risk, weights = (x[:, x.shape[1] // 2] for x in data)
        groups.append(
            pd.DataFrame(
                labels
                | metrics.calibration(
                    duration, event, risk, window[0], window[1], window[2], weights=weights
                )._asdict()
            )
        )
        limits = [row["auc_lower"], *[row["concordance_lower"]] * ranked] * bool(resamples)
        reason = why_unscored(data[0].ravel(), data[1].ravel(), *window)
        if gap := _gap(limits, groups[-1], reason):
            cause = f" for {labels['cause']}" if len(targets) > 1 else ""
            notes.append(f"The window from {window[0]:.10g} to {end:.10g}{cause} {gap}")
    table = pd.DataFrame(rows).sort_values(KEYS[1:], kind="stable", ignore_index=True)
    return table, pd.concat(groups, ignore_index=True), notes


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


def _resampled(
    measure: Callable[..., float],
    data: tuple[np.ndarray, ...],
    window: tuple[Any, ...],
    resamples: int,
    seed: int,
) -> np.ndarray:
    """The score, and then its value in each bootstrap resample."""

    def statistic(chosen: Any) -> float:
        *columns, weights = (column[chosen].ravel() for column in data)
        return measure(*columns, *window, weights)

    return np.append(statistic(slice(None)), resample(statistic, len(data[0]), resamples, seed))


def _with_limits(name: str, draws: np.ndarray) -> dict[str, float]:
    lower, upper = percentile_limits(draws[1:])
    return {name: draws[0], f"{name}_lower": lower, f"{name}_upper": upper}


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
