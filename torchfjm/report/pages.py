"""What each page holds, and in what order."""

import re
import warnings
from collections.abc import Iterator

import pandas as pd

from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.display import Display
from torchfjm.errors import DataWarning, FitWarning
from torchfjm.parallel import sharing_cores
from torchfjm.plots.choices import check_cohort
from torchfjm.report import figures
from torchfjm.report.images import drawn_outcomes
from torchfjm.report.markup import Html, join, page, section, table, tag
from torchfjm.report.validation import validation
from torchfjm.results.evaluation import Evaluation
from torchfjm.results.fit import Fit
from torchfjm.results.summary.estimates import FIXED, LEVELS, SCORES, TOTALS
from torchfjm.results.summary.shown import shown_outcomes
from torchfjm.results.summary.text import number, p_text

Rows = list[list[str]]
MOST_FINDINGS = 24
UNSETTLED_FOLD = (
    "A fit behind the held-out forecasts did not converge. Do not rely on their scores."
)
GUIDES = {
    LEVELS: "The ratio is for subjects who differ by one unit in that marker's curve at that time, "
    "and who are alike in the other markers then.",
    SCORES: "These are the hazard's own terms, from which the markers' effects above follow.",
    TOTALS: "A total score is an outcome's whole departure from its mean, shared plus specific, "
    "along one specific pattern. The data fix these effects better than those of the two parts.",
    FIXED: "The change in a marker's curve for one unit of a term, where the terms that it is "
    "multiplied by are 0 or at their first level. A product with time is a change of slope.",
    "Random effects": "How much subjects, or centres, differ from one another in each term.",
    "Weibull baseline": "The baseline hazard rises with time if its shape is above 1.",
    "Outcomes": "Noise variance is the scatter of measurements about a subject's own curve.",
    "Effects on the means": "The change in an outcome for one unit of a term, averaged over time.",
    "Components": "An eigenvalue is the variance of a component's scores between subjects.",
}
SCALE = (
    " A scale says how far the outcome moves when a shared pattern moves the first by 1; a "
    "negative one moves against it."
)


def render_report(
    fit: Fit, cohort: Cohort | None = None, evaluation: Evaluation | None = None
) -> str:
    """A fit's warnings, checks, tables and figures as one HTML page that works offline.

    The page holds no id, but with a cohort it draws individual subjects' measurements.

    Args:
        fit: A fitted model.
        cohort: The data, for the checks and the figures that compare the fit with them. Without it,
            the page has estimates alone.
        evaluation: The result of `torchfjm.evaluate`, to add a section on held-out forecasts.

    Returns:
        The text of the page. Write it as UTF-8.

    Examples:
        >>> from pathlib import Path
        >>> page = torchfjm.report.render_report(fit)
        >>> _ = Path("report.html").write_text(page, encoding="utf-8")
        >>> "Hazard ratios" in page
        True
    """
    return report_with(fit, cohort, evaluation, None)


@sharing_cores()
def report_with(
    fit: Fit,
    cohort: Cohort | None,
    evaluation: Evaluation | None,
    checks: pd.DataFrame | None,
) -> str:
    """The page, for which the `checks` may be known already."""
    if cohort is not None:
        check_cohort(fit, cohort)
    display = fit._display()
    tables = {title: list(map(list, grid.rows)) for title, grid in display.tables.items()}
    fixed = {title: tables.pop(title) for title in [FIXED] if title in tables}
    hazard = tables.pop("Hazard", None)
    baseline = {title: tables.pop(title) for title in list(tables) if "baseline" in title}
    levels, totals = (
        {title: tables.pop(title) for title in list(tables) if title.startswith(kinds)}
        for kinds in ((LEVELS, "Hazard,"), (TOTALS, SCORES))
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", FitWarning)  # The page lists the fit's own.
        warnings.simplefilter("always", DataWarning)
        residuals, markers = _checks(fit, cohort), _biomarkers(fit, cohort, tables)
        risk = _risk(fit, hazard, levels, totals, baseline) if fit.schema.has_event else Html()
        scores = Html() if evaluation is None else validation(evaluation)
        found = (
            Html() if cohort is None else _findings(fit.check(cohort) if checks is None else checks)
        )
        effects = section("The markers' formulas", *_explained(fixed)) if fixed else Html()
        sections = [
            _overview(fit, cohort, display),
            effects,
            risk,
            found,
            markers,
            residuals,
            scores,
        ]
    notes = fit.warnings
    notes += [str(each.message) for each in caught if issubclass(each.category, DataWarning)]
    if evaluation is not None:
        notes += [UNSETTLED_FOLD] * (not evaluation.converged)
        notes += [f"In the evaluation: {warning}" for warning in evaluation.warnings]
    name = f"{'Joint' if fit.schema.has_event else 'Mixed'} model report"
    return page(_title(name, fit.converged), list(dict.fromkeys(notes)), *sections)


def render_evaluation(evaluation: Evaluation) -> str:
    """An evaluation's scores and calibration plots as one HTML page that works offline.

    Args:
        evaluation: The result of `torchfjm.evaluate`.

    Returns:
        The text of the page. Write it as UTF-8.

    Examples:
        >>> quick = {"n_basis": 4, "shared_rank": 1, "specific_rank": 0, "smoothing": 0}
        >>> known, new = cohort.subset(cohort.ids % 2 == 0), cohort.subset(cohort.ids % 2 == 1)
        >>> evaluation = torchfjm.evaluate(known, [2], [3], test=new, resamples=0, **quick)
        >>> "Brier score" in torchfjm.report.render_evaluation(evaluation)
        True
    """
    notes = [UNSETTLED_FOLD] * (not evaluation.converged) + evaluation.warnings
    title = _title("Joint model evaluation", evaluation.converged)
    return page(title, notes, validation(evaluation))


def _title(name: str, converged: bool) -> str:
    return name if converged else f"NOT CONVERGED: {name}"


def _findings(checks: pd.DataFrame) -> Html:
    """A row for each marker, term or event. A remedy that two findings share comes once."""
    found, rows = checks[checks.flagged], []
    for about, own in found.groupby("about", sort=False):
        bearing = ", ".join(own.check[own.bears_on_hazard_ratios])
        texts = (" ".join(dict.fromkeys(own[column])) for column in ("finding", "remedy"))
        rows.append(
            [f"{about}: {', '.join(own.check)}", *texts, f"yes: {bearing}" if bearing else "little"]
        )
    kinds = ", ".join(sorted(set(checks.check)))
    verdict = f"{len(found)} found something" if len(found) else "none found anything"
    text = f"Of {len(checks)} checks, {verdict}. They cover: {kinds}."
    header = ["about", "findings", "what to try", "bears on the hazard ratios"]
    text += (
        f" The first {MOST_FINDINGS} of {len(rows)} rows follow, and fit.check gives them all."
        * (len(rows) > MOST_FINDINGS)
    )
    listing = [table([header, *rows[:MOST_FINDINGS]], 4)] * bool(rows)
    return (
        section("Does the model suit the data?", tag("p", text), *listing)
        if len(checks)
        else Html()
    )


def _overview(fit: Fit, cohort: Cohort | None, display: Display) -> Html:
    lines = [(name, text) for name, text in display.facts if name != "Rule"]
    outcomes, shown = fit.schema.outcome_labels, len(drawn_outcomes(fit))
    more = f" and {len(outcomes) - shown} more" * (len(outcomes) > shown)
    lines.insert(1, ("Outcomes", ", ".join(map(fit.schema.label, drawn_outcomes(fit))) + more))
    limits = [
        f"The figures show {shown} of the {len(outcomes)} outcomes." * bool(more),
        "This page was made without the data, so it leaves out the subjects' lines, the comparison "
        "with observed survival, the residuals and the example subject." * (cohort is None),
    ]
    excluded = [
        [each.reason, each.rule, f"{each.n_rows:,}", f"{each.n_subjects:,}"]
        for each in fit.record.counts.exclusions
    ]
    return section(
        "Data and model",
        tag("dl", *(join([tag("dt", name), tag("dd", text)]) for name, text in lines)),
        *(tag("p", text) for text in limits if text),
        tag("h3", "Exclusions"),
        table([["what was found", "what was done", "rows", "subjects"], *excluded], 2)
        if excluded
        else tag("p", "No row was left out as unusable."),
    )


def _risk(
    fit: Fit,
    hazard: Rows | None,
    levels: dict[str, Rows],
    totals: dict[str, Rows],
    baseline: dict[str, Rows],
) -> Html:
    schema = fit.schema
    references = [
        f"{name} = {levels[0]}"
        for name, levels in schema.levels.items()
        if name in schema.covariates and name not in schema.groups
    ]
    sentences = [
        "A hazard ratio multiplies the rate of the event for one more unit of a term, with all the "
        "others held fixed, biomarkers included: 2 doubles it, and 1 changes nothing.",
        f"Categories are compared with {', '.join(references)}." * bool(references),
        *(fit.model.association.meanings if fit.model.association.linked else []),
        "A binary, ordinal or counted marker's curve is its log odds or its log mean, so its ratio "
        "does not compare one level with another."
        * bool(fit.model.mfmm.family.discrete and fit.model.association.reads_curves),
        f"The ratios of {', '.join(schema.time_varying)} are for the value at the time."
        * bool(schema.time_varying),
        "Each cause has its own ratios, among subjects who have had no event yet."
        * (fit.model.events.n_terminal > 1),
        "Each transition has its own ratios, among subjects who are in the state that it leaves."
        * bool(schema.state_names),
        "The recurrences' ratios are among subjects who are at risk of one." * schema.recurrent,
    ]
    guide = tag("p", " ".join(filter(None, sentences)))
    covariates = [table(hazard)] if hazard else []
    covariates += [figures.covariate_effects(fit), figures.time_effects(fit)]
    ratios = [guide, *covariates, *_explained(levels), *_marker_tests(fit), *_explained(totals)]
    ratios = [*ratios, figures.hazard_ratios(fit)] if fit.model.terms.places else []
    return section("Risk of the event", *ratios, figures.baseline(fit), *_explained(baseline))


def _marker_tests(fit: Fit) -> list[Html]:
    if not fit.model.association.linked:
        return []
    found = fit.marker_tests().iloc[:, :3].loc[shown_outcomes(fit.model, fit.record)]
    rows = [
        [fit.schema.label(str(name)), number(statistic, 3), f"{df:g}", p_text(p_value)]
        for name, (statistic, df, p_value) in found.dropna().iterrows()
    ]
    guide = (
        "A small p says that the marker tells something of the risk that the others do not. Each "
        "test is of the marker's whole contribution, which the plots below show."
    ) + (
        " These markers were chosen by the same data, so their p values are too small."
        * (fit.kept_markers is not None or len(found) < len(fit.schema.outcomes))
    )
    tests = [
        tag("h3", "What each marker adds"),
        tag("p", guide),
        table([["marker", "χ²", "df", "p"], *rows]),
    ]
    return [*tests * bool(rows), figures.marker_effects(fit)]


def _biomarkers(fit: Fit, cohort: Cohort | None, tables: dict[str, Rows]) -> Html:
    parts = [
        figures.means(fit, cohort),
        figures.classes(fit),
        figures.links(fit),
        figures.mean_effects(fit),
        figures.components(fit),
    ]
    if cohort is not None:
        parts.append(figures.one_subject(fit, cohort))
    return section("Biomarkers over time", *parts, *_explained(tables))


def _explained(tables: dict[str, Rows]) -> Iterator[Html]:
    for title, rows in tables.items():
        guide = GUIDES.get(re.split(r",| \(", title)[0], "") + SCALE * ("scale" in rows[0])
        yield from (tag("h3", title), tag("p", guide), table(rows))


def _checks(fit: Fit, cohort: Cohort | None) -> Html:
    parts = [figures.convergence(fit)]
    if cohort is not None:
        caveat = "Agreement with the data that were fitted does not prove that forecasts will hold."
        parts[:0] = (
            tag("p", caveat),
            figures.courses(fit, cohort),
            figures.survival(fit, cohort),
            figures.measurements(fit, cohort),
        )
    return section("Checks of the fit", *parts) if any(parts) else Html()
