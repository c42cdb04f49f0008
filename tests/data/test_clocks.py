import warnings

import numpy as np
import pandas as pd
import pytest

from tests.data.example import read, visits
from torchfjm.data.history import read_history
from torchfjm.errors import DataWarning, ExclusionWarning, InputError


@pytest.fixture(autouse=True)
def _exclusions_are_expected(_no_unexpected_exclusions):
    warnings.simplefilter("ignore", ExclusionWarning)


def study(n=150, last_visit=np.inf):
    """Half-yearly visits, and follow-up that ends at one of them."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "id": range(n),
            "followup": rng.integers(1, 31, n) / 2,
            "death": rng.random(n) < 0.5,
            "age": rng.uniform(45, 80, n).round(1),
            "enrolled": rng.uniform(2036, 2047, n).round(1),  # floats get coarser at 2048
            "sex": rng.choice(["f", "m"], n),
        }
    )
    frame = people.merge(pd.DataFrame({"year": np.arange(31) / 2}), "cross")
    frame = frame[frame.year <= frame.followup.clip(upper=last_visit)]
    return frame.assign(bili=rng.random(len(frame)), albumin=rng.random(len(frame)))


def shifted(frame, by, *names):
    return frame.assign(**{name: (frame[name] + frame[by]).round(1) for name in names})


@pytest.mark.parametrize("origin", ["age", "enrolled"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("units", [{}, {"recorded_unit": "years", "time_unit": "months"}])
def test_an_origin_gives_the_very_cohort_of_the_plain_times(origin, dtype, units):
    frame = study().assign(start=lambda x: x[origin], entry=lambda x: x.id % 2 / 2)
    stored = shifted(frame, origin, "year", "followup", "entry")
    # Widened again, as Stata's floats are when they are read.
    names = ["year", "followup", "entry", "start"]
    stored[names] = stored[names].astype(dtype).astype(float)
    found = read(stored, origin="start", entry="entry", **units)
    assert found.digest() == read(frame, entry="entry", **units).digest()


def test_times_with_no_near_tie_are_as_given_and_still_meet_a_landmark():
    frame = visits().eval("year = year / 10").eval("followup = followup / 10")
    frame = frame.astype({"year": "float32", "followup": "float32"})
    cohort = read(frame)
    assert cohort.time.tolist() == frame.year.tolist()
    assert not cohort.rounded
    assert cohort.at_risk(0.2).tolist() == [False, True, False, True]
    assert cohort.until(0.1).n_visits == 6
    assert read_history(cohort.schema, frame[:2]).until(0.1).n_visits == 2


def test_a_cohort_says_when_it_has_moved_a_time():
    assert read(shifted(study(), "age", "year", "followup"), origin="age").rounded


def test_follow_up_of_a_rounding_error_is_none():
    frame = visits().assign(entry=0.0)
    frame.loc[frame.id == 3, "followup"] = 0.1 + 0.2 - 0.3
    frame.loc[frame.id == 10, "followup"] = 0.3 - 0.1 - 0.2
    frame.loc[frame.id == 1, "age"] = 40
    for keys in ({}, {"entry": "entry"}):
        assert read(frame, covariates=[], **keys).ids.tolist() == [1, 2]


def test_a_duration_that_rounding_varies_between_rows_is_one_value():
    frame = visits()
    frame.loc[0, "followup"] = np.nextafter(2, 3)
    assert read(frame).duration.tolist() == [2, 3, 2, 4]


@pytest.mark.parametrize(
    ("by", "names", "keys"),
    [
        ("age", ["followup"], {}),
        ("age", ["followup"], {"covariates": []}),
        ("enrolled", ["followup"], {}),
        ("age", ["followup"], {"entry": "entry", "covariates": []}),
        ("age", ["followup", "entry"], {"entry": "entry", "covariates": []}),
        ("age", ["followup"], {"origin": "age", "covariates": []}),
    ],
)
def test_a_duration_on_another_clock_is_pointed_out(by, names, keys):
    with pytest.warns(DataWarning, match="different clocks"):
        cohort = read(shifted(study().assign(entry=0.0), by, *names), **keys)
    assert len(cohort.doubts) == 1


def test_childrens_ages_are_pointed_out_though_the_clocks_overlap():
    frame = study().assign(age=lambda x: (x.age - 44) / 2)
    for name in ("year", "followup"):
        with pytest.warns(DataWarning, match="different clocks"):
            read(shifted(frame, "age", name))


@pytest.mark.parametrize("names", [["year"], ["entry"], ["year", "entry"]])
def test_the_error_that_two_clocks_cause_names_them(names):
    with pytest.raises(InputError, match="different clocks"):
        read(shifted(study().assign(entry=0.0), "age", *names), entry="entry")


@pytest.mark.parametrize("last_visit", [0, 1, 3, np.inf])
def test_visits_that_stop_early_raise_no_doubt(last_visit):
    frame = study(last_visit=last_visit)
    assert not read(frame).doubts
    assert not read(frame[frame.followup > 3]).doubts
    assert not read(shifted(frame, "age", "year", "followup"), entry="age").doubts


def test_a_diagnosis_that_labels_the_subject_is_named_as_the_cause():
    frame = study().assign(group=lambda x: np.where(x.death, "ill", "well"))
    keys = {"duration": None, "event": None, "diagnosis": "group", "event_value": "ill"}
    with pytest.raises(InputError, match="already has it at their first visit") as error:
        read(frame, **keys)
    assert "event_value" not in str(error.value)
    with pytest.warns(DataWarning, match="already has it at their first visit"):
        read(shifted(frame, "age", "year"), **keys)


def test_events_that_are_all_left_out_do_not_blame_their_coding():
    frame = visits().assign(age=lambda x: x.age.mask(x.death == 1))
    with pytest.raises(InputError, match=r"every subject who has one is left out \(missing age"):
        read(frame)
