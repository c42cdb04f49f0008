"""Results as Markdown, LaTeX and a notebook's HTML."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import torchfjm
from tests import cohorts

SAVED = cohorts.ROOT / "tests/saved/version_1"
NAME = "<b>a|b_c&d%</b>"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cells(markdown):
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in markdown.splitlines()]
    return [[cell.strip() for cell in row] for row in rows[:1] + rows[2:]]


@pytest.fixture(scope="module")
def results():
    visits = torchfjm.datasets.load_pbc().query("id <= 80").rename(columns={"albumin": NAME})
    cohort = torchfjm.Cohort.from_frame(
        visits, id="id", time="year", outcomes=[NAME], duration="followup", event="death"
    )
    selection = torchfjm.select(cohort, [1, 5], n_basis=4, max_iterations=2)
    evaluation = torchfjm.evaluate(
        cohort, [2], [3], test=cohort, model=selection.best, resamples=10
    )
    return {
        "cohort": cohort,
        "fit": selection.best,
        "selection": selection,
        "evaluation": evaluation,
    }


@pytest.fixture
def awkward():
    columns = {
        "estimate": [-0.51234, np.nan, 1.2e-7],
        "hazard_ratio": [0.59909, np.nan, 12345.6],
        "hazard_ratio_lower": [0.4, np.nan, 0],
        "hazard_ratio_upper": [0.9, np.nan, np.inf],
        "p_value": [1e-300, np.nan, 0.04321],
    }
    return pd.DataFrame(columns, pd.Index(["well->dead:bili_value", "[5%|x]", "Aβ"], name="term"))


def test_markdown_rounds_joins_intervals_and_escapes(awkward):
    assert cells(torchfjm.to_markdown(awkward)) == [
        ["term", "estimate", "hazard ratio (95% interval)", "p"],
        [r"well->dead:bili\_value", "-0.512", "0.599 (0.400 to 0.900)", "<0.001"],
        [r"\[5%\|x\]", "-", "-", "-"],
        ["Aβ", "1.20e-07", "12346 (0.00 to ∞)", "0.043"],
    ]


def test_latex_escapes_and_sets_numbers_as_mathematics(awkward):
    assert torchfjm.to_latex(awkward).splitlines()[5:8] == [
        r"well-\textgreater{}dead:bili\_value & $-$0.512 & 0.599 (0.400 to 0.900) & "
        r"\textless{}0.001 \\",
        r"{[}5\%\textbar{}x] & -- & -- & -- \\",
        r"A$\beta$ & 1.20$\times 10^{-7}$ & 12346 (0.00 to $\infty$) & 0.043 \\",
    ]


def test_latex_breaks_the_headings_of_a_wide_table_before_the_interval(results):
    assert r"\shortstack[r]{Brier score\\(95\% interval)}" in torchfjm.to_latex(
        results["evaluation"]
    )


def test_large_criteria_ids_and_times_are_not_rounded_away():
    table = pd.DataFrame({"id": [1234567891], "time": [70.125], "bic": [12345.678], "best": [True]})
    assert cells(torchfjm.to_markdown(table))[1] == ["1234567891", "70.125", "12345.68", "yes"]


def test_each_parameter_is_beside_its_own_limits():
    table = torchfjm.load(SAVED / "pbc_base").parameters
    header, *rows = cells(torchfjm.to_markdown(table, digits=6))
    assert header == ["parameter", "name", "estimate", "std error", "95% interval"]
    read = [[*map(float, row[2:4]), *map(float, row[4].split(" to "))] for row in rows]
    np.testing.assert_allclose(read, table, rtol=1e-5)


def test_an_evaluation_exports_its_own_scores(results):
    evaluation = results["evaluation"]
    text = torchfjm.to_markdown(evaluation).partition("Held-out forecasts (")[2]
    header, *rows = cells(text.split("\n\n")[1])
    read = [re.findall(r"[\d.]+", row[header.index("AUC (95% interval)")]) for row in rows]
    wanted = evaluation.table[["auc", "auc_lower", "auc_upper"]]
    np.testing.assert_allclose(np.array(read, float), wanted, atol=5e-4)


@pytest.mark.parametrize("kind", ["cohort", "fit", "evaluation"])
def test_a_notebook_shows_a_name_as_text(results, kind):
    page = ElementTree.fromstring(results[kind]._repr_html_())
    assert NAME in [cell.text for cell in page.iter("td")]


@pytest.mark.parametrize("kind", ["fit", "selection", "evaluation"])
def test_a_fit_that_did_not_converge_says_so_before_any_table(results, kind):
    result, words = results[kind], results["fit"].warnings[0][:25]
    assert words in result._repr_html_().partition("<table")[0]
    assert words in torchfjm.to_markdown(result).partition("\n|")[0]
    assert words in torchfjm.to_latex(result).partition(r"\begin")[0]
    assert "NOT CONVERGED" in repr(result)


def test_a_selection_says_why_a_model_was_passed_over(results):
    selection = results["selection"]
    assert "shared_rank=1" in repr(selection)
    page = "".join(ElementTree.fromstring(selection._repr_html_()).itertext())
    assert f"shared_rank=5, specific_rank=0: {selection.table.note[1]}" in page


def test_what_cannot_be_exported_is_refused(awkward):
    with pytest.raises(torchfjm.InputError, match=r"a Series.*\.loc"):
        torchfjm.to_latex(awkward.iloc[0])
    with pytest.raises(torchfjm.InputError, match="no columns"):
        torchfjm.to_latex(awkward[[]])
    with pytest.raises(torchfjm.InputError, match="digits is 0"):
        torchfjm.to_markdown(awkward, digits=0)


def test_every_average_is_over_the_windows_that_could_be_scored(results):
    cohort, fit = results["cohort"], results["fit"]
    both = torchfjm.evaluate(cohort, [2, 9], [8], test=cohort, model=fit, resamples=0)
    first, last = both.table.query("model == 'joint model'").itertuples()
    assert np.isnan(last.auc)
    assert abs(last.concordance - first.concordance) > 0.01
    row = cells(torchfjm.to_markdown(both).partition("**Averages**\n\n")[2].split("\n\n")[0])[1]
    assert row[1:] == [f"{x:.3f}" for x in (first.auc, first.brier, first.concordance)]
