import pytest

from tests.data.example import assert_same, counts, read, read_file, visits, with_cells
from torchfjm.errors import DataWarning, InputError

BY_SUBJECT = ["followup", "death", "age", "sex"]
LONG = {"outcome_name": "test", "outcome_value": "result"}


def two_tables():
    frame = visits()
    return frame.drop(columns=BY_SUBJECT), frame[["id", *BY_SUBJECT]].drop_duplicates()


def long_table():
    return visits().melt(["id", "year", *BY_SUBJECT], var_name="test", value_name="result")


def test_a_table_of_subjects_gives_the_same_cohort_as_a_frame_or_a_file(tmp_path):
    measurements, subjects = two_tables()
    subjects.to_csv(tmp_path / "subjects.csv", index=False)
    assert_same(read(measurements, subjects=subjects[::-1]), read())
    assert_same(read(measurements, subjects=tmp_path / "subjects.csv"), read())


def test_a_subject_with_no_visit_stays_and_a_visit_with_no_subject_is_counted():
    measurements, subjects = two_tables()
    with pytest.warns(DataWarning):
        cohort = read(measurements, subjects=subjects.replace({"id": {3: 4}}))
    assert cohort.ids.tolist() == [1, 2, 4, 10]
    assert cohort.subject.tolist() == [0, 0, 1, 1, 1, 3, 3]
    assert counts(cohort) == [("missing followup", 1, 1, (3,))]


def test_the_two_tables_must_agree():
    subjects = two_tables()[1].replace({"age": {47.0: 48.0}})
    with pytest.raises(InputError, match=r"Subject 3 has two values of 'age'.*frame of subjects"):
        read(subjects=subjects)


def test_ids_that_lost_their_zeros_in_one_table_are_an_error():
    measurements, subjects = two_tables()
    with pytest.raises(InputError, match=r"has the subject '01', where .* has '1'"):
        read(measurements.assign(id=measurements["id"].map("{:02}".format)), subjects=subjects)


def test_name_and_value_rows_give_the_same_cohort():
    frame = long_table().replace({"test": {"bili": " BILI"}}).sample(frac=1, random_state=0)
    assert_same(read(frame, **LONG), read())


def test_rows_of_other_tests_are_counted_and_not_parsed():
    frame = long_table().astype({"result": object})
    frame.loc[99] = {**frame.loc[0], "test": "culture", "result": "positive"}
    with pytest.warns(DataWarning, match=r"test is not one of data.outcomes \(1 row"):
        assert_same(read(frame, **LONG), read())


def test_an_outcome_that_no_row_names_is_an_error():
    with pytest.raises(InputError, match=r"'albumen' never occurs.*Did you mean 'albumin'"):
        read(long_table(), outcomes=["bili", "albumen"], **LONG)


def test_missing_codes_apply_to_every_column_or_to_those_named():
    frame = visits().fillna(-4)
    assert_same(read(frame, missing_values=[-4]), read())
    for table, keys in ((frame, {}), (long_table().fillna(-4), LONG)):
        cohort = read(table, missing_values={"albumin": -4}, **keys)
        assert cohort.values[3].tolist() == [-4, 3.75]
        assert cohort.n_observations == 14


def test_missing_codes_may_be_text_and_spare_the_id(tmp_path):
    visits().to_csv(tmp_path / "visits.csv", na_rep="not done")
    assert_same(read_file(tmp_path / "visits.csv", missing_values=["Not done", 10]), read())


def test_the_filter_comes_before_parsing_and_counts_subjects_and_rows():
    frame = with_cells("bili", 5, "clotted").assign(site=list("AAaBACAA"))
    with pytest.warns(DataWarning):
        cohort = read(frame, where={"site": "A"})
    assert cohort.ids.tolist() == [1, 2, 10]
    assert cohort.time.tolist() == [0, 1, 0, 3, 0, 2]
    assert [count[1:] for count in counts(cohort)] == [(1, 1, (3,)), (1, 1, (2,))]


def test_a_filter_on_the_table_of_subjects_takes_their_visits_too():
    subjects = two_tables()[1][["id"]].assign(consent=["yes", "yes", "no", "yes"])
    with pytest.warns(DataWarning):
        cohort = read(subjects=subjects[:3], where={"consent": True}, covariates=[])
    assert cohort.ids.tolist() == [1, 2]
    assert cohort.n_visits == 5


def test_a_filter_that_nothing_passes_lists_the_values():
    with pytest.raises(InputError, match=r"'sex' is never female.*f, m"):
        read(where={"sex": "female"})
