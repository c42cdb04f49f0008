"""The docs' examples run, and their links and keys exist."""

import re
import shlex

import matplotlib
import pytest

import torchfjm
from tests import cohorts
from torchfjm.cli import main
from torchfjm.config import describe_keys

PAGES = [cohorts.ROOT / "README.md", *sorted((cohorts.ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchfjm ")]


@pytest.mark.parametrize(
    "page", [x for x in PAGES if blocks(x, "python") or commands(x)], ids=lambda x: x.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(cohorts.ROOT / "configs")
    torchfjm.datasets.load_pbc().query("id < 4").to_csv("new_visits.csv", index=False)
    columns = ["id", "year", "bili", "albumin", "followup", "death", "age"]
    torchfjm.datasets.load_pbc()[columns].to_csv("visits.csv", index=False)
    if page.name == "own-data.md":
        (tmp_path / "clinic.csv").write_text(blocks(page, "csv")[0])
        (tmp_path / "clinic.yaml").write_text(blocks(page, "yaml")[0])
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), names)
    if page.name == "embedding.md":
        assert names["forecast"].survival.between(0, 1).all()
        assert names["restored"](names["batch"]).equal(names["model"](names["batch"]))
    for words in commands(page):
        assert main(words) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]


def test_every_key_outside_data_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    keys = [key.split(".") for key, _ in describe_keys()]
    wanted = [key[1] for key in keys if key[0] in ("model", "fit", "select", "evaluate")]
    assert [key for key in wanted if f"`{key}`" not in text] == []
