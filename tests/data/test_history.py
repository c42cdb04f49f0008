import numpy as np
import pytest

from tests.data.example import assert_same, read, visits, with_cells
from torchfjm.data.cohort import Cohort
from torchfjm.data.history import read_history
from torchfjm.errors import DataWarning, InputError


def test_one_new_subject_gets_the_training_transforms_levels_and_codes(tmp_path):
    schema = read(transforms={"bili": "log2"}, missing_values=[-4]).schema
    (path := tmp_path / "new.csv").write_text(
        "id,year,bili,albumin,age,sex\n007,9,8,-4,40,m\n007,0,4,,40,m\n007,11,,,40,m\n"
    )
    history = read_history(schema, path)
    assert history.ids.tolist() == ["007"]
    assert history.covariates.tolist() == [[40, 1]]
    assert history.time.tolist() == [0, 9]
    np.testing.assert_array_equal(history.values, [[2, np.nan], [3, np.nan]])
    assert history.last_visit.tolist() == [11]


def test_the_training_filter_and_the_events_columns_are_ignored():
    with pytest.warns(DataWarning):
        schema = read(where={"id": [1, 2, 10]}).schema
    history = read_history(schema, visits().assign(followup="?!", death=7))
    assert_same(history, read())
    assert history.subset([3, 1]).last_visit.tolist() == [2, 3]


def test_subjects_with_no_measurement_are_kept():
    subjects = visits()[["id", "age", "sex"]]
    history = read_history(read().schema, visits()[:0], subjects)
    assert (history.n_subjects, history.values.shape) == (4, (0, 2))
    assert np.isnan(history.last_visit).all()


def test_a_long_history_need_not_mention_every_outcome():
    keep = ["id", "year", "followup", "death", "age", "sex"]
    frame = visits().melt(keep, var_name="test", value_name="result")
    schema = read(frame, outcome_name="test", outcome_value="result").schema
    np.testing.assert_array_equal(read_history(schema, frame[:1]).values, [[1.5, np.nan]])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (with_cells("sex", 5, "x"), "Subject 3 has sex 'x', a level .* not fitted on.*f, m"),
        (with_cells("sex", 5, None), "'sex' is missing for subject 3"),
        (with_cells("id", 5, None), "A row has no id"),
        (visits().assign(age="old"), "'age' must hold numbers"),
        (visits().drop(columns="albumin"), "no column 'albumin'.*with empty cells"),
    ],
)
def test_nobody_is_dropped_from_a_history(frame, message):
    with pytest.raises(InputError, match=message):
        read_history(read().schema, frame)


def test_a_test_cohort_keeps_the_training_terms_though_it_lacks_a_level():
    training = read(transforms={"bili": "log"})
    test = Cohort.from_schema(training.schema, visits().query("sex == 'm'"))
    assert_same(test, training.subset([1, 2]))
    assert test.schema == training.schema


def test_new_data_cannot_change_what_the_model_was_fitted_on():
    with pytest.raises(InputError, match=r"data\.outcomes cannot be set"):
        read_history(read().schema, visits(), outcomes=["albumin", "bili"])


def test_a_new_subject_needs_the_origin():
    frame = visits().assign(start="2020-01-01", year="2020-06-01", followup="2021-01-01")
    frame = frame.drop_duplicates("id")
    schema = read(frame, origin="start", time_unit="days").schema
    assert read_history(schema, frame[:1]).time.tolist() == [152]
    with pytest.raises(InputError, match="'start' is missing for subject 1"):
        read_history(schema, frame[:1].assign(start=None))


def test_until_keeps_every_subject_and_the_visits_up_to_the_landmark():
    cohort = read()
    assert cohort.until(0.5).time.tolist() == [0, 0, 0.5, 0, 0]
    subjects = visits()[["id", "age", "sex"]]
    history = read_history(cohort.schema, visits(), subjects).until(np.array([1, 2, -1, 0]))
    assert history.subject.tolist() == [0, 0, 1, 1, 3]
    np.testing.assert_array_equal(history.values, cohort.values[[0, 1, 2, 3, 6]])
    np.testing.assert_array_equal(history.last_visit, [1, 0.5, np.nan, 0])


def test_new_times_in_another_unit_are_converted_or_refused():
    in_months = visits().eval("year = 12 * year")
    cohort = read(recorded_unit="years")
    history = read_history(cohort.schema, in_months, recorded_unit="months")
    np.testing.assert_allclose(history.time, cohort.time)
    with pytest.raises(InputError, match="unit of time is not known"):
        read_history(read().schema, in_months, recorded_unit="months")
