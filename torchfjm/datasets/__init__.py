"""Cohorts that come with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_pbc"]

_DAYS_IN_YEAR = 365.25


def load_pbc() -> pd.DataFrame:
    """The Mayo Clinic trial in primary biliary cirrhosis: 1,945 visits of 312 patients.

    The data are those of Murtaugh et al. (1994), as `pbcseq` in the R package `survival` (LGPL 2 or
    later).

    Returns:
        A frame with one row for each visit. It has these columns of `pbcseq`:

        - `id`, `age` at entry in years, `sex`, and `trt`, the arm of the trial.
        - `futime`, the days of follow-up, and `status`, which is 0 for censored, 1 for a transplant
          and 2 for death.
        - `day`, the time of the visit.
        - The signs `ascites`, `hepato` (an enlarged liver) and `spiders`, as 0 or 1; `edema`, as 0,
          0.5 or 1; and the histological `stage`, from 1 to 4.
        - The blood tests `bili` (bilirubin), `chol` (cholesterol), `albumin`, `alk.phos` (alkaline
          phosphatase), `ast` (aspartate aminotransferase), `platelet` and `protime` (prothrombin
          time).

        Five columns are added:

        - `year` is `day` in years, and `followup` is `futime` in years.
        - `death` is 1 if the patient died and 0 otherwise, so that a transplant censors.
        - `ending` is `status` as text: `censored`, `transplant` or `death`.
        - `drug` is `trt`, as 0 or 1.

    Examples:
        >>> visits = torchfjm.datasets.load_pbc()
        >>> visits[["id", "year", "bili", "followup", "ending"]].head(3).round(2)
           id  year  bili  followup    ending
        0   1  0.00  14.5      1.10     death
        1   1  0.53  21.3      1.10     death
        2   2  0.00   1.1     14.15  censored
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
