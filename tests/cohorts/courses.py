"""PBC with its events recast: as intervals, as an illness-death model, and as recurrences."""

import numpy as np
import pandas as pd

import torchfjm

MARKERS = {
    "id": "id",
    "time": "year",
    "outcomes": ["bili", "albumin"],
    "transforms": {"bili": "log"},
    "covariates": ["age", "drug"],
}
DEATH = {"duration": "followup", "event": "death"}
LINES = {"kind": "linear", "association": "value"}


def cohort(visits=None, **keys):
    visits = torchfjm.datasets.load_pbc() if visits is None else visits
    return torchfjm.Cohort.from_frame(visits, **MARKERS | keys)


def with_intervals():
    """A third of the endings keep their times. The others are known only to follow the last
    visit, or for one patient in ten only to follow time 0."""
    visits = torchfjm.datasets.load_pbc()
    clear = visits.groupby("id").year.transform("max").where(visits.id % 10 > 0, 0)
    clear = clear.where(visits.id % 3 > 0, visits.followup)
    visits["dying"] = clear.where(visits.death == 1).clip(upper=visits.followup)
    return visits.assign(clear=clear.where(visits.ending != "censored").clip(upper=visits.followup))


def illness_death():
    """Ascites, dated at the first visit that shows it, and death, in mstate's long layout."""
    rows = []
    for subject, own in torchfjm.datasets.load_pbc().groupby("id"):
        end, died = own.followup.iloc[0], own.death.iloc[0]
        onset = own.year[(own.ascites == 1) & (own.year < end)].min()
        if onset != 0:
            ill = onset < end
            stop = onset if ill else end
            rows += [(subject, 1, 2, 0, stop, ill), (subject, 1, 3, 0, stop, died and not ill)]
        if onset < end:
            rows.append((subject, 2, 3, onset, end, died))
    table = pd.DataFrame(rows, columns=["id", "from", "to", "Tstart", "Tstop", "status"])
    return table.astype({"status": int})


def recurrences():
    """Each later visit with spider naevi is an event, followed by a quarter year not at risk."""
    rows = []
    for subject, own in torchfjm.datasets.load_pbc().groupby("id"):
        start, end = 0.0, own.followup.iloc[0]
        for time in own.year[(own.spiders == 1) & (own.year < end)]:
            if time > start:
                rows.append((subject, start, time, 1))
                start = time + 0.25 * (subject % 2)
        rows += [(subject, start, end, 0)] * bool(start < end)
    return pd.DataFrame(rows, columns=["id", "start", "stop", "status"])


def one_row(names, **more):
    """Death alone, as a table with one row a patient."""
    first = torchfjm.datasets.load_pbc().drop_duplicates("id")
    columns = dict(zip(names, (np.zeros(len(first)), first.followup, first.death), strict=True))
    return pd.DataFrame({"id": first.id, **columns, **more})
