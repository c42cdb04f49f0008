import numpy as np
import pandas as pd
import pytest

from tests.data.example import assert_same, read, visits, with_cells
from torchfjm.data.options import MAX_CENTRES, MAX_LEVELS
from torchfjm.errors import InputError


def by_subject(name, values):
    frame = visits()
    return frame.assign(**{name: frame["id"].map(dict(zip([1, 2, 3, 10], values, strict=True)))})


def test_a_cohort_may_have_no_covariates():
    assert read(covariates=[]).covariates.shape == (4, 0)


@pytest.mark.parametrize("stray", ["about 47", "refused", "<50"])
def test_a_stray_word_among_numbers_is_an_error_and_not_a_category(stray):
    with pytest.raises(InputError, match=f"'age' must hold numbers.*'{stray}'.*data.categorical"):
        read(with_cells("age", 5, stray))


def test_numbers_with_units_are_not_taken_for_categories():
    with pytest.raises(InputError, match="'age' must hold numbers"):
        read(by_subject("age", ["50 y", "61 y", "50 y", "50 y"]))


def test_declared_numeric_levels_sort_as_numbers():
    cohort = read(by_subject("dose", [10.0, 2.0, 5.0, 2.0]), covariates="dose", categorical="dose")
    assert cohort.schema.terms == ["dose_5", "dose_10"]
    assert cohort.covariates.tolist() == [[0, 1], [0, 0], [1, 0], [0, 0]]


def test_none_is_a_level_and_not_a_missing_value():
    cohort = read(by_subject("edema", ["None", "Mild", "None", "Mild"]), covariates=["edema"])
    assert cohort.schema.levels == {"edema": ["Mild", "None"]}


def test_a_level_is_the_same_however_its_spaces_and_accents_are_encoded():
    frame = by_subject("site", ["São Paulo", "Sa\u0303o\u00a0Paulo ", "Lima", "Lima"])
    assert read(frame, covariates=["site"]).covariates.ravel().tolist() == [1, 1, 0, 0]


def test_levels_that_differ_only_in_case_must_be_declared():
    frame = by_subject("gene", ["AA", "Aa", "aa", "AA"])
    with pytest.raises(InputError, match="both 'AA' and 'Aa'"):
        read(frame, covariates=["gene"])
    assert read(frame, covariates="gene", categorical="gene").schema.terms == ["gene_Aa", "gene_aa"]


def test_a_numeric_missing_code_does_not_make_labels_numeric():
    assert_same(read(with_cells("sex", 1, "-4"), missing_values=[-4]), read())


def test_colliding_terms_are_refused():
    with pytest.raises(InputError, match="both make a term 'sex_m'"):
        read(visits().rename(columns={"age": "sex_m"}), covariates=["sex_m", "sex"])


def test_too_many_levels_are_refused():
    ids = np.arange(MAX_CENTRES + 1)
    frame = pd.DataFrame({"id": ids, "sex": [f"x{at}" for at in ids]})
    with pytest.raises(InputError, match=f"501 levels.*the limit is {MAX_LEVELS}"):
        read(frame.assign(year=0, bili=ids, albumin=ids, followup=1, death=1, age=ids))


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("log", np.e, 1),
        ("log2", 8, 3),
        ("log10", 100, 2),
        ("log1p", 0, 0),
        ("sqrt", 9, 3),
        ("logit", 0.75, np.log(3)),
        ("asinh", -0.75, -np.log(2)),
        ("negate", 2, -2),
    ],
)
def test_transforms_apply_to_outcomes_and_covariates(name, value, expected):
    frame = by_subject("age", [value, 0.2, 0.3, 0.4]).assign(bili=lambda frame: frame["age"])
    cohort = read(frame, transforms={"bili": name, "age": name})
    assert [cohort.values[0, 0], cohort.covariates[0, 0]] == pytest.approx([expected] * 2)
    assert cohort.schema.outcome_labels == [f"{name}(bili)", "albumin"]
    assert cohort.schema.term_labels == [f"{name}(age)", "sex_m"]


def test_a_value_outside_a_transforms_domain_is_an_error():
    with pytest.raises(InputError, match=r"log\(bili\) needs values above 0, but subject 3 has 0"):
        read(with_cells("bili", 5, 0), transforms={"bili": "log"})


def test_a_level_with_a_thousands_separator_is_not_merged_with_another():
    frame = visits().assign(dose=lambda frame: np.where(frame["id"] < 3, "1", "1,000"))
    schema = read(frame, covariates=["dose"], categorical=["dose"]).schema
    assert schema.levels == {"dose": ["1", "1,000"]}


@pytest.mark.parametrize("name", ["id", "age", "sex", "bili"])
def test_a_column_of_lists_is_refused_by_name(name):
    frame = visits()
    frame[name] = [[cell] for cell in frame[name]]
    with pytest.raises(InputError, match=f"'{name}' must hold one value a cell"):
        read(frame)
