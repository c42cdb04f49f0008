"""PBC with columns for formulas to read. All are made from the ids, so that R can make them too."""

import numpy as np

import torchfjm

VISITS = torchfjm.datasets.load_pbc()
VISITS = VISITS.assign(
    log_bili=np.log(VISITS.bili),
    arm=np.array(["a", "b", "c"])[VISITS.id % 3],
    site=[f"s{x}" for x in VISITS.id % 20],
    code=100 + VISITS.id % 20,
    clinic=[f"c{x}" for x in VISITS.id % 110],
    cluster=VISITS.id % 2,
    weight=1 + VISITS.id % 3,
    visit=VISITS.groupby("id").cumcount(),
).assign(
    practice=lambda x: (x.visit > 0) * 1,
    dose=lambda x: (x.id + x.visit // 2) % 2,
    by_site=lambda x: x.log_bili + 0.8 * np.sin(x.id % 20) + 0.01 * np.cos(x.visit),
    by_clinic=lambda x: x.log_bili + np.sin(x.id % 110) + 0.01 * np.cos(x.visit),
)
DEATH = {"duration": "followup", "event": "death"}


def cohort(outcomes="log_bili", covariates=(), visits=VISITS, **keys):
    return torchfjm.Cohort.from_frame(
        visits, id="id", time="year", outcomes=outcomes, covariates=covariates, **keys
    )


def lines(subjects, formula=None, **options):
    formulas = {subjects.schema.outcomes[0]: formula} if formula else {}
    return torchfjm.fit(subjects, kind="linear", formulas=formulas, **options)
