"""A path of the time-varying covariates beyond the landmark, for a forecast to assume."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchfjm.data.arrays import Floats, Ids, Indices
from torchfjm.data.cells.labels import listing
from torchfjm.data.covariates.changes import Changes
from torchfjm.data.covariates.columns import cell_reader, combined, encode_changes
from torchfjm.data.covariates.varying import dated_values
from torchfjm.data.formats.files import Data
from torchfjm.data.panel import Panel
from torchfjm.data.reading.clock import Clock
from torchfjm.data.reading.records import Records, read_future_records
from torchfjm.data.ties import tie
from torchfjm.errors import InputError
from torchfjm.times import after, same

P = TypeVar("P", bound=Panel)


def with_future(panel: P, future: Data, landmarks: ArrayLike, **keys: Any) -> P:
    """The panel up to the landmarks, with the later changes of covariates that `future` gives.

    `future` is a frame or a file with the id, the time, any origin, and one or more of the
    time-varying columns. It is read as the panel was, and `keys` describe the file, as
    `sheet` does. `landmarks` is one time on the model's clock, or one for each subject. A column
    or a subject that `future` lacks keeps the landmark's value. A row at the landmark takes that
    value's place, and an earlier row is an error.
    """
    schema = panel.schema
    if not schema.time_varying:
        raise InputError(
            "A future path needs a covariate that changes, and this model has none. Fit it with "
            "data.time_varying, or leave the path out."
        )
    landmarks = np.broadcast_to(np.asarray(landmarks, dtype=float), panel.n_subjects)
    panel = panel.until(landmarks)
    assert panel.changes is not None
    records = read_future_records(schema.options(**dict(panel.written_as) | keys), future)
    time, within = _read_times(records)
    within = max(within, panel.tolerance)
    subjects = _match(records, panel.ids)

    parts = [(list(range(len(schema.terms))), panel.changes)]
    for name in schema.covariates:
        if name not in records.visits.table or name in schema.first_visit:
            continue
        read, labels = cell_reader(records, name, schema)
        given = dated_values(records, name, read(records.visits), time, True, within)
        terms, given = encode_changes(name, given, labels(), schema, records.ids)
        rows = subjects.merge(pd.DataFrame({"own": given.subject, "row": range(len(given.time))}))
        given = given.take(rows["row"].to_numpy())._replace(subject=rows["subject"].to_numpy())
        if name in schema.time_varying:
            parts.append((terms, _from_landmarks(given, landmarks, panel.ids, within)))
        else:
            _require_unchanged(name, given, panel.covariates[:, terms], panel.ids)
    changes = combined(panel.covariates, parts, within, schema)
    return replace(panel, changes=changes, tolerance=within)


def _read_times(records: Records) -> tuple[Floats, float]:
    clock = Clock(records)
    if (lacking := clock.lacks_origin & records.ledger.kept).any():
        raise InputError(
            f"{records.options.origin!r} is missing for subject {records.ids[lacking][0]} in the "
            "future path, whose times count from it. Fill it in."
        )
    (time,), within = tie([clock.elapsed(records.visits, records.options.time)], clock.rounding)
    return time, within


def _match(records: Records, ids: Ids) -> pd.DataFrame:
    """A table of each subject's position in the panel (`subject`) and in the path (`own`)."""
    # As text, since one table may store as numbers the ids that the other stores as text.
    own: Indices = pd.Index(records.ids.astype(str)).get_indexer(pd.Index(ids.astype(str)))
    unknown = records.ledger.kept & ~np.isin(np.arange(len(records.ids)), own)
    if unknown.any():
        raise InputError(
            f"The future path has the subject {listing(records.ids[unknown][:6], 5)}, who is not "
            "among those to forecast for. Correct the id, or take the rows out."
        )
    return pd.DataFrame({"subject": np.arange(len(ids)), "own": own})


def _from_landmarks(given: Changes, landmarks: Floats, ids: Ids, within: float) -> Changes:
    start = landmarks[given.subject]
    if (early := after(start, given.time, within)).any():
        at = early.argmax()
        raise InputError(
            f"The future path of subject {ids[given.subject[at]]} has a row at time "
            f"{given.time[at]:g} on the model's clock, before the landmark at {start[at]:g}. Put "
            "earlier values in the history, and write the path's times as the history's are."
        )
    return given._replace(time=np.where(same(given.time, start, within), start, given.time))


def _require_unchanged(name: str, given: Changes, fixed: Floats, ids: Ids) -> None:
    """Refuse a path that changes a fixed covariate, since the forecast would ignore the change."""
    differs = ~np.isclose(given.covariates, fixed[given.subject], rtol=1e-6, atol=0).all(axis=1)
    if differs.any():
        raise InputError(
            f"The future path changes {name!r} for subject {ids[given.subject[differs][0]]}, but "
            "the model was fitted without it in data.time_varying. Take the column out of the path."
        )
