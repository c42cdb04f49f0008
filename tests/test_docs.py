"""The docs' examples run, the tutorial shows what it computes, and links and keys exist."""

import re
import shlex

import matplotlib
import pytest

import torchfjm
from docs.tools import transcript
from tests import cohorts
from torchfjm.cli import main
from torchfjm.config import describe_keys

PAGES = sorted([*cohorts.ROOT.glob("*.md"), *cohorts.ROOT.glob("docs/*.md")])
TUTORIALS = [cohorts.ROOT / "docs" / name for name in ("trial.md", "prediction.md")]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchfjm ")]


@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if x not in TUTORIALS and (blocks(x, "python") or commands(x))],
    ids=lambda x: x.name,
)
@pytest.mark.usefixtures("few_draws")
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(cohorts.ROOT / "configs")
    torchfjm.datasets.load_pbc().query("id < 4").to_csv("new_visits.csv", index=False)
    columns = ["id", "year", "bili", "albumin", "followup", "death", "age"]
    torchfjm.datasets.load_pbc()[columns].to_csv("visits.csv", index=False)
    if page.name == "own-data.md":
        (tmp_path / "clinic.yaml").write_text(blocks(page, "yaml")[0])
    # What the examples print is not read here, so their integrals may be rough.
    monkeypatch.setattr("torchfjm.estimation.objective.engine.FINAL_COUNTS", (64,))
    monkeypatch.setattr("torchfjm.nn.likelihood.objective.COUNTS", (64, 64, 64, 128))
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), names)
    if page.name == "embedding.md":
        assert names["forecast"].survival.between(0, 1).all()
        assert names["restored"](names["batch"]).equal(names["model"](names["batch"]))
    for words in commands(page):
        assert main(words) == 0


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda x: x.name)
def test_a_tutorial_shows_what_its_code_gives(page):
    stale = transcript.differences(page)
    assert not stale, "\n".join([*stale, "Run `make tutorial`, and reread the text."])


@pytest.mark.parametrize(
    ("old", "new", "n_stale"),
    [
        ("ratio 2.33,", "ratio 2.34,", 0),
        ("in 13 iterations", "in 14 iterations", 0),
        ("ratio 2.33,", "ratio 2.43,", 1),
        ("AIC 6614.6 ", "AIC 6616.6 ", 1),
        ("312 subjects", "311 subjects", 1),
        ("bili", "albumin", 1),
        ("[1, 2]", "[1, 3]", 1),
    ],
)
def test_a_transcript_is_stale_when_more_than_rounding_changes(old, new, n_stale, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport matplotlib.pyplot as plt\nplt.figure(figsize=(1, 1))\n"
        "plt.axis('off')\nplt.plot([1, 2])\n"
        "print('312 subjects, bili ratio 2.33, AIC 6614.6 in 13 iterations')\n```\n"
        "\n![A line](line.png)\n"
    )
    transcript.rewrite(page)
    page.write_text(page.read_text().replace(old, new, 1))  # in the code, and not in its output
    assert len(transcript.differences(page)) == n_stale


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
