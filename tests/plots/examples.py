"""Small fits that the tests of the plots and of the report share."""

import warnings
from functools import cache

import torchfjm
from tests import cohorts

SMALL = {"n_basis": 4, "smoothing": 0, "shared_rank": 1, "specific_rank": 1}
DEATH, TRANSPLANT = "_death$^$", "</p><b>"


@cache
def hostile():
    """Causes, strata, a mean covariate and an exclusion, named as markup. It stops too soon."""
    visits = torchfjm.datasets.load_pbc()
    visits = visits.assign(
        id="patient-" + visits.id.astype(str),
        age=visits.age.mask(visits.id == 5),
        sex=visits.sex.map({"f": "_f", "m": "$^$"}),
        ending=visits.ending.replace({"death": DEATH, "transplant": TRANSPLANT}),
    )
    names = {"bili": "<b>", "albumin": "$x^$", "year": "$t^$", "age": "$\\age$", "sex": "_<i>"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cohort = torchfjm.Cohort.from_frame(
            visits.rename(columns=names),
            id="id",
            time="$t^$",
            outcomes=["<b>", "$x^$"],
            transforms={"<b>": "log", "$\\age$": "log"},
            duration="followup",
            event="ending",
            causes=[DEATH, TRANSPLANT],
            covariates=["$\\age$", "drug"],
            strata="_<i>",
        )
        options = {"association": "shared", "mean_covariates": ["drug"], "max_iterations": 3}
        return torchfjm.fit(cohort, **SMALL, **options), cohort


@cache
def evaluation():
    return torchfjm.evaluate(cohorts.cohort("pbc3"), [2, 4], [3], folds=2, resamples=10, **SMALL)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band_of(collection, time):
    """The lower and upper edge of a band at one of its times."""
    x, y = collection.get_paths()[0].vertices.T
    return [y[x == time].min(), y[x == time].max()]
