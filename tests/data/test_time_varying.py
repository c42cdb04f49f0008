import numpy as np
import pandas as pd
import pytest

from tests.data.example import counts
from torchfjm.comparators.landmark import landmark_risks
from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.data.covariates.future import with_future
from torchfjm.data.history import read_history
from torchfjm.errors import DataWarning, InputError
from torchfjm.plots.groups import groups_of

KEYS = {
    "id": "id",
    "time": "year",
    "outcomes": ["bili"],
    "duration": "followup",
    "event": "death",
    "covariates": ["age", "drug", "dose"],
    "time_varying": ["dose", "drug"],
    "transforms": {"dose": "log2"},
}
# The subject's position, the time, and then age, drug_b, drug_c and log2(dose).
CHANGES = [[0, 0.8, 50, 1, 0, 0], [0, 2, 50, 1, 0, 2], [1, 1, 61, 0, 1, 3], [1, 3, 61, 0, 0, 3]]


def visits(*more):
    rows = [
        (1, 0, 1.5, "a", 1),
        (1, 0.7 + 0.1, None, "b", None),
        (1, 1, 2.5, None, None),
        (1, 2, 2.0, "b", 4),
        (1, 4, 3.0, "at the event", 8),
        (2, 0, 0.5, "a", 2),
        (2, 1, 0.7, "c", 8),
        (2, 3, None, "a", None),
        (2, 6, None, "after censoring", None),
        (3, 0.5, 4.0, "a", 2),
        (4, 0, 1.0, "a", 1),
        (5, 0, 1.2, "a", 4),
        *more,
    ]
    subjects = pd.DataFrame(
        {"followup": [4, 5, 2, 3.5, 6], "death": [1, 0, 1, 1, 0], "age": [50, 61, 47, 70, 58]},
        index=pd.Index([1, 2, 3, 4, 5], name="id"),
    )
    return pd.DataFrame(rows, columns=["id", "year", "bili", "drug", "dose"]).join(subjects, "id")


def read(frame=None, **keys):
    return Cohort.from_frame(visits() if frame is None else frame, **{**KEYS, **keys})


def assert_changes(panel, expected):
    np.testing.assert_allclose(np.column_stack(panel.changes), np.reshape(expected, (-1, 6)))


@pytest.fixture(scope="module")
def cohort():
    return read()


def test_only_real_changes_during_follow_up_are_kept_with_all_the_terms(cohort):
    assert cohort.schema.terms == ["age", "drug_b", "drug_c", "dose"]
    assert cohort.covariates[:3].tolist() == [[50, 0, 0, 0], [61, 0, 0, 1], [47, 0, 0, 1]]
    assert_changes(cohort, CHANGES)
    assert_changes(Batch.from_cohort(cohort), CHANGES)


def test_the_order_and_the_layout_of_the_rows_change_nothing(cohort):
    assert read(visits().sample(frac=1, random_state=0)).digest() == cohort.digest()
    long = visits().rename(columns={"bili": "result"})
    long["test"] = np.where(long["result"].notna(), "bili", None)
    assert read(long, outcome_name="test", outcome_value="result").digest() == cohort.digest()


def test_covariates_that_change_at_one_time_but_for_rounding_make_one_change():
    found = read(visits((1, 0.8, None, None, 4)))
    assert_changes(found, [[0, 0.8, 50, 1, 0, 2], *CHANGES[2:]])


def test_the_table_is_empty_if_nothing_changes_and_absent_if_nothing_can():
    first = visits().groupby("id").head(1).assign(year=1)
    fixed, steady = (
        read(first, covariates=["dose"], time_varying=names) for names in ([], ["dose"])
    )
    assert fixed.changes is None
    assert steady.subset([1, 0]).until(1).changes.covariates.shape == (0, 1)
    np.testing.assert_array_equal(steady.covariates_at(1), fixed.covariates_at(1))
    with pytest.raises(InputError, match="other time-varying covariates"):
        fixed.schema.require_same(steady.schema)
    with pytest.raises(InputError, match="time_varying cannot be set for a fitted model"):
        read_history(fixed.schema, first, time_varying=["dose"])


def test_the_digest_notices_the_time_of_a_change(cohort):
    assert read(visits((1, 1.5, None, None, 4))).digest() != cohort.digest()


def test_a_subset_takes_its_subjects_changes_along(cohort):
    moved = [
        [at, *row[1:]] for at, old in ((0, 1), (2, 0), (3, 1)) for row in CHANGES[2 * old :][:2]
    ]
    assert_changes(cohort.subset([1, 4, 0, 1]), moved)


def test_a_landmark_sees_a_change_at_its_own_time_and_none_later(cohort):
    assert_changes(cohort.until(0.8), CHANGES[:1])
    assert_changes(cohort.until([0, 3, 0, 0, 0]), CHANGES[2:])
    assert cohort.covariates_at(1)[:3].tolist() == [[50, 1, 0, 0], [61, 0, 1, 3], [47, 0, 0, 1]]
    assert groups_of(cohort, "drug", 1)[0].tolist() == [1, 2, 0, 0, 0]


def test_a_landmark_cox_model_takes_the_values_at_the_landmark():
    frame = visits().assign(dose=lambda x: x["dose"].mask(x["id"] == 4, 16))
    varying = read(frame, covariates=["dose"], time_varying=["dose"])
    at_landmark = frame.groupby("id").head(1).assign(year=1, dose=[1, 8, 2, 16, 4])
    fixed = read(at_landmark, covariates=["dose"], time_varying=[])
    found, expected = (landmark_risks(x, x, 1.5, np.array([3.0]), False) for x in (varying, fixed))
    np.testing.assert_allclose(found, expected)


def test_a_later_value_is_never_carried_back_into_follow_up(cohort):
    frame = visits((3, 0.2, 3.0, None, 2), (4, -1, 2.0, None, None))
    with pytest.warns(DataWarning):
        found = Cohort.from_schema(cohort.schema, frame)
    assert counts(found) == [("missing drug at the start of follow-up", 2, 1, (3,))]
    with pytest.raises(InputError, match="'drug' is blank on the first row of subject 3"):
        read_history(cohort.schema, frame[frame["id"] > 2])


def test_a_value_that_is_known_by_entry_holds_from_the_start():
    frame = visits((3, 0.2, 3.0, None, 2)).assign(entered=0.5)
    late = read(frame, entry="entered")
    assert late.covariates[2].tolist() == [47, 0, 0, 1]
    new = frame[frame["id"] == 3]
    assert read_history(late.schema, new).covariates.tolist() == [[47, 0, 0, 1]]
    with pytest.raises(InputError, match="blank on the first row"):
        read_history(late.schema, new.drop(columns="entered"))


def test_a_table_of_subjects_gives_the_initial_value():
    found = read(subjects=pd.DataFrame({"id": [3], "drug": ["b"]}))
    assert found.covariates[2].tolist() == [47, 1, 0, 1]
    assert_changes(found, [*CHANGES, [2, 0.5, 47, 0, 0, 1]])


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ([], {"time_varying": ["drugs"]}, "'drugs', which is not a covariate"),
        ([], {"strata": "site", "time_varying": ["site"]}, "which is data.strata"),
        ([], {"origin": "age", "time_varying": ["age"]}, "which is data.origin"),
        ([], {"entry": "age", "time_varying": ["age"]}, "which is data.entry"),
        ([], {"time_varying": ["drug"]}, "two values of 'dose'.*data.time_varying"),
        ([(1, 0.8, None, "c", None)], {}, "Subject 1 has two values of 'drug' at one time"),
        ([(2, None, None, "c", None)], {}, "Subject 2 has drug 'c'.* no 'year'"),
        ([(2, 2, None, None, 0)], {}, "needs values above 0, but subject 2 has 0"),
    ],
)
def test_a_path_that_cannot_be_read_is_refused(rows, keys, message):
    with pytest.raises(InputError, match=message):
        read(visits(*rows), **keys)


def test_a_column_that_only_the_table_of_subjects_has_is_refused():
    with pytest.raises(InputError, match="'dose', which is only in the frame of subjects"):
        read(visits().drop(columns="dose"), subjects=pd.DataFrame({"id": [1], "dose": [2]}))


def yearly(**columns):
    frame = visits().groupby("id").head(1).drop(columns="year")
    frame = frame.merge(pd.DataFrame({"year": range(6)}), how="cross").query("year <= followup")
    return frame.assign(site=frame["id"] % 2, **columns)


@pytest.mark.parametrize(
    ("column", "keys", "message"),
    [
        (lambda x: x["year"] >= 3, {}, "'x_True' is the same for all.*function of time alone"),
        (lambda x: x["year"] >= 1 + 2 * (x["id"] % 2), {"strata": "site"}, "at risk in a stratum"),
        (lambda x: x["age"] + x["year"], {}, "'x' is collinear with 'age' among all who are at"),
        (lambda x: 1 * (x["year"] >= 4) * (x["id"] == 5), {}, "function of time alone"),
        (lambda x: 0, {}, "'x' is constant"),
    ],
)
def test_an_effect_that_no_risk_set_can_show_is_refused(column, keys, message):
    keys = {"covariates": ["age", "x"], "time_varying": ["x"], "transforms": {}, **keys}
    with pytest.raises(InputError, match=message):
        read(yearly(x=column), **keys)


def test_a_contrast_at_one_event_time_is_enough():
    frame = yearly(x=lambda x: 1 * (x["year"] >= 3) * (x["id"] == 1))
    found = read(frame, covariates=["x"], time_varying=["x"], transforms={})
    assert np.column_stack(found.changes).tolist() == [[0, 3, 1]]


def test_new_subjects_keep_every_change_up_to_the_landmark(cohort):
    history = read_history(cohort.schema, visits().query("year < 4").drop(columns="followup"))
    assert_changes(history, CHANGES)
    assert_changes(history.until(2), CHANGES[:3])
    with pytest.raises(InputError, match="subject 3 only on rows after the landmark"):
        history.until(0.2)


def test_a_future_path_goes_on_from_the_values_at_the_landmark(cohort):
    future = pd.DataFrame({"id": ["4", "1", "2", "4"], "year": [9, 3, 1, 2], "drug": [*"bcba"]})
    expected = [CHANGES[0], [0, 3, 50, 0, 1, 0], [1, 1, 61, 1, 0, 3], [3, 9, 70, 1, 0, 0]]
    assert_changes(with_future(cohort, future, 1), expected)
    twice = with_future(cohort.subset([3, 3]), future[:1], [1, 2])
    assert_changes(twice, [[0, 9, 70, 1, 0, 0], [1, 9, 70, 1, 0, 0]])


def test_a_future_path_is_put_on_the_models_clock(tmp_path):
    frame = visits().assign(year=lambda x: 100 + 12 * x["year"], start=100)
    frame["followup"] = 100 + 12 * frame["followup"]
    cohort = read(frame, origin="start", recorded_unit="months", time_unit="years")
    (path := tmp_path / "plan.csv").write_text("id;year;start;dose\n5;130;100;0,5\n")
    assert_changes(with_future(cohort, path, 0), [4, 2.5, 58, 0, 0, -1])
    with pytest.raises(InputError, match="no column 'start'"):
        with_future(cohort, pd.DataFrame({"id": [5], "year": [2.5], "dose": [1]}), 0)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"id": 9, "drug": "b"}, "the subject 9, who is not among"),
        ({"drug": "z"}, "Subject 1 has drug 'z', a level that"),
        ({"year": 0.5, "drug": "b"}, "at time 0.5 .* before the landmark at 1"),
        ({"year": None, "drug": "b"}, "on a row with no 'year'"),
        ({"drug": "b", "age": 51}, "changes 'age' for subject 1"),
        ({"age": 50}, "no time-varying covariate in"),
    ],
)
def test_a_future_path_that_cannot_be_followed_is_refused(cohort, cells, message):
    with pytest.raises(InputError, match=message):
        with_future(cohort, pd.DataFrame([{"id": 1, "year": 2, **cells}]), 1)


def test_a_model_whose_covariates_are_fixed_takes_no_future_path():
    fixed = read(covariates=["age"], time_varying=[], transforms={})
    with pytest.raises(InputError, match="this model has none"):
        with_future(fixed, visits(), 1)
