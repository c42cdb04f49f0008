"""The covariates as they are at each measurement, which is how a marker's formula reads them."""

import numpy as np

from torchfjm.data.arrays import Floats, Ids, Indices
from torchfjm.data.covariates.changes import Changes
from torchfjm.data.covariates.columns import Covariate, as_terms, cell_reader
from torchfjm.data.covariates.varying import dated_values
from torchfjm.data.reading.records import Records
from torchfjm.data.reading.visits import Visits
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError
from torchfjm.times import same


def read_visit_covariates(
    records: Records, schema: Schema | None, time: Floats, visits: Visits, within: float
) -> list[Covariate]:
    """Each of `data.visit_covariates`, with one value for each of the measured `visits`."""
    found = []
    for name in records.options.visit_covariates:
        read, labels = cell_reader(records, name, schema)
        cells = dated_values(records, name, read(records.visits), time, np.isfinite(time), within)
        values, since = _latest(cells, visits.subject, visits.time + within)
        if (blank := ~same(since, visits.time, within)).any():
            at = blank.argmax()
            raise InputError(
                f"Subject {records.ids[visits.subject[at]]} has a measurement at time "
                f"{visits.time[at]:.6g}, but no {name!r} there, as in {blank.sum():,} visits in "
                "all. Fill the cells in, or leave those rows out."
            )
        found.append(Covariate(name, values, since, labels()))
    return found


def visit_terms(
    by_visit: list[Covariate],
    covariates: list[Covariate],
    schema: Schema,
    ids: Ids,
    subject: Indices,
    time: Floats,
) -> Floats | None:
    """(visit, term) In the order of `schema.visit_terms`, or None if there are none.

    A hazard sees a change only after its time, but a measurement on the same row sees it. A level
    that nobody has while at risk has no term, and gives NaN.
    """
    blocks = [as_terms(x.name, x.values, x.labels, schema, ids[subject]) for x in by_visit]
    for each in (x for name in schema.time_varying for x in covariates if x.name == name):
        assert each.cells is not None
        first, latest = each.values[subject], _latest(each.cells, subject, time)[0]
        values = np.where(np.isnan(latest), first, latest)
        is_known = np.ones(len(values), bool)
        if each.labels is not None:
            is_known = np.isin(each.labels, schema.levels[each.name])[values.astype(int)]
        values = np.where(is_known, values, first)
        terms = as_terms(each.name, values, each.labels, schema, ids[subject])
        blocks.append(np.where(is_known[:, None], terms, np.nan))
    return np.hstack(blocks) if blocks else None


def _latest(cells: Changes, subject: Indices, time: Floats) -> tuple[Floats, Floats]:
    """The value and the time of each subject's last cell by `time`, or NaN if they have none."""
    row = np.searchsorted(cells.subject + 1j * cells.time, subject + 1j * time, "right") - 1
    row[np.append(cells.subject, -1)[row] != subject] = -1
    return np.append(cells.covariates, np.nan)[row], np.append(cells.time, np.nan)[row]
