"""Tables as R, its packages and CDISC write them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.data.example import KEYS, assert_same, counts, read, read_file, visits
from torchfjm import Cohort, DataWarning, InputError
from torchfjm.errors import ExclusionWarning

SAMPLES = Path(__file__).parent / "samples"
MARKERS = {key: KEYS[key] for key in ("id", "time", "outcomes")}


@pytest.fixture(autouse=True)
def _exclusions_are_expected():
    with warnings.catch_warnings(action="ignore", category=ExclusionWarning):
        yield


@pytest.mark.parametrize("name", ["workspace.RData", "workspace_ascii.rda", "workspace_native.rds"])
def test_an_r_file_may_hold_anything_beside_the_columns_in_use(name):
    roles = {"id": "id", "time": "t", "outcomes": "y", "duration": "end", "event": "died"}
    cohort = Cohort.from_file(SAMPLES / name, **roles, covariates="region")
    assert cohort.ids.tolist() == ["99998", "99999", "100000", "100001"]
    assert cohort.values[:, 0].tolist() == [1, 2, 4, 3, 5, 7, 8, 6]
    assert cohort.schema.levels == {"region": ["EU", "NA", 'É" ?']}


def test_na_is_a_level_of_a_text_file_only_if_it_is_listed(tmp_path):
    visits().replace({"m": "NA"}).to_csv(path := tmp_path / "visits.csv", index=False)
    cohort = read_file(path, levels={"sex": ["f", "NA"]})
    assert cohort.covariates[:, 1].tolist() == [0, 1, 1, 0]
    assert Cohort.from_schema(cohort.schema, path).n_subjects == 4
    with pytest.raises(InputError, match="'sex' is constant"):
        read_file(path)


@pytest.mark.parametrize("event", ["death", None])
@pytest.mark.parametrize("open_end", [np.nan, np.inf, "Inf"])
def test_an_open_upper_bound_censors_at_the_lower_one(open_end, event):
    frame = visits().assign(left=lambda x: x.followup.where(x.death == 0, 0.5))
    frame["right"] = frame.followup.astype(type(open_end)).where(frame.death == 1, open_end)
    frame.loc[frame.id == 3, "left"] = np.nan
    cohort = read(frame, duration="right", event_after="left", event=event)
    assert_same(cohort, read())
    assert cohort.event_after.tolist() == [0.5, 3, 0, 4]


def test_losing_the_censored_to_a_blank_duration_is_a_warning_of_its_own():
    frame = pd.concat([visits().assign(id=lambda x, at=at: x.id + 20 * at) for at in range(3)])
    with pytest.warns(DataWarning, match="6 of the 6 censored subjects have no 'followup'"):
        read(
            frame.assign(followup=frame.followup.where(frame.death == 1)),
            covariates=[],
            outcomes="bili",
        )


def test_rs_scientific_id_is_its_number_and_a_spreadsheets_is_refused(tmp_path):
    frame = visits().drop(columns="age").assign(id=lambda x: x.id.replace(10, 100000))
    people = pd.DataFrame({"id": ["1", "2", "3", "1e+05"], "age": [50.5, 61, 47, 70]})
    people.to_csv(tmp_path / "people.csv", index=False)
    assert read(frame, subjects=tmp_path / "people.csv").ids.tolist() == [1, 2, 3, 100000]
    with pytest.raises(InputError, match="has been rounded"):
        read(frame, subjects=people.replace("1e+05", "1.23457E+11"))


@pytest.mark.parametrize("other", ["Female.", "Ｆｅｍａｌｅ", "FEMALE", "'Female'"])
def test_two_spellings_of_a_level_or_of_an_event_are_refused(other):
    frame = visits().assign(sex=lambda x: x.id.map({1: "Female", 2: "Male", 3: "Male", 10: other}))
    with pytest.raises(InputError, match="Spell them alike"):
        read(frame)
    if other != "FEMALE":
        with pytest.raises(InputError, match="nearly the listed 'female'"):
            read(frame, event="sex", event_value="Female", covariates=[])


def test_levels_that_differ_by_a_sign_stay_apart():
    frame = visits().assign(sex=lambda x: x.id.map({1: "A+", 2: "A-", 3: "A", 10: "A"}))
    assert read(frame, covariates="sex").schema.levels["sex"] == ["A", "A+", "A-"]


def test_a_wide_heading_that_is_another_column_is_not_a_visit():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(9, 4)), columns=["cd4_0", "cd4_6", "cd4_12", "cd45"])
    table = table.assign(id=range(9), end=20, died=np.arange(9) % 2)
    keys = {"id": "id", "time": "month", "outcomes": "cd4", "duration": "end", "event": "died"}
    assert Cohort.from_frame(table, **keys, wide=True, covariates="cd45").n_observations == 27
    with pytest.warns(DataWarning, match="'cd45' is written unlike .* not read"):
        assert Cohort.from_frame(table, **keys, wide=True).n_observations == 27


def test_a_subject_with_no_row_is_not_blamed_on_the_filter():
    ends = visits().groupby("id", as_index=False)[["followup", "death"]].first().assign(end="OS")
    frame = visits().drop(columns=["followup", "death"])
    cohort = read(frame, subjects=ends[ends.id != 3], where={"subjects.end": "OS"}, covariates=[])
    assert counts(cohort) == [("no row in data.subjects", 1, 1, (3,))]


def test_study_days_give_the_times_that_dates_would():
    frame = visits().assign(year=lambda x: x.year * 10 - 5, followup=lambda x: x.followup * 10)
    days = frame.assign(ADY=frame.year + (frame.year >= 0), AVAL=frame.followup + 1)
    keys = {"time": "ADY", "duration": "AVAL"}
    assert_same(read(days, **keys, study_days=["ADY", "AVAL"]), read(frame))
    with pytest.warns(DataWarning, match=r"data.study_days: \[ADY\]"):
        read(days, **keys)
    with pytest.raises(InputError, match="no day 0"):
        read(frame, study_days="year")


PERIODS = pd.DataFrame(
    [(1, 0, 1, 1, 0), (1, 1, 2, 0, 1), (2, 0, 3, 0, 0), (3, 0, 2, 1, 1), (10, 0, 4, 0, 0)],
    columns=["id", "start", "stop", "status", "died"],
)


def test_the_death_may_be_on_the_last_row_of_the_recurrences():
    keys = {"duration": "stop", "event": "died"}
    cohort, expected = read(recurrences=PERIODS[::-1], **keys), read(recurrences=PERIODS)
    assert_same(cohort, expected)
    assert cohort.events_by_cause == {"died": 2, "recurrence": 2}
    with pytest.raises(InputError, match="Subject 1 has 'died' on the row that stops at 1"):
        read(recurrences=PERIODS.assign(died=[1, 0, 0, 1, 0]), **keys)


def stays(*rows):
    rest = [(2, "well", "ill", 0, 3000, 0), (3, "well", "dead", 0, 2000, 1)]
    return pd.DataFrame([*rows, *rest], columns=["id", "from", "to", "Tstart", "Tstop", "status"])


def test_of_transitions_on_one_day_the_earlier_is_moved_back_half_a_day():
    allowed = {"well": ["ill", "dead"], "ill": ["worse"], "worse": ["dead"]}
    table = stays(
        (1, "worse", "dead", 2001, 2001, 1),
        (1, "ill", "worse", 2001, 2001, 1),
        (1, "well", "ill", 0, 2001, 1),
        (1, "well", "dead", 0, 2001, 0),
    )
    frame = visits().query("id < 10").assign(year=lambda x: x.year * 1000)
    cohort = Cohort.from_frame(frame, **MARKERS, transitions=table, allowed_transitions=allowed)
    subject, time, cause = cohort.events()
    names = np.array(cohort.schema.cause_names)[cause[subject == 0] - 1]
    expected = {"well->ill": 2000.5, "ill->worse": 2000.75, "worse->dead": 2001}
    assert dict(zip(names, time[subject == 0], strict=True)) == expected
    assert "moved back by 0.5" in cohort.summary()


def test_states_in_two_spellings_are_refused_unless_they_are_listed():
    table = stays((1, "Well", "ill", 0, 2, 1), (1, "ill", "dead", 2, 5, 1))
    frame = visits().query("id < 10").assign(year=lambda x: x.year * 1000)
    with pytest.raises(InputError, match="both 'Well' and 'well'"):
        Cohort.from_frame(frame, **MARKERS, transitions=table)
