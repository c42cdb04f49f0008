"""The visits so far of subjects to forecast for."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from torchfjm.data.arrays import Floats, Ids, Mask
from torchfjm.data.cells.labels import listing
from torchfjm.data.clock import Clock
from torchfjm.data.covariates import read_covariates
from torchfjm.data.exclusions import warn_of
from torchfjm.data.follow_up import read_onset
from torchfjm.data.formats.files import Data
from torchfjm.data.panel import BY_SUBJECT, Panel
from torchfjm.data.records import read_records
from torchfjm.data.schema import Schema
from torchfjm.data.ties import tie
from torchfjm.data.visits import read_visits
from torchfjm.errors import InputError
from torchfjm.times import by


@dataclass(frozen=True, eq=False, repr=False)
class History(Panel):
    """Subjects with their covariates and visits, and no duration or event."""

    last_visit: Floats = field(metadata=BY_SUBJECT)
    """(subject) The time of the last row, with or without a measurement. NaN if none has one."""
    onset: Floats = field(metadata=BY_SUBJECT)
    """(subject) The first visit with the event's diagnosis, if the data show one. Otherwise NaN."""

    def until(self, landmark: ArrayLike) -> Self:
        """As for any panel, with nothing left of the later rows.

        A last visit after the landmark gives way to the last that is kept. A covariate that only
        later rows give is an error.
        """
        if problem := self.late_covariates(landmark):
            raise InputError(problem)
        earlier = super().until(landmark)
        last_visit, onset = (
            np.where(by(times, np.asarray(landmark), self.tolerance), times, np.nan)
            for times in (self.last_visit, self.onset)
        )
        np.fmax.at(last_visit, earlier.subject, earlier.time)
        return replace(earlier, last_visit=last_visit, onset=onset)

    def __repr__(self) -> str:
        return f"History({self.n_subjects} subjects, {self.n_visits} visits)"


def read_history(
    schema: Schema, visits: Data, subjects: Data | None = None, **keys: Any
) -> History:
    """Read new subjects as the training data were read. A subject who cannot be is an error.

    `keys` are `data` keys that describe the new file, such as `sheet` or `decimal`.
    """
    records = read_records(schema.options(**keys), visits, subjects, follow_up=False)
    clock = Clock(records)
    time = clock.elapsed(records.visits, records.options.time)
    (time,), within = tie([time], clock.rounding)
    covariates = read_covariates(records, schema, time)
    kept = records.ledger.kept
    _require(schema.origin, records.ids, kept & clock.lacks_origin)
    for covariate in covariates:
        _require(covariate.name, records.ids, kept & np.isnan(covariate.values))

    last_visit = np.full(len(records.ids), np.nan)
    np.fmax.at(last_visit, records.visits.subject, time)
    measured = read_visits(records, time, np.full(len(records.ids), np.inf), within, complete=False)
    history = History._assemble(
        records,
        schema,
        covariates,
        measured,
        within,
        last_visit=last_visit,
        onset=read_onset(records, time),
    )
    warn_of(history.exclusions, stacklevel=2)
    return history


def _require(name: str | None, ids: Ids, lacking: Mask) -> None:
    if lacking.any():
        raise InputError(
            f"{name!r} is missing for subject {listing(ids[lacking][:6], 5)}, and a forecast needs "
            "it. Fill it in, or take the subject out."
        )
