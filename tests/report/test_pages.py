import base64
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

import torchfjm
from tests import cohorts
from tests.plots.examples import DEATH, SMALL, TRANSPLANT, evaluation, hostile
from torchfjm.report import render_evaluation, render_report
from torchfjm.report.images import curve_images
from torchfjm.report.markup import table


class Page(HTMLParser):
    """A page's pieces of text, its tags, and the pieces of text in each of its images."""

    def __init__(self, html):
        super().__init__()
        self.texts, self.tags, self.images = [], set(), {}
        self.feed(html)

    def handle_data(self, data):
        self.texts.append(data)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "img":
            svg = base64.b64decode(dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,"))
            self.images[dict(attrs)["alt"]] = list(ElementTree.fromstring(svg).itertext())

    def after(self, text, count):
        start = self.texts.index(text) + 1
        return self.texts[start : start + count]


@pytest.fixture(scope="module")
def awkward():
    return Page(render_report(*hostile()))


def test_the_report_holds_the_numbers_and_loads_nothing(pbc):
    html = render_report(cohorts.fitted("pbc3"), pbc, evaluation())
    page = Page(html)
    assert page.after("age", 5) == ["0.0586", "0.0135", "1.06", "1.03 to 1.09", "<0.001"]
    assert {"mean/albumin", "survival/sex", "calibration/event/2/3"} <= page.images.keys()
    order = ("Warnings", "age", "albumin: heavy tails, skew")
    assert sorted(order, key=page.texts.index) == list(order)
    assert not re.search(r'href=|src="(?!data:)|url\(|<script', html)


def test_a_fit_that_did_not_converge_says_so_first(awkward):
    title, _, heading, section, first = [text for text in awkward.texts if text.strip()][:5]
    assert title == heading == "NOT CONVERGED: Joint model report"
    assert section == "Warnings"
    assert first == hostile()[0].warnings[0]
    assert all("NOT CONVERGED" in texts for texts in awkward.images.values())


def test_names_stay_text_in_the_page_and_in_the_plots(awkward):
    assert not {"b", "i"} & awkward.tags
    assert {"log(<b>)", "$x^$"} <= set(awkward.texts)
    assert {"$x^$", "$t^$"} <= set(awkward.images["mean/$x^$"])
    assert {DEATH, TRANSPLANT, "log($\\age$)"} <= set(awkward.images["hazard ratios/covariates"])
    assert {"_<i>", "_f (n = 275)", "$^$ (n = 36)"} <= set(awkward.images["survival/_<i>"])


def test_exclusions_are_counted_and_no_id_is_shown(awkward):
    assert awkward.after("missing $\\age$", 3) == ["the subject is left out", "6", "1"]
    assert "patient-" not in str([awkward.texts, awkward.images])


def test_without_the_cohort_it_says_what_is_left_out():
    page = Page(render_report(cohorts.fitted("pbc3")))
    assert "made without the data" in "".join(page.texts)
    assert "mean/albumin" in page.images
    assert "survival" not in page.images


def test_with_many_outcomes_the_figures_show_the_first_six():
    cohort = torchfjm.simulate.dementia(150, 14).cohort()
    fit = torchfjm.fit(cohort, method="two_step", association="shared")
    page = Page(render_report(fit))
    assert sum(name.startswith("mean/") for name in page.images) == 6
    assert "6 of the 14 outcomes" in "".join(page.texts)
    assert set(cohort.schema.outcomes) <= set(page.texts)


@pytest.mark.parametrize(
    ("options", "components"),
    [
        ({"kind": "linear"}, []),
        ({"kind": "mfpca"}, ["shared/albumin"]),
        ({"kind": "pfl"}, ["specific/albumin"]),
    ],
)
def test_each_kind_of_model_gets_the_figures_that_it_has(options, components):
    columns = cohorts.reference("pbc3")["data"] | {"outcomes": ["log_bili", "albumin"]}
    visits = cohorts.frame("pbc3").query("id <= 80")
    cohort = torchfjm.Cohort.from_frame(visits, **columns | {"covariates": []})
    page = Page(render_report(torchfjm.fit(cohort, **SMALL | options), cohort))
    drawn = re.findall(r"eigenfunctions/(\w+/albumin)", " ".join(page.images))
    assert drawn == components
    assert "subject's curve" in page.images["one subject/albumin"]


def test_a_long_table_folds_but_loses_no_row():
    page = Page(table([["name"], *([str(at)] for at in range(100))]))
    assert page.after("29", 3) == ["70 more rows", "name", "30"]
    assert page.texts[-1] == "99"


def test_the_evaluation_page_has_the_averages_and_the_windows():
    scores = evaluation().table.query("model == 'joint model'")
    page, first = Page(render_evaluation(evaluation())), scores.iloc[0]
    averages = [text.split("\n(")[0] for text in page.after("joint model", 2)]
    assert averages == [f"{scores[x].mean():.3f}" for x in ("auc", "brier")]
    assert f"{first.auc:.3f}\n({first.auc_lower:.3f} to {first.auc_upper:.3f})" in page.texts
    assert "<title>NOT CONVERGED" in render_evaluation(evaluation()._replace(converged=False))


def test_curve_images_are_rgb_and_neither_take_nor_change_the_users_style():
    with matplotlib.rc_context({"figure.facecolor": "black"}):
        before = matplotlib.rcParams.copy()
        images = curve_images(cohorts.fitted("pbc3"))
        assert dict.__eq__(matplotlib.rcParams, before)
    assert list(images)[2:] == [
        "mean/log_protime",
        "eigenfunctions/shared",
        "eigenfunctions/specific",
    ]
    for image in images.values():
        assert (image.shape, image.dtype, image[0, 0, 0]) == ((360, 480, 3), np.uint8, 255)
        assert (image == [0x00, 0x72, 0xB2]).all(-1).any()


def test_a_report_needs_no_pyplot(tmp_path):
    cohorts.fitted("pbc3").save(tmp_path)
    code = (
        "import sys, torchfjm.report; torchfjm.report.render_report(torchfjm.load(sys.argv[1])); "
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, cwd=cohorts.ROOT)
