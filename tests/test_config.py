import pytest

from tests import cohorts
from torchfjm import InputError
from torchfjm.config import dump_yaml, parse_yaml, read_config
from torchfjm.options import FitOptions

DATA = "data: {path: visits.csv, id: id, time: t, outcomes: [a, b], duration: d, event: e}\n"


def test_data_are_found_from_the_config_and_the_output_from_the_working_directory(tmp_path):
    (tmp_path / "study.yaml").write_text(DATA + "model:\n", encoding="utf-8-sig")
    config = read_config(tmp_path / "study.yaml")
    assert config.data.path == tmp_path / "visits.csv"
    assert config.output.parts == ("runs", "study")


def test_scalars_are_read_as_they_look_and_written_back_the_same():
    values = parse_yaml("{no: [no, 010, 1e-7, 2020-01-01, 1:30, true, -4, '12']}", "text")
    assert values == {"no": ["no", "010", 1e-7, "2020-01-01", "1:30", True, -4, "12"]}
    assert parse_yaml(dump_yaml(values), "text") == values


def test_the_monte_carlo_config_spells_out_the_defaults():
    config = read_config(cohorts.ROOT / "configs" / "pbc_monte_carlo.yaml")
    assert config.fit == FitOptions(e_step="monte_carlo")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a config"),
        ("model: {}", "'data' is missing"),
        (DATA + "model: [1, 2]", "model must hold keys"),
        (DATA + "model: {n_basis: 5, n_basis: 6}", "'n_basis' is given twice"),
        (DATA + "model: {n_basis: 5", "not valid YAML at line 2"),
        (DATA + "fit: !!python/object/apply:print []", "not valid YAML"),
        (DATA + "trainer: {a: &x [1], b: *x}", "alias"),
        pytest.param("a: " + "[" * 5000, "nests deeper", id="deep"),
        pytest.param("# " + "x" * 300_000, "over the limit", id="large"),
    ],
)
def test_a_bad_config_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_config(tmp_path / "bad.yaml")
