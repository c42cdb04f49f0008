import json
import subprocess
import sys

import pytest

from tests.data.example import KEYS, assert_same, read, read_file, visits
from torchfjm.config import read_config
from torchfjm.data.cohort import Cohort
from torchfjm.data.options import MAX_OUTCOMES, DataOptions
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError


def test_options_round_trip_through_json_and_each_has_help():
    extra = {"path": "a.csv", "event_value": [True, 2, "x"], "missing_values": {"age": -4.5}}
    options = DataOptions.parse({**KEYS, **extra})
    assert DataOptions.parse(json.loads(json.dumps(options.model_dump(mode="json")))) == options
    assert all(field.description for field in DataOptions.model_fields.values())


def test_both_paths_are_relative_to_the_config(tmp_path):
    visits().drop(columns="age").to_csv(tmp_path / "visits.csv")
    visits()[["id", "age"]].to_csv(tmp_path / "subjects.csv")
    keys = {"data": {**KEYS, "path": "visits.csv", "subjects": "subjects.csv"}}
    (tmp_path / "a.yaml").write_text(json.dumps(keys))
    assert_same(Cohort.from_options(read_config(tmp_path / "a.yaml").data), read())


def test_the_schema_round_trips_and_holds_no_path_or_id(tmp_path):
    frame = visits().assign(id=lambda frame: "secret" + frame["id"].astype(str))
    frame.to_csv(path := tmp_path / "secret.csv")
    schema = read_file(path, where={"id": frame["id"].unique()}, transforms={"age": "log"}).schema
    assert "secret" not in schema.model_dump_json()
    assert Schema.parse(json.loads(schema.model_dump_json())) == schema


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transform": {}}, "Unknown key 'data.transform'. Did you mean 'transforms'"),
        ({"transforms": {"bili": "exec"}}, "cannot be 'exec'"),
        ({"transforms": {"bilirubin": "log"}}, "data.transforms names 'bilirubin'"),
        ({"categorical": ["stage"]}, "data.categorical names 'stage'"),
        ({"missing_values": {"id": [7]}}, "data.missing_values names 'id'"),
        ({"covariates": ["death"]}, "'death' is named twice"),
        ({"outcomes": []}, "data.outcomes is empty"),
        ({"outcomes": [f"y{at}" for at in range(MAX_OUTCOMES + 1)]}, "the limit is 200"),
        ({"duration": None}, "'data.duration' is missing"),
        ({"diagnosis": "dx", "event": None}, "takes the place of"),
        ({"outcome_name": "test"}, "go together"),
        ({"path": "a.csv", "dataset": "pbc"}, "Keep one"),
        ({}, "'data.path' is missing"),
    ],
)
def test_options_that_cannot_work_are_refused_before_any_file_is_read(keys, message):
    with pytest.raises(InputError, match=message):
        Cohort.from_options(DataOptions.parse({**KEYS, **keys}, "data"))


def test_the_options_import_no_heavy_library():
    code = "import sys, torchfjm.data.options; print({'numpy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
