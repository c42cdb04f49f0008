import pandas as pd
import pytest

from tests.data.example import assert_same, counts, read, visits, with_cells
from torchfjm.errors import DataWarning, InputError

DIAGNOSIS = {"duration": None, "event": None, "diagnosis": "dx", "event_value": "AD"}
DATES = {"origin": "start", "time_unit": "years"}


def coded(no, yes):
    return visits().assign(death=lambda frame: frame["death"].map({0: no, 1: yes}))


def dated(pattern=None, start="2020-01-25"):
    """The example on the calendar, where a year of the example is 1,461 days."""
    frame = visits().assign(start=pd.Timestamp(start))
    for name in ("year", "followup"):
        frame[name] = frame["start"] + pd.to_timedelta((1461 * frame[name]).round(), "D")
    for name in ("start", "year", "followup") if pattern else ():
        frame[name] = frame[name].dt.strftime(pattern)
    return frame


@pytest.mark.parametrize(
    "codes", [(False, True), ("FALSE", "True"), ("no", " Yes"), ("N", "Y"), ("0.0", "1.000")]
)
def test_the_plain_codings_of_an_event_need_no_key(codes):
    assert_same(read(coded(*codes)), read())


@pytest.mark.parametrize("codes", [(1, 2), (2, 1), (0, 2), ("alive", "dead")])
def test_any_other_coding_needs_the_event_value(codes):
    with pytest.raises(InputError, match=r"Set data\.event_value"):
        read(coded(*codes))
    assert_same(read(coded(*codes), event_value=codes[1]), read())


def test_several_values_may_mean_the_event_but_each_must_occur():
    frame = with_cells("death", 5, 2)
    assert read(frame, event_value=[1, 2]).event.tolist() == [True, False, True, False]
    assert read(frame, event_value=2).event.tolist() == [False, False, True, False]
    with pytest.raises(InputError, match=r"No subject has 'death' equal to 3. .* holds 0, 1, 2"):
        read(frame, event_value=[1, 3])


def test_an_unknown_status_is_not_taken_for_censoring():
    with pytest.warns(DataWarning, match="missing death"):
        cohort = read(with_cells("death", 5, "Unknown"), event_value=1)
    assert cohort.ids.tolist() == [1, 2, 10]


def test_the_event_is_the_first_diagnosis_and_censoring_the_last_known_one():
    frame = visits().assign(dx=["MCI", "MCI", "MCI", "ad", "AD", "MCI", None, "MCI"])
    frame.loc[8] = {**frame.loc[1], "year": 1.5, "dx": None}
    with pytest.warns(DataWarning):
        cohort = read(frame, covariates=[], **DIAGNOSIS)
    assert cohort.duration.tolist() == [1, 0.5, 2]
    assert cohort.event.tolist() == [False, True, False]
    assert counts(cohort) == [
        ("no follow-up after time 0", 1, 1, (3,)),
        ("visit after the event or censoring", 2, 2, (1, 2)),
    ]


def test_a_diagnosis_without_a_time_is_an_error():
    frame = with_cells("year", 1, None).assign(dx=["MCI", "AD"] + ["MCI"] * 6)
    with pytest.raises(InputError, match=r"'AD'.*has no 'year'"):
        read(frame, **DIAGNOSIS)


@pytest.mark.parametrize(
    "pattern",
    [
        None,
        "%Y-%m-%d",
        "%Y-%m-%dT09:30:00Z",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%m/%d/%Y 1:30 PM",
        "%d.%m.%Y",
        "%d%b%Y",
        "%d%b%Y:00:00:00",
        "%B %d, %Y",
    ],
)
def test_dates_give_the_time_since_the_origin(pattern):
    cohort = read(dated(pattern), **DATES)
    assert cohort.time == pytest.approx([0, 4, 0, 730 / 365.25, 12, 0, 0, 8])
    assert cohort.duration == pytest.approx([8, 12, 8, 16])
    assert cohort.schema.time_label == "years since start"


def test_dates_stored_as_integers_are_not_taken_for_a_numeric_clock():
    frame = dated("%Y%m%d").astype({"start": int, "year": int, "followup": float})
    assert_same(read(frame, **DATES), read(dated(), **DATES))


def test_an_ambiguous_day_and_month_is_an_error_until_stated():
    frame = dated("%d/%m/%Y", start="2020-03-05")
    with pytest.raises(InputError, match=r"'05/03/2020'.*data\.date_order"):
        read(frame, **DATES)
    assert read(frame, date_order="dmy", **DATES).time[3] == pytest.approx(730 / 365.25)


@pytest.mark.parametrize(
    ("frame", "keys", "message"),
    [
        (dated(), {"time_unit": "days"}, "data.origin"),
        (dated(), {"origin": "start"}, "Set data.time_unit"),
        (dated("%d/%m/%y"), DATES, "four digits of the year"),
        (dated("%d/%m/%Y"), {"date_order": "mdy", **DATES}, "in the order mdy"),
        (dated("%Y-%m-%d").replace("2024-01-25", "2024-02-30"), DATES, "'2024-02-30'"),
        (dated().assign(followup=4), DATES, "data.recorded_unit"),
        (dated().assign(followup=45000), {"recorded_unit": "days", **DATES}, "spreadsheet's dates"),
        (visits(), {"time_unit": "months"}, "data.recorded_unit"),
        (visits().assign(year=pd.Timedelta(days=12)), {}, "time spans"),
    ],
)
def test_times_are_never_guessed(frame, keys, message):
    with pytest.raises(InputError, match=message):
        read(frame, **keys)


def test_a_numeric_duration_beside_dates_counts_from_the_origin():
    frame = dated().assign(followup=visits()["followup"] * 1461)
    assert_same(read(frame, recorded_unit="days", **DATES), read(dated(), **DATES))


def test_an_origin_serves_a_numeric_clock_and_may_be_a_covariate():
    frame = visits()
    frame[["year", "followup"]] = frame[["year", "followup"]].add(frame["age"], axis=0)
    assert_same(read(frame, origin="age"), read())


def test_numeric_times_convert_between_units():
    cohort = read(recorded_unit="years", time_unit="months")
    assert cohort.time == pytest.approx([0, 12, 0, 6, 36, 0, 0, 24])
    assert cohort.duration == pytest.approx([24, 36, 24, 48])


def test_a_duration_in_another_unit_than_the_visits_is_pointed_out():
    with pytest.warns(DataWarning, match="in the same unit"):
        read(visits().assign(followup=lambda frame: 12 * frame["followup"]))
