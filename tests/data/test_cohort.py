import numpy as np
import pandas as pd
import pytest

from tests.data.example import assert_same, counts, read, visits, with_cells, with_rows
from torchfjm.data.cohort import Cohort
from torchfjm.data.options import DataOptions
from torchfjm.datasets import load_pbc
from torchfjm.errors import DataWarning, InputError

NAN = np.nan


def test_a_frame_becomes_arrays_sorted_by_subject_and_time():
    cohort = read(visits()[::-1])
    assert cohort.ids.tolist() == [1, 2, 3, 10]
    assert cohort.schema.terms == ["age", "sex_m"]
    assert cohort.covariates.tolist() == [[50.5, 0], [61, 1], [47, 1], [70, 0]]
    assert cohort.duration.tolist() == [2, 3, 2, 4]
    assert cohort.event.tolist() == [True, False, True, False]
    assert cohort.subject.tolist() == [0, 0, 1, 1, 1, 2, 3, 3]
    assert cohort.time.tolist() == [0, 1, 0, 0.5, 3, 0, 0, 2]
    np.testing.assert_array_equal(cohort.values[:, 0], [1.5, 2.5, 0.5, NAN, 1.25, 4, 1200, 3])
    assert (cohort.n_subjects, cohort.n_events, cohort.n_observations) == (4, 2, 13)
    assert repr(cohort).startswith("Cohort(4 subjects, 2 events, 8 visits")


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.sample(frac=1, random_state=0),
        lambda frame: frame.set_index(["id", "year"]),
        lambda frame: frame.set_axis([0] * len(frame)),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"id": float, "death": bool, "bili": "float32"}),
        lambda frame: frame.astype({"id": "category", "sex": "category", "bili": str}),
    ],
)
def test_row_order_index_and_dtypes_do_not_matter_and_the_frame_is_untouched(change):
    frame = change(visits())
    assert_same(read(frame), read())
    pd.testing.assert_frame_equal(frame, change(visits()))


@pytest.mark.parametrize("ids", [["007", "07", "7", "a"], ["1", "2", "3", "10"]])
def test_ids_that_a_frame_holds_as_text_stay_text(ids):
    frame = visits()
    frame["id"] = frame["id"].map(dict(zip([1, 2, 3, 10], ids, strict=True)))
    assert read(frame).ids.tolist() == ids


def test_ids_that_floating_point_may_have_merged_are_refused():
    with pytest.raises(InputError, match="too long for floating point"):
        read(visits().assign(id=lambda frame: frame["id"] + 1e17))


def test_a_subset_keeps_each_subjects_visits_in_the_order_chosen():
    subset = read().subset([3, 0, 3])
    assert subset.ids.tolist() == [10, 1, 10]
    assert subset.duration.tolist() == [4, 2, 4]
    assert subset.subject.tolist() == [0, 0, 1, 1, 2, 2]
    assert subset.values[:, 0].tolist() == [1200, 3, 1.5, 2.5, 1200, 3]
    assert_same(read().subset([True, False, False, True]), read().subset([0, 3]))
    assert read().subset([]).n_visits == 0


@pytest.mark.parametrize(("chosen", "message"), [([1, 3], "no events"), ([0, 3], "'sex' is const")])
def test_a_subset_that_cannot_be_fitted_fails_its_check(chosen, message):
    with pytest.raises(InputError, match=message):
        read().subset(chosen).check()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (visits().assign(death=0), "no events"),
        (visits().assign(age=0.1), "'age' is constant"),
        (visits().assign(sex="f"), "'sex' is constant"),
        (visits().assign(age=lambda f: 3 + (f["sex"] == "m")), "'sex_m' is collinear with 'age'"),
        (visits().assign(bili=2), "'bili' is constant"),
        (visits().assign(bili=NAN), "'bili' is never measured"),
        (visits().assign(age=NAN), "No subject is left: missing age"),
        (visits().rename(columns={"bili": "bilir"}), r"no column 'bili'.*Did you mean 'bilir'"),
        (visits().drop(columns="age"), "no column 'age'"),
        (visits()[:0], "no rows"),
        (with_cells("bili", 2, "~0.5"), r"'bili' must hold numbers.*'~0.5'.*position 2"),
        (with_cells("bili", 2, np.inf), "'bili' must hold numbers, but has 'inf'"),
        (with_cells("followup", 5, -9), "Subject 3 has a negative 'followup'"),
        (visits().to_numpy(), "must be a path, or a table of pandas"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused_by_cause(frame, message):
    with pytest.raises(InputError, match=message):
        read(frame)


@pytest.mark.parametrize(
    ("column", "value"), [("followup", 9), ("death", 1), ("age", 62), ("sex", "f")]
)
def test_a_conflict_within_a_subject_names_the_subject_and_the_column(column, value):
    with pytest.raises(InputError, match=f"Subject 2 has two values of '{column}'"):
        read(with_cells(column, 3, value))


def test_a_subjects_values_may_stand_on_one_row_only():
    frame = visits()
    frame.loc[frame["year"] > 0, ["followup", "death", "age", "sex"]] = None
    assert_same(read(frame), read())


def test_a_subject_with_no_measurement_stays_in():
    cohort = read(with_rows((0, NAN, NAN, NAN, 1.0, 1, 55.0, "f")))
    assert cohort.ids.tolist() == [0, 1, 2, 3, 10]
    assert cohort.subject.tolist() == [1, 1, 2, 2, 2, 3, 4, 4]


def test_everything_left_out_is_counted_under_one_warning():
    frame = with_rows(
        (None, 1.0, 9.0, 9.0, 2.0, 1, 50.5, "f"),
        (4, 0.0, 9.0, 9.0, NAN, 1, NAN, "f"),
        (5, 0.0, 9.0, 9.0, 1.0, NAN, 50.0, "f"),
        (6, 0.0, 9.0, 9.0, 0.0, 1, 50.0, "f"),
        (7, 0.0, 9.0, 9.0, 1.0, 1, NAN, "other"),
        (7, 5.0, 9.0, 9.0, 1.0, 1, NAN, "other"),
        (2, NAN, 9.0, 9.0, 3.0, 0, 61.0, "m"),
        (1, 2.5, 9.0, 9.0, 2.0, 1, 50.5, "f"),
        (1, 0.0, 1.5, 3.5, 2.0, 1, 50.5, "f"),
    )
    with pytest.warns(DataWarning, match=r"missing age \(2 rows, 1 subject\)") as caught:
        cohort = read(frame)
    assert len(caught) == 1
    assert_same(cohort, read())
    assert counts(cohort) == [
        ("no id", 1, 0, ()),
        ("missing followup", 1, 1, (4,)),
        ("missing death", 1, 1, (5,)),
        ("no follow-up after time 0", 1, 1, (6,)),
        ("missing age", 2, 1, (7,)),
        ("missing year", 1, 1, (2,)),
        ("visit after the event or censoring", 1, 1, (1,)),
        ("repeated row", 1, 1, (1,)),
    ]


def test_rows_that_complete_each_other_make_one_visit():
    cohort = read(with_rows((3, 0.0, NAN, 3.25, 2.0, 1, 47.0, "m")))
    assert cohort.values[cohort.subject == 2].tolist() == [[4, 3.25]]


@pytest.mark.parametrize("step", [1, -1])
def test_different_values_at_one_time_are_kept_as_replicates(step):
    frame = with_rows((3, 0.0, 3.5, 3.25, 2.0, 1, 47.0, "m"))[::step]
    with pytest.warns(DataWarning, match="kept, as a replicate"):
        cohort = read(frame)
    np.testing.assert_array_equal(cohort.values[cohort.subject == 2], [[3.5, 3.25], [4, NAN]])
    assert cohort.time.tolist() == [0, 1, 0, 0.5, 3, 0, 0, 0, 2]


def test_the_bundled_cohort_is_in_years_with_transplants_censored():
    roles = {"id": "id", "time": "year", "duration": "followup", "event": "death"}
    options = {"outcomes": ["bili", "albumin", "protime"], "covariates": ["age", "sex", "drug"]}
    logs = {"bili": "log", "protime": "log"}
    cohort = Cohort.from_options(
        DataOptions.parse({"dataset": "pbc", "transforms": logs, **roles, **options})
    )
    assert (cohort.n_subjects, cohort.n_events, cohort.n_visits) == (312, 140, 1945)
    assert cohort.time[1] == pytest.approx(0.525667, abs=1e-6)
    assert cohort.duration[0] == pytest.approx(1.09514, abs=1e-5)
    assert cohort.values[0] == pytest.approx([2.674149, 2.6, 2.501436], abs=1e-6)
    assert load_pbc().groupby("id")["drug"].first().sum() == 158
