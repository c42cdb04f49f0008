"""Outcomes that are levels, or are censored."""

import numpy as np
import pandas as pd
import pytest

from tests.data.example import read, read_file, visits, with_cells, with_rows
from torchfjm import Cohort, InputError
from torchfjm.data.history import read_history
from torchfjm.errors import ExclusionWarning

STAGES = ["Mild", "severe", "None", "mild", "unknown", "None", "Severe", "Mild"]
ORDER = {"bili": ["None", "Mild", "Severe"]}


@pytest.mark.parametrize("long", [False, True])
def test_a_cell_with_a_sign_is_censored_at_its_number_and_counted(long):
    frame, keys = with_cells("bili", [0, 6], ["< 1.5", ">=1,200"]), {}
    if long:
        others = frame.columns.drop(["bili", "albumin"])
        frame, keys = frame.melt(others), {"outcome_name": "variable", "outcome_value": "value"}
    with pytest.warns(ExclusionWarning, match=r"bili has < or > \(2 rows, 2 subjects\)"):
        cohort = read(frame, decimal=".", **keys)
    np.testing.assert_array_equal(cohort.values, read().values)
    assert cohort.censored[:, 0].tolist() == [-1, 0, 0, 0, 0, 0, 1, 0]
    assert (cohort.n_censored, cohort.schema.censored) == ({"bili": 2}, ["bili"])
    assert cohort.subset([3]).until(1).censored.tolist() == [[1, 0]]
    assert cohort.digest() != read().digest()


def test_a_sign_that_is_listed_as_missing_is_missing():
    cohort = read(with_cells("bili", 2, "<0.5"), missing_values=["<0.5"])
    assert np.isnan(cohort.values[2, 0])
    assert cohort.censored is None


def test_a_value_at_a_bound_is_censored_and_negating_turns_its_side():
    keys = {"bounds": {"albumin": [2.25, 4]}}
    sides = read(**keys).censored[:, 1]
    assert sides.tolist() == [0, 0, 1, 0, 0, 0, 0, -1]
    assert (read(**keys, transforms={"albumin": "negate"}).censored[:, 1] == -sides).all()


def test_levels_are_numbered_in_the_order_given():
    cohort = read(visits().assign(bili=STAGES), levels=ORDER | {"sex": ["m", "f"]})
    np.testing.assert_array_equal(cohort.values[:, 0], [1, 2, 0, 1, np.nan, 0, 2, 1])
    assert cohort.schema.terms == ["age", "sex_f"]
    history = read_history(cohort.schema, visits().assign(bili="Severe"))
    assert (history.values[:, 0] == 2).all()


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["Yes", "no"] * 4, ["no", "yes"]),
        (pd.Categorical(["1", "None"] * 4, ["None", "1"], ordered=True), ["None", "1"]),
        (pd.Categorical(["high", "low"] * 4, ["low", "high"], ordered=True), ["low", "high"]),
    ],
)
def test_an_order_that_is_plain_or_stored_needs_no_key(cells, levels):
    cohort = read(visits().assign(bili=cells))
    assert cohort.schema.levels["bili"] == levels
    assert cohort.values[:, 0].tolist() == [1, 0] * 4


@pytest.mark.parametrize(
    ("keys", "no", "yes"), [({}, 1, 2), ({"levels": {"bili": [False, True]}}, 0, 1)]
)
def test_a_files_labels_keep_their_meaning_in_later_files(tmp_path, keys, no, yes):
    def written(codes, names):
        visits().assign(bili=codes).to_stata(tmp_path / "v.dta", value_labels={"bili": names})
        return tmp_path / "v.dta"

    cohort = read_file(written([9, 2, 1, 2] * 2, {1: "No", 2: "Yes", 9: "Unknown"}), **keys)
    np.testing.assert_array_equal(cohort.values[:, 0], [np.nan, yes, no, yes] * 2)
    frames = [visits().assign(bili=cells * 4) for cells in (["no", "yes"], [1, 2])]
    for later in (*frames, written([2, 1] * 4, {2: "No", 1: "Yes"})):
        assert Cohort.from_schema(cohort.schema, later).values[:, 0].tolist() == [no, yes] * 4


def test_after_training_on_zeros_and_ones_a_history_may_use_words():
    schema = read(visits().assign(bili=[0, 1] * 4)).schema
    history = read_history(schema, visits().assign(bili=[True, "yes", None, "N"] * 2))
    np.testing.assert_array_equal(history.values[:, 0], [1, 1, np.nan, 0] * 2)


def test_a_limit_is_no_missing_code_and_one_that_is_left_out_changes_nothing():
    with pytest.warns(ExclusionWarning):
        assert read(with_cells("bili", 2, ">999"), missing_values=[999]).values[2, 0] == 999
    with pytest.warns(ExclusionWarning, match="after the event"):
        late = read(with_rows((1, 9.0, "<1", 3.0, 2.0, 1, 50.5, "f")))
    assert (late.censored, late.schema.censored) == (None, [])


@pytest.mark.parametrize(
    ("frame", "keys", "message"),
    [
        (visits(), {"bounds": {"bili": [0, 30]}}, r"'1200.0' \(.*position 6\), beyond its ceiling"),
        (visits(), {"bounds": {"bili": [3, 1]}}, "floor below the ceiling"),
        (visits(), {"bounds": {"bilirubin": [0, None]}}, "Did you mean 'bili'"),
        (with_cells("bili", 2, "<LOD"), {}, r"must hold numbers.*'<LOD'.*position 2"),
        (with_cells("bili", 2, "<1,250"), {}, "decimal mark or a thousands separator"),
        (visits().assign(bili=STAGES), {}, "give the order .* in data.levels"),
        (visits().assign(bili=[*STAGES[:7], "bad"]), {"levels": ORDER}, "'bad'.*position 7"),
        (visits(), {"levels": {"sex": ["f", "x"]}}, "'m', which is not among those in data.levels"),
    ],
)
def test_a_cell_that_cannot_be_read_is_named(frame, keys, message):
    with pytest.raises(InputError, match=message):
        read(frame, **keys)
