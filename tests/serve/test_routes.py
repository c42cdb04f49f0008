"""The server's replies, and the sheets, against the model's own forecasts."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import pandas as pd
import pytest

import torchfjm
from tests import saved
from tests.serve.conftest import MARKUP
from torchfjm.cli import main
from torchfjm.serve.app import open_service
from torchfjm.serve.form import TIME
from torchfjm.serve.sheet import percent

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PBC = torchfjm.datasets.load_pbc()
PAPER = saved.FOLDER / "version_2" / "paper"
VISIT = {"year": 0, "bili": 1.4, "albumin": 3.6, "age": 52, "sex": "f"}
REQUEST = {"visits": [VISIT], "landmark": 1, "times": [3]}
CLIENT = httpx.Client(timeout=120, trust_env=False, headers={"connection": "close"})


def post(address, route="forecast", **how):
    return CLIENT.post(f"{address}/{route}", **how)


def get(address, **how):
    return CLIENT.get(address, **how)


def request_for(subject):
    rows = json.loads(PBC[PBC.id == subject].to_json(orient="records", double_precision=15))
    return {"visits": rows, "landmark": 1, "times": [3, 6]}


def assert_same(rows, table):
    pd.testing.assert_frame_equal(pd.DataFrame(rows), table, check_dtype=False, atol=1e-9)


def test_twenty_clients_at_once_each_get_the_rows_of_predict_survival(served):
    model, address = served("formula")
    subjects = PBC.id[PBC.followup > 1].unique()[:20]
    with ThreadPoolExecutor(20) as clients:
        replies = list(clients.map(lambda x: post(address, json=request_for(x)), subjects))
    for subject, reply in zip(subjects, replies, strict=True):
        visits = PBC.loc[(PBC.id == subject) & (PBC.year <= 1), ["id", *VISIT]]
        assert_same(reply.json()["survival"], model.predict_survival(visits, 1, [3, 6]))


def test_causes_add_their_incidence(served):
    model, address = served("values_breslow")
    reply = post(address, json=request_for(2)).json()
    assert_same(reply["incidence"], model.predict_incidence(PBC[PBC.id == 2], 1, [3, 6]))


def test_the_page_says_the_risk_that_the_model_gives(served):
    model, address = served("formula")
    visits = [{TIME: "0", "bili": "1,4", "albumin": "3.6"}, {}, {TIME: "2", "bili": "9"}]
    typed = {"patient": {"age": "52", "sex": "f"}, "visits": visits, "horizons": "5"}
    known = pd.DataFrame([VISIT, VISIT | {"year": 2, "bili": 9, "albumin": None}]).assign(id=1)
    for text, landmark in (("", 2), ("1", 1)):
        found = post(address, "sheet", json=typed | {"landmark": text}).json()["html"]
        row = model.predict_survival(known, landmark, [landmark + 5]).iloc[0]
        risk, lower, upper = map(percent, 1 - row[["survival", "upper", "lower"]])
        assert f"5 years is <strong>{risk}</strong> (95% interval {lower} to {upper})" in found


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"visits": [VISIT | {"bili": "high"}]}, ["visits", 0, "bili"]),
        ({"visits": [VISIT | {"bili": -1}]}, ["visits", 0, "bili"]),
        ({"visits": [VISIT | {"bili": [1]}]}, ["visits", 0, "bili"]),
        ({"visits": [VISIT | {"bili": True}]}, ["visits", 0, "bili"]),
        ({"visits": [VISIT | {"sex": "x"}]}, ["visits", 0, "sex"]),
        ({"visits": [VISIT, VISIT | {"year": None}]}, ["visits", 1, "year"]),
        ({"visits": [VISIT | {"age": None}]}, ["visits", "age"]),
        ({"visits": [{x: y for x, y in VISIT.items() if x != "age"}]}, ["visits", "age"]),
        ({"visits": []}, ["visits"]),
        ({"visits": [VISIT] * 501}, ["visits"]),
        ({"landmark": "soon"}, ["landmark"]),
        ({"times": [3, "later"]}, ["times", 1]),
        ({"times": [3] * 201}, ["times"]),
    ],
)
def test_bad_input_gets_a_422_that_names_the_field(served, change, place):
    reply = post(served("formula")[1], json=REQUEST | change)
    assert reply.status_code == 422
    assert reply.json()["detail"][0]["loc"] == ["body", *place]


def test_a_wrong_unit_is_warned_of(served):
    address = served("formula")[1]
    assert post(address, json=REQUEST).json()["warnings"] == []
    reply = post(address, json=REQUEST | {"visits": [VISIT | {"albumin": 36}]})
    assert "albumin" in reply.json()["warnings"][0]


def test_the_page_warns_of_a_horizon_past_the_training_data(served):
    typed = {"patient": {"age": "52"}, "visits": [{TIME: "0", "bili": "1"}]}
    for horizons, is_past in (("5", False), ("20", True)):
        reply = post(served("values_breslow")[1], "sheet", json=typed | {"horizons": horizons})
        assert ("understates the risk" in reply.json()["html"]) == is_past


def test_a_long_body_and_another_host_are_refused(served):
    address = served("formula")[1]
    assert post(address, content=b" " * 1_000_001).status_code == 413
    assert post(address, content=iter([b" " * 500_001] * 2)).status_code == 413
    assert post(address, content=b"{").status_code == 422
    assert get(address, headers={"Host": "clinic.example"}).status_code == 400


def test_the_page_escapes_text_and_names_no_other_address(served):
    address = served("formula")[1]
    page = get(address).text
    assert MARKUP not in page
    assert "&lt;img" in page
    assert "not a medical device" in page
    assert "150 people" in page
    for route in ("", "page.js", "page.css"):
        assert not re.search("https?://", get(f"{address}/{route}").text)


@pytest.mark.parametrize("name", ["own_parts", "log_risk"])
def test_a_model_that_needs_its_owners_code_is_refused(name, capsys):
    assert main(["serve", str(PAPER.parent / name)]) == 2
    assert "needs its owner's code" in capsys.readouterr().err


def test_the_command_says_how_to_install_the_extra(monkeypatch, capsys):
    monkeypatch.setattr("torchfjm.cli.commands.find_spec", lambda _: None)
    assert main(["serve", str(PAPER)]) == 2
    assert "torchfjm[serve]" in capsys.readouterr().err


def test_a_busy_port_and_a_misspelt_label_are_named(tmp_path, capsys, few_draws):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert main(["serve", str(PAPER), "--port", str(busy.getsockname()[1])]) == 2
    assert "Choose another --port" in capsys.readouterr().err
    (labels := tmp_path / "labels.yaml").write_text("serve: {labels: {billi: Bilirubin}}")
    assert main(["serve", str(PAPER), "--labels", str(labels)]) == 2
    assert "'bili'" in capsys.readouterr().err


def test_predict_writes_a_sheet_for_each_patient(tmp_path):
    visits = PBC.loc[PBC.id.isin([2, 4]) & (PBC.year < 3), ["id", *VISIT]]
    visits.assign(id=visits.id.map({2: "a", 4: "../b"})).to_csv(tmp_path / "new.csv", index=False)
    command = ["predict", str(PAPER), str(tmp_path / "new.csv"), "--horizons", "5", "--sheets"]
    assert main([*command, "--output", str(tmp_path / "out")]) == 0
    table = pd.read_csv(tmp_path / "out" / "survival.csv").set_index("id")
    sheets = [x.read_text() for x in (tmp_path / "out" / "sheets").iterdir()]
    assert len(sheets) == 2
    for name, survival in table.survival.items():
        (own,) = (x for x in sheets if f"Patient {name}<" in x)
        assert f"<strong>{percent(1 - survival)}</strong>" in own


def test_the_page_has_the_validation_of_this_very_model(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    PBC[PBC.id <= 120].to_csv("pbc.csv", index=False)
    data = {"path": "pbc.csv", "id": "id", "time": "year", "outcomes": ["albumin"]}
    config = {
        "data": data | {"duration": "followup", "event": "death"},
        "model": {"kind": "linear"},
        "evaluate": {"landmarks": [2], "horizons": [4], "folds": 2},
        "output": "run",
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))

    def validation():
        return open_service(tmp_path / "run").about()["Validation"]

    assert main(["fit", "config.yaml"]) == 0
    assert "None is recorded" in validation()
    assert main(["evaluate", "config.yaml"]) == 0
    (path,) = tmp_path.glob("run/**/averages.csv")
    assert f"AUC {pd.read_csv(path).auc[0]:.2f}" in validation()
    config["model"]["baseline"] = "weibull"
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    assert main(["evaluate", "config.yaml", "--overwrite"]) == 0
    assert "None is recorded" in validation()
