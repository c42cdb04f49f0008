"""Cohorts that come with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_pbc"]

_DAYS_IN_YEAR = 365.25


def load_pbc() -> pd.DataFrame:
    """The Mayo Clinic trial in primary biliary cirrhosis: 312 patients, one row a visit.

    The data are those of Murtaugh et al. (1994), as `pbcseq` in the R package `survival`
    (LGPL 2 or later). `status` is 0 for censored, 1 for a transplant and 2 for death.
    Five columns are added:

    - `year`: the time of the visit, `day`, in years
    - `followup`: the time of death or censoring, `futime`, in years
    - `death`: 1 if the patient died, and 0 otherwise, so that a transplant censors
    - `ending`: `status` as text: `censored`, `transplant` or `death`
    - `drug`: the trial arm, `trt`, as 0 or 1
    """
    with files(__name__).joinpath("pbcseq.csv").open("rb") as file:
        visits = pd.read_csv(file)
    return visits.assign(
        year=visits["day"] / _DAYS_IN_YEAR,
        followup=visits["futime"] / _DAYS_IN_YEAR,
        death=(visits["status"] == 2).astype("int64"),
        ending=visits["status"].map({0: "censored", 1: "transplant", 2: "death"}),
        drug=visits["trt"],
    )
