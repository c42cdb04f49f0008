import numpy as np
import pytest

import torchfjm
from tests import cohorts

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfjm.FitWarning", "ignore::torchfjm.DataWarning"
)
SIMULATION = torchfjm.simulate.dementia(300, 3, seed=1)
VISITS, OUTCOMES = SIMULATION.visits, SIMULATION.columns["outcomes"]
NOISE = np.random.default_rng(0).normal(size=len(VISITS))
OWN_LEVEL = NOISE[-VISITS.id] + NOISE / 2

HARD = {
    "durations in days": (VISITS.assign(followup=VISITS.followup * 30), {}, {}, "in the same unit"),
    "age as the clock": (
        VISITS.eval("month = month + 12 * age\nfollowup = followup + 12 * age"),
        {},
        {"max_iterations": 3},
        "Set data.entry",
    ),
    "two visit times": (VISITS[VISITS.month <= 6], {}, {}, "2 distinct values of 'month'"),
    "one measurement each": (
        VISITS.assign(
            x=np.where(VISITS.month == VISITS.groupby("id").month.transform("max"), NOISE, np.nan)
        ),
        {"outcomes": [*OUTCOMES, "x"]},
        {"max_iterations": 3},
        "No subject has more than one measurement of 'x'",
    ),
    "a gap": (
        VISITS.assign(month=VISITS.month * (1 - abs(NOISE) / 100))[~VISITS.month.between(30, 80)],
        {},
        {},
        "no visit between",
    ),
    "too wide a domain": (VISITS, {}, {"domain": (0, 300)}, "no visit between 96 and 300"),
    "too high a rank": (VISITS, {}, {"shared_rank": 6}, "cannot carry shared component"),
    "one outcome": (VISITS, {"outcomes": OUTCOMES[:1]}, {}, "cannot be told apart"),
    "noise first": (VISITS.assign(x=NOISE), {"outcomes": ["x", *OUTCOMES]}, {}, "'x', hardly"),
    "unrelated first": (
        VISITS.assign(x=OWN_LEVEL),
        {"outcomes": ["x", *OUTCOMES]},
        {},
        "'x', hardly",
    ),
    "a level with no event": (
        VISITS.assign(x=(1 - VISITS.event) * (VISITS.id % 2)),
        {"covariates": ["age", "x"]},
        {},
        "'x' separates the events",
    ),
    "the duration as a covariate": (
        VISITS.assign(x=-VISITS.followup),
        {"covariates": ["age", "x"]},
        {"max_iterations": 100},
        "'x' separates the events",
    ),
    "measured once": (
        VISITS.assign(x=(VISITS.adas13 + 3 * NOISE).where(VISITS.month == 0)),
        {"outcomes": [*OUTCOMES, "x"]},
        {},
        "'x' is measured at too few times",
    ),
    "a code among the values": (
        VISITS.assign(adas13=VISITS.adas13.mask(VISITS.index == 7, 999)),
        {},
        {"max_iterations": 5},
        "data.missing_values",
    ),
    "one event": (
        VISITS.assign(event=1 * (VISITS.id == 5)),
        {"covariates": []},
        {},
        "only 1 event",
    ),
}


@pytest.mark.parametrize("smoothing", ["auto", 0])
@pytest.mark.parametrize("name", HARD)
def test_a_hard_cohort_is_fitted_with_a_warning_that_names_the_trouble(name, smoothing):
    visits, columns, options, message = HARD[name]
    cohort = torchfjm.Cohort.from_frame(visits, **SIMULATION.columns | columns)
    with pytest.warns(torchfjm.FitWarning, match=message):
        fit = torchfjm.fit(cohort, smoothing=smoothing, **options)
    assert message in " ".join(fit.summary().split())
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.parametrize(("labels", "terms"), [("bca", ["x_b", "x_c"]), ("abc", ["x_c"])])
def test_a_sampled_fit_warns_of_a_rare_level_with_no_event(labels, terms):
    visits = cohorts.frame("pbc3").query("id <= 100")
    is_rare = visits.id.isin(visits.id[visits.death == 0].unique()[:3])
    common = np.array(list(labels[:-1]))[visits.id % (len(labels) - 1)]
    columns = cohorts.reference("pbc3")["data"] | {"outcomes": ["log_bili"], "covariates": ["x"]}
    visits = visits.assign(x=np.where(is_rare, labels[-1], common))
    fit = torchfjm.fit(
        torchfjm.Cohort.from_frame(visits, **columns, levels={"x": sorted(labels)}),
        kind="linear",
        baseline="weibull",
        association="value",
        families={"log_bili": "student"},
    )
    assert [x.split("'")[1] for x in fit.warnings if "separates the events" in x] == terms


def test_an_ordinary_cohort_gets_no_warning():
    assert torchfjm.fit(SIMULATION.cohort()).warnings == []


@pytest.mark.parametrize(
    ("column", "message"),
    [(VISITS.age * 2, "never changes within a subject"), (3 - VISITS.adas13, "'adas13' again")],
)
def test_an_outcome_with_no_noise_of_its_own_is_refused(column, message):
    columns = SIMULATION.columns | {"outcomes": [*OUTCOMES, "x"]}
    with pytest.raises(torchfjm.InputError, match=message):
        torchfjm.Cohort.from_frame(VISITS.assign(x=column), **columns)


def test_one_outcome_is_a_univariate_joint_model():
    columns = cohorts.reference("pbc3")["data"] | {"outcomes": ["log_bili"]}
    fit = torchfjm.fit(torchfjm.Cohort.from_frame(cohorts.frame("pbc3"), **columns))
    assert fit.converged
    assert list(fit.coefficients.index) == ["age", "sex_m", "drug", "shared_1", "shared_2"]
    assert fit.coefficients.hazard_ratio_lower["shared_1"] > 1
