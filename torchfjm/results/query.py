"""What a forecast is asked about: subjects, their landmarks, and the times ahead."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.cells.labels import listing
from torchfjm.data.cohort import Cohort
from torchfjm.data.covariates.future import with_future
from torchfjm.data.covariates.log_risk import ById, by_id
from torchfjm.data.gate.screen import screen_new
from torchfjm.data.history import read_history
from torchfjm.data.panel import Panel
from torchfjm.data.schema import Range, Schema, Timing
from torchfjm.data.ties import distinct, snap
from torchfjm.errors import DataWarning, InputError, NewSubjectsWarning
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.results.curves import as_times
from torchfjm.specify.families import check_values
from torchfjm.times import after

MOST_ROWS = 100_000_000


class Query(NamedTuple):
    panel: Panel
    """With no visit after the landmark."""
    landmark: np.ndarray | None
    """(subject), or None to use a cohort's own durations and events."""

    def assuming(self, future: Any, trained: Schema) -> "Query":
        """With the covariates on the path that `future` gives, if it is not None."""
        if future is None:
            return self
        assert self.landmark is not None
        panel, told = (
            with_future(self.panel, future, self.landmark),
            set(screen_new(self.panel, trained)),
        )
        for doubt in screen_new(panel, trained):
            if doubt not in told:
                warnings.warn(f"In the future path: {doubt}", NewSubjectsWarning, stacklevel=3)
        return self._replace(panel=panel)

    def chunks(
        self, model: JointModel, times: np.ndarray, size: int
    ) -> Iterator[Callable[[], tuple[Subjects, Batch, Tensor]]]:
        """For each run of subjects: a function that gives them, with their part of `times`."""
        like, batch = model.covariates.center, Batch.from_cohort(self.panel)
        if self.landmark is not None:
            batch = batch._event_free(torch.from_numpy(self.landmark))
        jumps = distinct(model.timeline.times().double().cpu().numpy())

        def on_jumps(values: ArrayLike) -> Tensor:
            """The panel knows how times were stored, which the jumps alone do not show."""
            return torch.from_numpy(snap(np.asarray(values), jumps, self.panel.tolerance))

        entry = None if batch.entry is None else on_jumps(batch.entry)
        batch = batch._replace(duration=on_jumps(batch.duration), entry=entry)
        for name in ("changes", "steps", "risk_changes"):
            if (table := getattr(batch, name)) is not None:
                batch = batch._replace(**{name: table._replace(time=on_jumps(table.time))})

        def run(index: int, part: Batch) -> tuple[Subjects, Batch, Tensor]:
            rows, part = slice(index * size, (index + 1) * size), part.to(like.device, like.dtype)
            return model.prepare(part), part, on_jumps(times[:, rows]).to(like)

        return (partial(run, *numbered) for numbered in enumerate(batch.split(size)))

    def times(self, times: ArrayLike | None, horizons: ArrayLike | None) -> np.ndarray:
        """(time, subject)"""
        if times is not None and horizons is None:
            start, ahead = np.zeros(self.panel.n_subjects), as_times(times)
        elif horizons is not None and times is None and self.landmark is not None:
            start, ahead = self.landmark, as_times(horizons, "horizons")
            if after(0, ahead, self.panel.tolerance).any():
                raise InputError("horizons count forwards from the landmark. Give none below 0.")
        else:
            raise InputError(
                "Give times on the model's clock, or else horizons after the landmark."
            )
        if len(ahead) * len(start) > MOST_ROWS:
            raise InputError(f"That makes over {MOST_ROWS:,} forecasts. Ask for fewer at a time.")
        return start + ahead[:, None]

    def frame(
        self, times: np.ndarray, kinds: dict[str, list[str]], columns: Mapping[str, Tensor]
    ) -> pd.DataFrame:
        """A row for each subject, kind and time, from tensors (kind, time, subject)."""
        n_kinds = len(next(iter(columns.values())))
        table: dict[str, Any] = {"id": np.repeat(self.panel.ids, n_kinds * len(times))}
        for name, labels in kinds.items():
            table[name] = np.tile(
                np.repeat(np.array(labels, dtype=object), len(times)), times.shape[1]
            )
        table["time"] = np.tile(times.T, n_kinds).ravel()
        return pd.DataFrame(
            table | {k: x.movedim(-1, 0).flatten().cpu().numpy() for k, x in columns.items()}
        )


def make_query(
    model: JointModel,
    schema: Schema,
    history: Any,
    landmark: float | ById | None,
    log_risk: ById | None = None,
    whole_follow_up: bool = False,
) -> Query:
    """With `whole_follow_up`, a cohort with no landmark is taken with its durations and events."""
    panel = on_model_clock(model, schema, history)
    within = panel.tolerance
    if not panel.n_subjects:
        raise InputError("There are no subjects here. Give some, or choose an earlier landmark.")
    panel = panel if log_risk is None else panel.with_log_risk(log_risk)
    if landmark is None and whole_follow_up and isinstance(panel, Cohort):
        check_values(panel, model.mfmm.family.each)
        screen(model, schema, panel)
        return Query(panel, None)
    if landmark is None:
        landmarks = last_visits(model, panel)
    elif isinstance(landmark, Mapping | pd.Series | pd.DataFrame):
        if (landmarks := by_id(landmark, panel.ids, "landmark")).size != panel.n_subjects:
            raise InputError("landmark has several columns. Give a Series of times, indexed by id.")
        landmarks = landmarks.reshape(panel.n_subjects)
    elif len(single := as_times(landmark, "landmark")) == 1:
        landmarks = np.repeat(single, panel.n_subjects)
    else:
        raise InputError("landmark is one time, or a Series of them by id. Forecast each in turn.")
    if after(model.mfmm.basis.domain[0].item(), landmarks, within).any() and schema.entry:
        _warn("A landmark lies before every training visit. Give it on the model's clock")
    if isinstance(panel, Cohort) and (problem := panel.late_covariates(landmarks)):
        _warn(f"{problem} A cohort's covariates count as known at baseline, so it is used")
    earlier = panel.until(landmarks)
    check_values(earlier, model.mfmm.family.each)
    screen(model, schema, panel, landmarks, landmark is None and not isinstance(panel, Cohort))
    return Query(earlier, landmarks)


def screen(
    model: JointModel,
    schema: Schema,
    panel: Panel,
    landmarks: np.ndarray | None = None,
    now: bool = False,
) -> None:
    """Pass the subjects through the gate, and warn of what it finds."""
    for doubt in screen_new(panel, with_ranges(model, schema), landmarks, now):
        warnings.warn(doubt, NewSubjectsWarning, stacklevel=5)


def with_ranges(model: JointModel, schema: Schema) -> Schema:
    """The schema, with what the model shows of its training data if it was saved without that."""
    if schema.timing is not None:
        return schema
    ranges, mixed = {}, model.mfmm
    discrete = [schema.outcomes[at] for at in mixed.family.unscaled]
    for names, scale in ((schema.outcomes, mixed.outcomes), (schema.terms, model.covariates)):
        for name, mean, sd in zip(names, scale.center.tolist(), scale.spread.tolist(), strict=True):
            if name not in discrete:
                ranges[name] = Range(low=mean - 5 * sd, high=mean + 5 * sd, mean=mean, sd=sd)
    start, end = mixed.basis.domain.tolist()
    timing = Timing(start=float(f"{start:.4g}"), end=float(f"{end:.4g}"))
    return schema.model_copy(update={"ranges": ranges, "timing": timing})


def on_model_clock(model: JointModel, schema: Schema, history: Any) -> Panel:
    """The subjects of `history`, whose times are compared at least as loosely as the model's."""
    panel = history if isinstance(history, Panel) else read_history(schema, history)
    schema.require_same(panel.schema)
    # A few new visits show less of the clock than the training events do.
    within = max(panel.tolerance, schema.time_tolerance, model.timeline.tolerance)
    return replace(panel, tolerance=within)


def last_visits(model: JointModel, panel: Panel) -> np.ndarray:
    """(subject) The default landmarks: the last visit or event, or a later entry.

    A subject with none of those gets the start of the curves, unless subjects enter late.
    """
    times = np.array(getattr(panel, "last_visit", np.full(panel.n_subjects, np.nan)))
    np.fmax.at(times, panel.subject, panel.time)
    if (steps := panel.steps) is not None:
        np.fmax.at(times, steps.subject, np.where(steps.event > 0, steps.time, np.nan))
    entry = panel.entry if isinstance(panel, Cohort) else getattr(panel, "entered", None)
    times = times if entry is None else np.fmax(times, entry)
    if panel.schema.entry and (unknown := np.isnan(times)).any():
        raise InputError(
            f"Subject {listing(panel.ids[unknown][:6], 5)} has no visit and no "
            f"{panel.schema.entry!r}, so there is no time to forecast from. Give a landmark."
        )
    times[np.isnan(times)] = model.mfmm.basis.domain[0].item()
    return times


def _warn(message: str) -> None:
    warnings.warn(f"{message}.", DataWarning, stacklevel=5)
