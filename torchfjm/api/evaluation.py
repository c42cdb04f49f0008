"""Scoring forecasts on subjects that the model has not seen."""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from torchfjm.api import targets
from torchfjm.api.marker_scores import marker_forecasts, score_markers
from torchfjm.api.window_scores import score_windows, window_curves
from torchfjm.comparators.landmark import landmark_risks
from torchfjm.data.cells.labels import listing
from torchfjm.data.cohort import Cohort
from torchfjm.data.covariates.log_risk import ById
from torchfjm.data.gate.fittable import without_groups
from torchfjm.data.gate.overlap import count_seen
from torchfjm.data.gate.screen import screen_new
from torchfjm.errors import DataWarning, InputError, NewSubjectsWarning
from torchfjm.options import EvaluateOptions
from torchfjm.parallel import in_processes, sharing_cores
from torchfjm.results.evaluation import KEYS, Evaluation, Scoring
from torchfjm.results.fit import Fit
from torchfjm.results.forecaster import Forecaster

JOINT = "joint model"
BASELINES = {"Cox on covariates": False, "Cox on last values": True}


class _Fold(NamedTuple):
    risks: list[pd.DataFrame]
    measurements: list[pd.DataFrame]
    notes: list[str]
    converged: bool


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
    if protocol.repeats > 1 and (test or protocol.split == "id"):
        raise InputError("evaluate.repeats needs random folds. Leave it out, or the test or split.")
    seeds = [] if test else range(seed, seed + protocol.repeats)
    repeats = [_trainable(cohort, _folds(cohort, protocol, each)) for each in seeds]
    folds, unscored = ([x for each in repeats for x in each[at]] for at in (0, 1))

    def run(out: np.ndarray | None) -> _Fold:
        known, new = (cohort, test or cohort) if out is None else map(cohort.subset, (~out, out))
        return _fold(train(known), known, new, landmarks, horizons, log_risk)

    splits: list[Any] = [*folds] or [None]
    found = in_processes(run, splits, cohort.n_subjects)
    done = list(tqdm(found, "Folds", len(folds) or 1, leave=False, disable=None))
    if protocol.repeats > 1:
        numbers = (1 + at for at, (each, _) in enumerate(repeats) for _ in each)
        done = [
            x._replace(risks=[y.assign(repeat=at) for y in x.risks])
            for x, at in zip(done, numbers, strict=True)
        ]
    parts, scored = [part for fold in done for part in fold.risks], test or cohort
    notes: list[Any] = [
        *_doubts(cohort, test),
        *unscored,
        *(x for fold in done for x in fold.notes),
    ]
    digest = hashlib.sha256(np.array(folds).tobytes()).hexdigest()
    scoring = Scoring(
        scored.schema, scored.tolerance, protocol.resamples, seed, protocol.level, digest
    )
    result = _scored(parts, scoring, all(fold.converged for fold in done), notes)
    result.markers = score_markers([part for fold in done for part in fold.measurements])
    return result


def compare_forecasts(evaluations: Mapping[str, Evaluation]) -> Evaluation:
    """Compare any models' held-out forecasts of the same subjects, with paired intervals.

    The models may differ in anything, even their markers. Evaluations of one cohort's follow-up
    have the same folds if they have the same `folds`, `repeats` and `seed`.

    Args:
        evaluations: The results of `evaluate` by name, as in `{"curves": first, "lines": second}`.

    Returns:
        An `Evaluation` of those models. Its `auc_difference` and `brier_difference`, in `table` and
        in `averages`, are each model's less the first's.

    Raises:
        InputError: If the subjects, their follow-up, the windows or the folds differ.

    Examples:
        >>> quick = dict(folds=2, resamples=0, method="two_step")
        >>> small = torchfjm.evaluate(cohort, [2], [3], shared_rank=1, **quick)
        >>> large = torchfjm.evaluate(cohort, [2], [3], shared_rank=2, **quick)
        >>> paired = torchfjm.compare_forecasts({"large": large, "small": small})
        >>> paired.averages.auc_difference.notna().tolist()
        [False, True]
    """
    each = list(evaluations.values()) if isinstance(evaluations, Mapping) else []
    if len(each) < 2 or not all(isinstance(x, Evaluation) and len(x.risks) for x in each):
        raise InputError("Give two or more evaluations of forecasts of an event, by name.")
    parts = [
        x.risks[x.risks.model == x.risks.model[0]].assign(model=name)
        for name, x in evaluations.items()
    ]
    return _paired(each, parts)


def with_rivals(result: Evaluation, rivals: Mapping[str, Evaluation]) -> Evaluation:
    """With the fitted model of each of the `rivals` as one more model, after the first."""
    first = result.risks.model == result.risks.model[0]
    for name in rivals.keys() & set(result.risks.model):
        raise InputError(f"evaluate.against cannot name a model {name!r}. Choose another name.")
    parts = [
        x.risks[x.risks.model == x.risks.model[0]].assign(model=name) for name, x in rivals.items()
    ]
    found = _paired([result, *rivals.values()], [result.risks[first], *parts], result.risks[~first])
    found.markers = result.markers
    return found


def _paired(each: list[Evaluation], parts: list[pd.DataFrame], *others: pd.DataFrame) -> Evaluation:
    columns = [*KEYS[1:], "id", "duration", "event"]
    scorings = [x._scoring for x in each if x._scoring]
    if scorings and scorings[0].schema.has_illness:  # whose unseen states each model has drawn
        keys = [x for x in (*columns[:-1], "repeat") if x in parts[0]]
        parts = [
            x.drop(columns="event").merge(parts[0][[*keys, "event"]], "left", keys) for x in parts
        ]
    seen = [x[columns].sort_values(columns, ignore_index=True) for x in parts]
    if len({x.folds for x in scorings}) != 1 or not all(map(seen[0].equals, seen)):
        raise InputError(
            "These evaluations have other subjects, follow-up, windows or folds. Make them from "
            "the same subjects, with the same landmarks, horizons, folds, repeats and seed."
        )
    notes = [note for x in each for note in x.warnings]
    return _scored([*parts, *others], scorings[0], all(x.converged for x in each), notes)


def _scored(
    parts: list[pd.DataFrame], scoring: Scoring, converged: bool, notes: list[str]
) -> Evaluation:
    risks, table, averages, groups, curve, benefit = (pd.DataFrame(columns=KEYS) for _ in range(6))
    if parts:
        risks = pd.concat(parts, ignore_index=True)
        table, averages, gaps = score_windows(risks, scoring)
        (groups, curve, benefit), notes = window_curves(risks, scoring), notes + gaps
    result = Evaluation(
        table, groups, risks, converged, scoring.schema.time_label, list(dict.fromkeys(notes))
    )
    result.averages, result.calibration_curve, result.net_benefit = averages, curve, benefit
    result._scoring = scoring
    return result


def _fold(
    model: Forecaster,
    known: Cohort,
    new: Cohort,
    landmarks: np.ndarray,
    horizons: np.ndarray,
    log_risk: ById | None,
) -> _Fold:
    fold = _Fold(
        [], [], *((list(model.warnings), model.converged) if isinstance(model, Fit) else ([], True))
    )
    with warnings.catch_warnings(record=True) as caught, sharing_cores():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("ignore", NewSubjectsWarning)  # they have passed the gate as a whole
        for landmark in landmarks:
            if not (some := new.subset(new.at_risk(landmark))).n_subjects:
                continue
            if known.schema.has_event:
                fold.risks.extend(_forecasts(model, known, some, landmark, horizons, log_risk))
            fold.measurements.append(marker_forecasts(model, some, landmark, horizons, log_risk))
    fold.notes.extend(str(x.message) for x in caught if issubclass(x.category, DataWarning))
    return fold


def cross_validated_brier(
    cohort: Cohort, protocol: EvaluateOptions, train: Callable[[Cohort], Fit], seed: int
) -> float:
    """The held-out Brier score, averaged over the windows and the targets that can be scored."""
    (landmarks, horizons), parts = _windows(cohort, protocol), list[pd.DataFrame]()
    for out in _trainable(cohort, _folds(cohort, protocol, seed))[0]:
        known, new = cohort.subset(~out), cohort.subset(out)
        if not (model := train(known)).converged:
            raise InputError(f"In a training fold: {model.warnings[0]}")
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            for landmark in landmarks:
                if (some := new.subset(new.at_risk(landmark))).n_subjects:
                    parts.append(next(_forecasts(model, known, some, landmark, horizons, None)))
    scoring = Scoring(cohort.schema, cohort.tolerance, 0, seed)
    score = score_windows(pd.concat(parts), scoring).table.brier.mean() if parts else np.nan
    if np.isnan(score):
        raise InputError("No window can be scored. Choose other evaluate.landmarks or horizons.")
    return float(score)


def _windows(cohort: Cohort, protocol: EvaluateOptions) -> tuple[np.ndarray, np.ndarray]:
    times = cohort.events().time if cohort.schema.has_event else cohort.time
    first, median, third = np.quantile(times, [0.25, 0.5, 0.75])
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
        yield from screen_new(test, cohort.schema)
        if count := count_seen(cohort, test):
            yield (
                f"{count:,} of the test subjects ({count / test.n_subjects:.0%}) have the data of "
                "a training subject, so these scores are not held out. Test on other people."
            )


def _trainable(cohort: Cohort, folds: list[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
    """The folds without the subjects whom their training needs, and a warning of any such."""
    schema, used = without_groups(cohort.schema)
    groups = [x != pd.Series(x).mode()[0] for x in cohort.covariates.T[used]]
    for name in set(schema.levels) & set(schema.covariates):  # the first level
        terms = np.isin(cohort.schema.terms, cohort.schema.terms_of(name))
        groups.append(~cohort.covariates[:, terms].any(1))
    needed = np.zeros(cohort.n_subjects, bool)
    for out in folds:
        try:
            cohort.subset(~out).check()
        except InputError:
            needed |= np.any([x for x in groups if not x[~out].any()], axis=0)
            try:
                cohort.subset(~out | needed).check()
            except InputError as error:
                raise InputError(f"In a training fold: {error}") from None
    note = (
        f"Subject {listing(cohort.ids[needed][:6], 5)} has a level of a covariate that nobody in "
        "the other folds has, and so is always trained on and never scored. Merge rare levels."
    )
    return [out & ~needed for out in folds], [note] * bool(needed.any())


def _folds(cohort: Cohort, protocol: EvaluateOptions, seed: int) -> list[np.ndarray]:
    """A mask of the subjects for each fold."""
    if protocol.split == "random":
        shuffled = np.random.default_rng(seed).permutation(cohort.n_subjects)
        subject, _, cause = cohort.events()
        kinds = np.bincount(subject, 2.0**cause, cohort.n_subjects)
        labels = np.argsort(np.lexsort((shuffled, kinds))) % protocol.folds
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
    """A row for each model, subject, target and horizon. The subjects of `new` are all at risk."""
    schema, names = new.schema, np.array(targets.target_names(new.schema), object)
    labels = {"cause": names[:, None], "landmark": landmark, "horizon": horizons}
    seen = {
        "id": new.ids[:, None, None],
        **targets.observed(model, new, landmark, horizons, log_risk),
    }
    seen |= {} if new.weights is None else {"weight": new.weights[:, None, None]}
    for name in (_name(model), *BASELINES):
        if name in BASELINES:
            forecasts = landmark_risks(known, new, landmark, horizons, BASELINES[name])
        else:
            forecasts = model._forecast_all(new, landmark, horizons, log_risk)
        columns = {"model": name, **labels, **seen, **targets.as_columns(schema, forecasts)}
        if (schema.has_intervals or schema.has_illness) and name not in BASELINES:
            scores = [targets.log_scores(model, new, landmark, x, log_risk) for x in horizons]
            columns["log_score"] = np.array(scores).T[:, None]
        arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
        table = pd.DataFrame({key: x.ravel() for key, x in zip(columns, arrays, strict=True)})
        yield table[table.duration > landmark]  # less those who are not at risk of a recurrence
