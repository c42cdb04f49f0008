import re
from pathlib import Path

import pytest
import yaml

from torchfjm.data.cohort import Cohort
from torchfjm.data.options import DataOptions
from torchfjm.errors import DataWarning, InputError

DOCS = Path(__file__).parents[2] / "docs"


def test_the_input_page_lists_every_key():
    page = (DOCS / "input.md").read_text(encoding="utf-8")
    table = page[page.index("## Keys") : page.index("## Files")]
    assert [key for key in DataOptions.model_fields if f"`{key}`" not in table] == []


def test_the_worked_example_gives_what_its_page_shows(monkeypatch):
    monkeypatch.chdir(DOCS.parent)
    page = (DOCS / "own-data.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))
    options = DataOptions.parse(yaml.safe_load(blocks["yaml"])["data"])
    assert options.path.read_text(encoding="utf-8").startswith(blocks["csv"])
    with pytest.warns(DataWarning):
        cohort = Cohort.from_options(options)
    assert (cohort.n_subjects, cohort.ids[:3].tolist()) == (149, ["007", "012", "019"])
    assert cohort.duration[0] == pytest.approx(1040 / 365.25)
    assert "```text\n" + "".join(f"{each}\n" for each in cohort.exclusions) + "```" in page
    with pytest.raises(InputError) as error:
        Cohort.from_options(options.model_copy(update={"event_value": []}))
    assert str(error.value) in page
