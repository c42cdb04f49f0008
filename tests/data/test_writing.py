import csv

import pandas as pd
import pytest

from torchfjm.data.formats.writing import write_csv


def written(frame, folder):
    write_csv(frame, path := folder / "table.csv")
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1", "\tx"])
def test_formulas_become_text_in_cells_headers_and_the_index(tmp_path, text):
    frame = pd.DataFrame({text: [text], "level": pd.Categorical([text])})
    safe = f"'{text}"
    rows = written(frame.set_axis(pd.Index([text], name=text)), tmp_path)
    assert rows == [[safe, safe, "level"], [safe, safe, safe]]


def test_a_semicolon_cannot_open_a_formula(tmp_path):
    assert written(pd.DataFrame({"id": ["a;=1+1"]}), tmp_path)[1] == ["a;'=1+1"]


def test_numbers_stay_exact_numbers_and_plain_text_is_unchanged(tmp_path):
    frame = pd.DataFrame({"id": ["007", "é-1"], "x": [-1 / 3, None], "mixed": [-2, "a"]})
    assert written(frame, tmp_path)[1:] == [["007", -1 / 3, -2], ["é-1", "", "a"]]
