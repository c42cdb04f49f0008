"""The gate finds codes, copies and other clocks, and is silent on clean data."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import torchfjm
from tests import cohorts
from torchfjm.data.gate.codes import find_suspects
from torchfjm.data.gate.digests import Digests, same
from torchfjm.data.gate.overlap import count_seen
from torchfjm.errors import ExclusionWarning

PBC = torchfjm.datasets.load_pbc()
KEYS = {"id": "id", "time": "year", "duration": "followup", "event": "death"}
KEYS |= {"outcomes": ["bili", "albumin"], "covariates": ["age"]}
CLEAN = {
    "score": lambda rng, n: (30 - rng.gamma(1.2, 3, n)).round().clip(0, 30),
    "laboratory": lambda rng, n: rng.lognormal(2, 0.7, n).round(1),
    "change": lambda rng, n: rng.normal(0, 2, n).round(),
    "saturation": lambda rng, n: (99 - rng.gamma(1.5, 1.5, n)).round(),
    "binary": lambda rng, n: rng.binomial(1, 0.2, n) * 1.0,
    "stage": lambda rng, n: rng.binomial(3, 0.4, n) * 1.0,
    "age": lambda rng, n: rng.normal(80, 8, n).round(),
    "z": lambda rng, n: rng.normal(size=n),
}


def doubts(visits=PBC, **keys):
    return told(torchfjm.Cohort.from_frame, visits, **KEYS | keys)


def codes_in(values):
    distinct, counts = np.unique(values, return_counts=True)
    return find_suspects(distinct, counts, distinct).codes.tolist()


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_columns_have_no_codes(kind):
    rng = np.random.default_rng(0)
    assert sum(bool(codes_in(CLEAN[kind](rng, n))) for n in [60, 300, 3000] * 20) <= 1


@pytest.mark.parametrize("share", [0.01, 0.1, 0.6])
@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("score", [-4, 88, 95, 96, 97, 98]),
        ("score", [-4]),
        ("laboratory", [-1]),
        ("laboratory", [888.8, 999.9]),
        ("change", [-999, 999]),
        ("binary", [9]),
        ("stage", [-4, 8, 9]),
        ("age", [995, 996, 997, 998]),
        ("age", [0]),
        ("z", [-9]),
    ],
)
def test_codes_are_found_whatever_their_share(kind, codes, share):
    rng = np.random.default_rng(1)
    values = np.append(CLEAN[kind](rng, 1500), np.resize(codes, round(1500 * share / (1 - share))))
    assert codes_in(values) == codes


@pytest.mark.parametrize(
    ("column", "keys"),
    [("bili", {}), ("bili", {"transforms": {"bili": "log"}}), ("age", {}), ("followup", {})],
)
def test_the_warning_names_the_column_the_code_and_the_key(column, keys):
    coded = PBC.assign(**{column: PBC[column].mask(PBC.id % 40 == 0, 999)})
    assert f"data.missing_values: {{{column}: [999]}}" in doubts(coded, **keys)
    assert not doubts(coded, **keys, missing_values={column: [999]})


def test_an_empty_list_says_that_the_values_are_real():
    coded = PBC.assign(bili=PBC.bili.mask(PBC.id == 4, 999))
    assert not doubts(coded, missing_values={"bili": []})
    assert "{bili: [-4, 999]}" in doubts(coded, missing_values={"bili": [-4]})


def test_a_site_in_another_unit_is_found():
    mixed = PBC.assign(albumin=PBC.albumin.mask(PBC.id % 20 == 0, PBC.albumin * 151.3))
    assert re.search("'albumin' is .* another unit", doubts(mixed))


@pytest.mark.parametrize("name", ["pbc3", "dementia_sim"])
def test_reference_cohorts_raise_no_alarm(name):
    assert not cohorts.cohort(name).doubts


def test_no_numeric_column_of_pbc_raises_an_alarm():
    others = ["id", "year", "followup", "death", "age", "futime", "status", "drug", "trt", "day"]
    assert not doubts(outcomes=PBC.select_dtypes("number").columns.drop(others, "ignore"))


def test_values_carried_forward_are_found():
    copied = PBC.assign(albumin=PBC.albumin.mask(PBC.index % 4 == 1).groupby(PBC.id).ffill())
    assert re.search("'albumin' repeat .* carried forward", doubts(copied))


@pytest.mark.parametrize("unit", [7, 12, 365.25])
@pytest.mark.parametrize("what", ["event_after", "entry", "recurrences"])
def test_a_column_of_times_in_a_larger_unit_is_found(what, unit):
    late = PBC.assign(year=PBC.year + PBC.id / 100, followup=PBC.followup + PBC.id / 100)
    ends = late.groupby("id", as_index=False).followup.first()

    def found(divisor):
        rows = ends.assign(start=0.0, stop=ends.followup / divisor, status=ends.id % 2)
        times = 0.8 * late.followup if what == "event_after" else late.id / 100
        keys = {what: rows.drop(columns="followup") if what == "recurrences" else "other"}
        return "different clocks" in doubts(late.assign(other=times / divisor), **keys)

    assert (found(1), found(unit)) == (False, True)


def test_test_subjects_are_recognised_by_their_data_and_not_by_their_ids():
    def read(frame):
        return torchfjm.Cohort.from_frame(frame, **KEYS)

    known = read(PBC[PBC.id <= 150])
    assert count_seen(known, read(PBC[PBC.id > 147])) == 3
    assert count_seen(known, read(PBC[PBC.id > 147].assign(id=lambda x: x.id + 1000))) == 3
    assert count_seen(known, read(PBC[PBC.id > 147].assign(followup=lambda x: x.followup + 1))) == 3
    assert count_seen(known, read(PBC[PBC.id > 150].assign(id=lambda x: x.id - 150))) == 0
    first, second = (torchfjm.simulate.dementia(300, 2, seed=x).cohort() for x in (0, 1))
    assert count_seen(first, second) == 0


@pytest.fixture(scope="module")
def fit():
    return cohorts.fitted("pbc3")


def told(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **keywords)
    return " ".join(str(x.message) for x in caught if x.category is not ExclusionWarning)


PATIENT = cohorts.frame("pbc3").query("id == 21 and year <= 6")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "^$"),
        ({"albumin": PATIENT.albumin.mask(PATIENT.year > 4, 999)}, "^$"),
        ({"followup": "ongoing"}, "^$"),
        ({"albumin": PATIENT.albumin * 10}, "21 has albumin .* training data's 1.1"),
        ({"albumin": PATIENT.albumin / 10}, "21 has albumin"),
        ({"albumin": PATIENT.albumin.mask(PATIENT.year == 0, -1)}, "has albumin -1,"),
        ({"age": PATIENT.age * 12}, "21 has age"),
        ({"year": PATIENT.year * 12}, "visits of subject 21 reach"),
        ({"year": PATIENT.year / 12}, "visits are typically"),
        ({"followup": 3.5, "death": 1}, "21 already has the event"),
    ],
)
def test_every_forecast_warns_of_a_patient_unlike_the_training_data(fit, changes, words):
    history = PATIENT.assign(**changes)
    assert re.search(words, told(fit.predict_survival, history, 4, [5], intervals=False))
    assert re.search(words, told(fit.predict_outcomes, history, 4, [5], intervals=False))
    assert re.search(words, told(fit.scores, history, 4))


def test_a_test_cohort_in_another_unit_is_found_though_its_values_are_in_range(fit):
    test = cohorts.frame("pbc3").assign(log_bili=lambda x: x.log_bili + np.log(17.1))
    assert "log_bili" in told(torchfjm.Cohort.from_schema, fit.schema, test)
    assert not told(torchfjm.Cohort.from_schema, fit.schema, cohorts.frame("pbc3"))


@pytest.mark.parametrize(("factor", "warns"), [(1, False), (1 / 365.25, True), (365.25, True)])
def test_new_transitions_in_another_unit_are_found(factor, warns):
    simulation = torchfjm.simulate.extended("illness_death", 60)
    cohort, rows = simulation.cohort(), simulation.tables["transitions"]
    model = torchfjm.training.build_model(cohort, kind="linear", association="value")
    rows = rows.assign(Tstart=rows.Tstart * factor, Tstop=rows.Tstop * factor)
    read = torchfjm.Forecaster(model, cohort.schema).read_history
    assert ("in its unit" in told(read, simulation.visits, transitions=rows)) == warns


SPANS = pd.to_timedelta([1, 2, 6, 7], unit="D")
FOUR = [1, 2, 6, 7], [1, 1, 0, 0], [0.9, 0.3, 0.4, 0.1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: torchfjm.metrics.incidence(SPANS, FOUR[1], [5]), "duration holds dates or"),
        (lambda _: torchfjm.metrics.incidence(*FOUR[:2], SPANS[:1]), "times holds dates or"),
        (lambda _: torchfjm.metrics.concordance(*FOUR, entry=SPANS * 0), "entry holds dates or"),
        (lambda _: torchfjm.metrics.auc(*FOUR, 0, SPANS[2]), "horizon"),
        (lambda _: torchfjm.metrics.auc(*FOUR, [0, 1], 5), "landmark is one time"),
        (lambda _: torchfjm.metrics.concordance(*FOUR, stratum=[1, 1, pd.NA, 2]), "none missing"),
        (lambda x: x.predict_survival(cohorts.cohort("pbc3").subset([]), 1, [2]), "no subjects"),
        (lambda x: x.predict_survival(PATIENT, {21: "2020-01-31"}, [2]), "must hold numbers"),
        (lambda x: x.scores(PATIENT, pd.DataFrame({"id": 21, "at": 1}, [21])), "several columns"),
    ],
)
def test_a_small_slip_gets_a_message(fit, call, words):
    with pytest.raises(torchfjm.InputError, match=words):
        call(fit)


def test_with_no_landmark_any_event_that_a_history_shows_is_past(fit):
    dead = PATIENT.assign(followup=7.0, death=1)
    assert "already has the event" in told(fit.scores, dead)
    assert not told(fit.scores, dead, 4)


def test_one_patient_in_months_is_named_among_many(fit):
    early = cohorts.frame("pbc3").query("id <= 40 and year < 1.1")
    mixed = early.assign(year=early.year.mask(early.id == 21, early.year * 12))
    assert "visits of subject 21 are all over" in told(fit.scores, mixed, 1)


def test_a_strong_power_does_not_hide_a_far_value():
    keys = KEYS | {"outcomes": ["protime"], "transforms": {"protime": -2}}
    schema = torchfjm.Cohort.from_frame(PBC, **keys).schema
    patient = PBC.query("id == 2")
    far = patient.assign(protime=patient.protime.mask(patient.year == 0, 999))
    assert "has protime 999" in told(torchfjm.Cohort.from_schema, schema, far)


def test_a_ceiling_is_no_code_but_a_run_of_codes_past_a_short_gap_is():
    rng = np.random.default_rng(0)
    assert not codes_in(rng.normal(80, 18, 2000).clip(max=99).round(1))
    score = rng.gamma(3, 8, 300).round().clip(0, 70)
    assert codes_in(np.append(score, [95, 96, 97, 98] * 3)) == [95, 96, 97, 98]


def test_one_blank_duration_does_not_make_exact_events_left_censored():
    visits = PBC.assign(after=PBC.followup.where(PBC.death == 0))
    visits.loc[visits.id == 2, "followup"] = np.nan
    with warnings.catch_warnings(action="ignore"):
        cohort = torchfjm.Cohort.from_frame(visits, **KEYS, event_after="after")
    assert cohort.event_after is None or (cohort.event_after == cohort.duration).all()
    with pytest.raises(torchfjm.InputError, match="who had the event"):
        doubts(PBC.assign(after=PBC.followup / 2), event=None, event_after="after")


def test_a_minus_sign_is_not_a_spelling():
    visits = PBC.assign(day=np.where(PBC.id % 2, "Day -1", "Day 1"))
    with warnings.catch_warnings(action="ignore"):
        assert (
            torchfjm.Cohort.from_frame(visits, **KEYS, where={"day": ["Day 1"]}).n_subjects == 156
        )


def test_digests_see_when_a_covariate_changes():
    def terms(start, *more):
        visits = PBC.assign(x=(PBC.year > start) * (PBC.id % 2), y=PBC.year > 3)
        keys = KEYS | {"covariates": ["x", *more], "time_varying": ["x", *more]}
        with warnings.catch_warnings(action="ignore"):
            return Digests.of(torchfjm.Cohort.from_frame(visits, **keys)).terms["x"]

    assert same(terms(1), terms(1, "y"))
    assert not same(terms(1), terms(2))
