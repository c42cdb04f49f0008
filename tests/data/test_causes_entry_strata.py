import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.data.example import assert_same, counts, read, visits
from torchfjm.data.cohort import Cohort
from torchfjm.data.history import read_history
from torchfjm.data.options import DataOptions
from torchfjm.data.schema import Schema
from torchfjm.errors import DataWarning, InputError

ENDINGS = ["death", "moved", "Transplant", "alive"]


def with_subjects(**columns):
    """The example, with columns that are given as one value for each of its four subjects."""
    frame = visits()
    subject = pd.factorize(frame["id"])[0]
    return frame.assign(**{name: pd.Series(x).to_numpy()[subject] for name, x in columns.items()})


def test_causes_are_numbered_as_listed_and_other_values_censor():
    cohort = read(with_subjects(death=ENDINGS), causes=["transplant", "death"])
    assert cohort.cause.tolist() == [2, 0, 1, 0]
    assert cohort.event.tolist() == [True, False, True, False]
    assert (cohort.schema.cause_names, cohort.schema.n_causes) == (["transplant", "death"], 2)
    with pytest.raises(InputError, match="cause 'transplant' has no events"):
        cohort.subset([0, 1, 3]).check()


def test_one_cause_is_the_plain_cohort():
    plain = read()
    assert_same(read(causes=[1]), plain)
    assert plain.cause.tolist() == [1, 0, 1, 0]
    assert (plain.entry, plain.stratum, plain.schema.cause_names) == (None, None, [])
    assert (plain.schema.n_causes, plain.schema.n_strata) == (1, 1)


def test_unknown_is_a_cause_once_it_is_listed():
    frame = with_subjects(death=["cancer", "alive", "Unknown", "alive"])
    assert read(frame, causes=["cancer", "unknown"]).cause.tolist() == [1, 0, 2, 0]


def test_the_bundled_config_has_the_published_deaths_and_transplants():
    config = yaml.safe_load((Path(__file__).parents[2] / "configs/pbc_competing.yaml").read_text())
    cohort = Cohort.from_options(DataOptions.parse(config["data"]))
    assert np.bincount(cohort.cause).tolist() == [143, 140, 29]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"causes": ["death", "transplnt"]}, "equal to transplnt.*data.causes"),
        ({"causes": ["death", "Death"]}, "List each cause once"),
        ({"causes": list("abcdefghijklm")}, "the limit is 12"),
        ({"causes": ["death"], "event_value": "death"}, "Keep one"),
        ({"causes": "a", "diagnosis": "dx", "event": None, "duration": None}, "cannot go with"),
        ({"entry": "followup"}, "named twice"),
        ({"strata": "sex"}, "'sex' is also data.strata"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        read(with_subjects(death=ENDINGS), **keys)


def test_a_subject_who_is_never_at_risk_is_counted_and_visits_before_entry_stay():
    with pytest.warns(DataWarning):
        cohort = read(with_subjects(start=[0.5, np.nan, 2, 3]), entry="start", covariates=["start"])
    assert counts(cohort) == [
        ("missing start", 3, 1, (2,)),
        ("no follow-up after start", 1, 1, (3,)),
    ]
    assert cohort.entry.tolist() == cohort.covariates[:, 0].tolist() == [0.5, 3]
    assert cohort.time.tolist() == [0, 1, 0, 2]


def test_entry_is_on_the_clock_of_the_visits():
    frame = with_subjects(start=[0, 1, 0.5, 3]).assign(zero=pd.Timestamp("2001-03-04"))
    for name in ("year", "followup", "start"):
        frame[name] = frame["zero"] + pd.to_timedelta(frame[name] * 365.25, unit="D")
    cohort = read(frame, entry="start", origin="zero", time_unit="years")
    np.testing.assert_allclose(cohort.entry, [0, 1, 0.5, 3])


def test_with_entry_the_clock_may_be_negative_and_a_visit_at_the_duration_stays():
    frame = with_subjects(start=[0, 1, 0.5, 3])
    frame[["year", "followup", "start"]] -= 10
    cohort = read(frame, entry="start")
    assert cohort.duration.tolist() == [-8, -7, -8, -6]
    assert cohort.n_visits == 8


def test_site_codes_are_sorted_as_numbers_and_a_site_may_have_no_event():
    cohort = read(with_subjects(site=[10, 2, 10, 2]), strata="site", covariates=["age"])
    assert (cohort.schema.stratum_names, cohort.schema.terms) == (["2", "10"], ["age"])
    assert cohort.stratum.tolist() == [1, 0, 1, 0]
    assert Schema.parse(json.loads(cohort.schema.model_dump_json())) == cohort.schema


def test_new_subjects_need_a_known_stratum_and_no_entry():
    frame = with_subjects(site=list("BABA"), start=[0, 1, 0.5, 3])
    schema = read(frame, strata="site", entry="start", covariates=[]).schema
    new = frame[frame["id"] == 3].drop(columns="start")
    assert read_history(schema, new).stratum.tolist() == [1]
    with pytest.raises(InputError, match="Subject 3 has site 'C'"):
        read_history(schema, new.assign(site="C"))
    with pytest.raises(InputError, match="'site' is missing for subject 3"):
        read_history(schema, new.assign(site=None))


@pytest.mark.parametrize(
    ("site", "dose", "message"),
    [
        ("AABB", [1, 1, 5, 5], "'dose' is constant within every stratum of 'site'"),
        ("ABAB", [1, 2, 1, 5], "'dose' is constant within every stratum of 'site' that has an"),
        ("AABB", [50.5, 61, 147, 170], "'dose' is collinear with 'age' within the strata"),
    ],
)
def test_a_covariate_that_the_strata_absorb_is_refused(site, dose, message):
    with pytest.raises(InputError, match=message):
        read(with_subjects(site=list(site), dose=dose), strata="site", covariates=["age", "dose"])


def test_a_subset_carries_cause_entry_and_stratum():
    frame = with_subjects(death=ENDINGS, site=list("AABB"), start=[0, 1, 0.5, 3])
    keys = {"causes": ["death", "transplant"], "entry": "start", "strata": "site"}
    part = read(frame, covariates=[], **keys).subset([2, 2, 1])
    assert part.cause.tolist() == [2, 2, 0]
    assert part.entry.tolist() == [0.5, 0.5, 1]
    assert part.stratum.tolist() == [1, 1, 0]
