"""The page in a real browser, where Chromium is installed."""

import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.serve.conftest import MARKUP

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
PASTE = """(cell, text) => {
  const clipboardData = new DataTransfer();
  clipboardData.setData("text/plain", text);
  cell.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true }));
}"""
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def visit(browser, served, few_draws):
    """Opens a model's page on a tablet, and clicks the example by keyboard."""
    page, faults = browser.new_page(viewport={"width": 768, "height": 1024}), []
    page.on("pageerror", lambda error: faults.append(error))

    def open_page(name):
        address = served(name)[1]
        page.on("request", lambda x: x.url.startswith(address) or faults.append(x.url))
        page.goto(address)
        expect(page.locator(".empty")).to_be_visible()
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        says(page, "using 4 of 4 visits")
        return page

    yield open_page
    page.close()
    assert faults == []


def says(page, text):
    expect(page.locator("#results:not(.stale)")).to_contain_text(text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("values_breslow", "The chance of transplant within 5 years"),
        ("states", "The chance of being ill in 5 years"),
        ("ordinal_count", "The chance of death within 5 years"),
        ("formula", MARKUP),
    ],
)
def test_the_example_fits_a_tablet_and_prints_as_one_sheet(visit, name, text):
    page = visit(name)
    says(page, text)
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 768
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1


def test_a_bad_cell_and_a_wrong_unit_are_pointed_out_and_nothing_is_lost(visit):
    page = visit("formula")
    cell = page.get_by_label("albumin, visit 2")
    note = cell.locator("+ .note")
    cell.fill("3..5")
    says(page, "no forecast")
    expect(note).to_have_text("This is not a number.")
    expect(cell).to_have_value("3..5")
    cell.fill("35")
    expect(note).to_contain_text("It should be in g/dl")
    page.get_by_role("button", name="Clear").click()
    says(page, "Enter a patient")
    page.get_by_role("button", name="Undo").click()
    expect(cell).to_have_value("35")


def test_visits_are_loaded_pasted_removed_and_gone_back_over(visit, tmp_path):
    page = visit("formula")
    (file := tmp_path / "a.csv").write_text("year;bili;age;sex\n0;1,1;61;M\n1;2;61;M\n")
    page.locator("#file").set_input_files(file)
    says(page, "using 2 of 2 visits")
    says(page, "61; sex m")
    page.get_by_role("button", name="Add a visit").click()
    page.get_by_label("year, visit 3").evaluate(PASTE, "2\t4\t3.1\n3\t9\t2.8\n")
    says(page, "From year 3, using 4 of 4 visits")
    page.locator("#slider").press("ArrowLeft")
    says(page, "From year 2, using 3 of 4 visits")
    earlier = page.locator(".tiles").inner_text()
    page.get_by_role("button", name="Remove visit 4").click()
    says(page, "From year 2, using 3 of 3 visits")
    assert page.locator(".tiles").inner_text() == earlier


def test_a_change_of_state_moves_the_forecast(visit):
    page = visit("states")
    page.get_by_role("button", name="Add a change").click()
    page.get_by_label("year, change 1").fill("2")
    page.get_by_label("New state, change 1").select_option("ill")
    says(page, "being well in 1 year is under 1%")
