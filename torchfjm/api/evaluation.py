"""Scoring forecasts on subjects that the model has not seen."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from torchfjm import metrics
from torchfjm.comparators.landmark import landmark_risks
from torchfjm.data.cohort import Cohort
from torchfjm.data.ties import distinct, snap
from torchfjm.errors import DataWarning, InputError
from torchfjm.metrics.accuracy import why_unscored
from torchfjm.metrics.inputs import as_forecasts
from torchfjm.options import EvaluateOptions
from torchfjm.results.evaluation import KEYS, Evaluation
from torchfjm.results.fit import Fit
from torchfjm.results.forecaster import Forecaster
from torchfjm.results.query import ById

JOINT = "joint model"
BASELINES = {"Cox on covariates": False, "Cox on last values": True}


def evaluate_forecasts(
    cohort: Cohort,
    protocol: EvaluateOptions,
    train: Callable[[Cohort], Forecaster],
    test: Cohort | None = None,
    seed: int = 0,
    log_risk: ById | None = None,
) -> Evaluation:
    """On `test`, or else by cross-validation, with the held-out risks pooled over the folds."""
    landmarks, horizons = _windows(cohort, protocol)
    for landmark in landmarks:
        if not (test or cohort).at_risk(landmark).any():
            raise InputError(
                f"No subject is at risk at {landmark:g}. Choose other evaluate.landmarks."
            )
    folds = [] if test else _folds(cohort, protocol, seed)
    for out in folds:
        try:
            cohort.subset(~out).check()
        except InputError as error:
            raise InputError(f"In a training fold: {error}") from None
    splits = [(cohort, test)] if test else ((cohort.subset(~x), cohort.subset(x)) for x in folds)
    parts: list[pd.DataFrame] = []
    notes, converged = list(_doubts(cohort, test)), True
    for known, new in tqdm(splits, "Folds", len(folds) or 1, leave=False, disable=None):
        model = train(known)
        if isinstance(model, Fit):
            notes, converged = notes + model.warnings, converged and model.converged
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            for landmark in landmarks:
                parts += _forecasts(model, known, new, landmark, horizons, log_risk)
        notes += [str(x.message) for x in caught if issubclass(x.category, DataWarning)]

    risks = pd.concat(parts, ignore_index=True)
    table, calibration, gaps = _score(risks, test or cohort, protocol, seed)
    notes += gaps
    return Evaluation(
        table, calibration, risks, converged, cohort.schema.time_label, list(dict.fromkeys(notes))
    )


def _windows(cohort: Cohort, protocol: EvaluateOptions) -> tuple[np.ndarray, np.ndarray]:
    first, median, third = np.quantile(cohort.duration[cohort.event], [0.25, 0.5, 0.75])
    width = (third - first or median) / 2
    digits = 1 - int(np.floor(np.log10(abs(width) or 1)))
    landmarks = protocol.landmarks or np.round([first, median], digits)
    return np.unique(landmarks), np.unique(protocol.horizons or np.round([width], digits))


def _doubts(cohort: Cohort, test: Cohort | None) -> Iterator[str]:
    for name, subjects in (("data", cohort), ("test data", test)):
        if subjects:
            yield from subjects.doubts
            yield from (f"In the {name}: {exclusion}." for exclusion in subjects.exclusions)
    if test:
        within = max(cohort.tolerance, test.tolerance)
        known, new = (
            pd.MultiIndex.from_arrays(
                [x.ids.astype(str), snap(x.duration, distinct(cohort.duration), within)]
            )
            for x in (cohort, test)
        )
        if (share := new.isin(known).mean()) > 0.5:
            yield (
                f"{share:.0%} of the test subjects have the id and duration of a training subject, "
                "so these scores are not held out. Test on other people."
            )


def _folds(cohort: Cohort, protocol: EvaluateOptions, seed: int) -> list[np.ndarray]:
    """A mask of the subjects for each fold."""
    if protocol.split == "random":
        shuffled = np.random.default_rng(seed).permutation(cohort.n_subjects)
        labels = np.argsort(np.lexsort((shuffled, cohort.cause))) % protocol.folds
    elif np.issubdtype(cohort.ids.dtype, np.integer):
        labels = cohort.ids % protocol.folds
    else:
        raise InputError("evaluate.split: id needs ids that are integers. Use random.")
    if len(np.unique(labels)) == 1:
        raise InputError("Every subject falls in one fold. Use evaluate.split: random.")
    return [labels == label for label in np.unique(labels)]


def _name(model: Forecaster) -> str:
    if isinstance(model, Fit) and model.record.fit.method == "two_step":
        return f"two-step {model.record.model.kind.upper()}"
    return JOINT


def _forecasts(
    model: Forecaster,
    known: Cohort,
    new: Cohort,
    landmark: float,
    horizons: np.ndarray,
    log_risk: ById | None,
) -> Iterator[pd.DataFrame]:
    new = new.subset(new.at_risk(landmark))
    if not new.n_subjects:
        return
    joint = model.predict_incidence(
        new, landmark, horizons=horizons, intervals=False, log_risk=log_risk
    )
    risks = {_name(model): joint.incidence.to_numpy()}
    for name, last_values in BASELINES.items():
        risks[name] = landmark_risks(known, new, landmark, horizons, last_values).ravel()
    repeats = len(joint) // new.n_subjects
    for name, risk in risks.items():
        yield pd.DataFrame(
            {
                "model": name,
                "cause": joint.cause,
                "landmark": landmark,
                "horizon": np.resize(horizons, len(joint)),
                "id": joint.id,
                "duration": np.repeat(new.duration, repeats),
                "event": np.repeat(new.cause, repeats),
                "risk": risk,
            }
        )


def _score(
    risks: pd.DataFrame, scored: Cohort, protocol: EvaluateOptions, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The table, the calibration, and the reason for each NaN in them."""
    rows, groups, notes, causes = [], [], [], scored.schema.event_names
    for key, part in risks.groupby(KEYS, sort=False):
        labels: dict[str, Any] = dict(zip(KEYS, key, strict=True))
        window = (labels["landmark"], labels["horizon"], 1 + causes.index(labels["cause"]))
        duration, event, risk = (part[name].to_numpy() for name in ("duration", "event", "risk"))
        # The cohort knows how its times were stored, which the durations alone do not show.
        end = window[0] + window[1]
        duration = snap(duration, np.array([end]), scored.tolerance)
        data = (duration, event, risk)
        cases = (event == window[2]) & (duration <= end)
        row = labels | {"n_at_risk": len(part), "n_cases": int(cases.sum())}
        for name, measure in (
            ("auc", metrics.auc),
            ("brier", metrics.brier_score),
            ("concordance", _concordance),
        ):
            row |= _with_limits(name, measure, data, window, protocol.resamples, seed)
        rows.append(row)
        groups.append(
            pd.DataFrame(labels | metrics.calibration(duration, event, risk, *window)._asdict())
        )
        if gap := _gap(row, groups[-1], why_unscored(duration, event, *window), protocol):
            cause = f" for {labels['cause']}" if len(causes) > 1 else ""
            notes.append(f"The window from {window[0]:.10g} to {end:.10g}{cause} {gap}")
    table = pd.DataFrame(rows).sort_values(KEYS[1:], kind="stable", ignore_index=True)
    return table, pd.concat(groups, ignore_index=True), notes


def _gap(
    row: dict[str, Any], calibration: pd.DataFrame, reason: str | None, protocol: EvaluateOptions
) -> str | None:
    """What a window lacks and why, as the rest of a sentence."""
    if reason:
        return f"has no AUC or Brier score: {reason}. Choose another landmark or horizon."
    gaps = []
    if protocol.resamples and np.isnan([row["auc_lower"], row["concordance_lower"]]).any():
        gaps.append(
            "lacks bootstrap limits, as too many resamples have no case or nobody followed to "
            "its end"
        )
    if calibration.observed.isna().any():
        gaps.append(
            "lacks the observed risk of a calibration group, as nobody in it is followed to the end"
        )
    return f"{'; it '.join(gaps)}. Choose a window with more subjects." if gaps else None


def _with_limits(
    name: str,
    measure: Callable[..., float],
    data: tuple[np.ndarray, ...],
    window: tuple[Any, ...],
    resamples: int,
    seed: int,
) -> dict[str, float]:
    def statistic(chosen: Any) -> float:
        return measure(*(column[chosen] for column in data), *window)

    lower = upper = np.nan
    if resamples:
        lower, upper = metrics.bootstrap_interval(statistic, len(data[0]), resamples, seed)
    return {name: statistic(slice(None)), f"{name}_lower": lower, f"{name}_upper": upper}


def _concordance(
    duration: np.ndarray,
    event: np.ndarray,
    risk: np.ndarray,
    landmark: float,
    horizon: float,
    cause: int,
) -> float:
    """Harrell's, over the events within the window."""
    duration, event, risk, end = as_forecasts(duration, event, risk, landmark, horizon)
    return metrics.concordance(duration, (event == cause) & (duration <= end), risk)
