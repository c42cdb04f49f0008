"""The report's figures, each with how to read it."""

from functools import partial
from itertools import zip_longest

import numpy as np

from torchfjm import plots
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.nn.families.discrete import Ordinal
from torchfjm.plots import checks, curves, events, subject
from torchfjm.plots.choices import domain_grid, sample
from torchfjm.plots.hazard import leading_terms
from torchfjm.report.images import (
    HEIGHT,
    Panel,
    by_outcome,
    component_panels,
    figure,
    mean_panels,
)
from torchfjm.report.markup import Html, join, tag
from torchfjm.results.fit import Fit

MOST_MARKS = 24
MOST_COVARIATES = 2


def hazard_ratios(fit: Fit) -> Html:
    terms, n_causes = leading_terms(fit), fit.schema.n_causes
    n_covariates = sum(term in fit.schema.terms for term in terms)
    room = max(3, MOST_MARKS // n_causes)
    kinds = {"covariates": terms[:n_covariates], "biomarker terms": terms[n_covariates:]}
    panels = [
        Panel(
            f"hazard ratios/{kind}",
            partial(plots.forest, fit, names[:room]),
            max(HEIGHT, 0.7 + 0.18 * n_causes * len(names[:room])),
        )
        for kind, names in kinds.items()
        if names
    ]
    sentences = [
        "A point to the right of 1 means that higher values go with a higher hazard; a 95% "
        "interval that crosses 1 leaves the direction open. Terms have different units, so "
        "distance from 1 does not rank them.",
        *(
            f"The first {room} of {len(names)} {kind} are drawn."
            for kind, names in kinds.items()
            if len(names) > room
        ),
    ]
    return figure("Hazard ratios", sentences, panels)


def baseline(fit: Fit) -> Html:
    panels = [
        Panel(f"baseline hazard/{cause}", partial(plots.baseline_hazard, fit, cause))
        for cause in _causes(fit)
    ] or [Panel("baseline hazard", partial(plots.baseline_hazard, fit))]
    sentences = [
        "The hazard that builds up for a subject with average covariates, "
        f"{fit.model.association.reference}: the steeper the line, the faster events come. It is "
        "not a probability.",
        "In gap time, it starts afresh after each recurrence or transition."
        * bool(fit.model.events.gap_causes),
        f"There is a line for each {fit.schema.strata}." * bool(fit.schema.strata),
    ]
    return figure("Baseline hazard", sentences, panels)


def time_effects(fit: Fit) -> Html:
    terms = list(fit.time_effects().term.unique())
    panels = [Panel(f"effect over time/{x}", partial(plots.time_effect, fit, x)) for x in terms]
    sentences = [
        "Each line is a hazard ratio at each time, in its 95% band. The dashed line is its average "
        "over the events, which the table gives. If that stays within the band, a constant effect "
        "would do.",
        f"The first {MOST_MARKS} of {len(terms)} terms are drawn." * (len(terms) > MOST_MARKS),
    ]
    return figure("Effects that change with time", sentences, panels[:MOST_MARKS])


def covariate_effects(fit: Fit) -> Html:
    schema, terms = fit.schema, fit.model.terms
    panels = [
        Panel(f"effect of {name}/{event}", partial(plots.covariate_effect, fit, name, cause=cause))
        for name in schema.knots
        for at, (event, cause) in enumerate(zip_longest(schema.event_names, schema.cause_names))
        if (at, schema.terms.index(name)) in set(terms.places) - set(terms.over_time)
    ]
    sentences = [
        "Each line is the hazard ratio of one value of a covariate against the value at which the "
        "band pinches. A straight line would mean that the spline is not needed.",
        "Covariates that it interacts with are at 0, or at their first level."
        * bool(schema.interactions),
    ]
    return figure("Curved effects of covariates", sentences, panels[:MOST_MARKS])


def marker_effects(fit: Fit) -> Html:
    sentences = [
        "Each line is the forecast risk of a subject with average covariates, as one marker moves "
        "through the range that holds 95% of subjects while the others stay at their means. Bands "
        "are 95% intervals.",
    ]
    panels = by_outcome(fit, "risk by marker", partial(plots.marker_effect, fit))
    return figure("Risk across each marker's range", sentences, panels)


def means(fit: Fit, cohort: Cohort | None) -> Html:
    two_step = fit.record.fit.method == "two_step"
    sentences = [
        "The blue line is the mean, and any band its 95% interval.",
        f"Grey lines are subjects, at most {curves.MOST_LINES} chosen at random."
        * (cohort is not None),
        "A binary or ordinal outcome has its observed means as dots instead."
        * (cohort is not None and any(isinstance(x, Ordinal) for x in fit.model.mfmm.family.each)),
        "This two-step mean follows those who were still being measured, so it looks too healthy "
        "if the sickest leave first."
        if two_step
        else "It is the mean of everyone had nobody left the study. If the sickest leave first, it "
        "rightly looks worse than the measurements of those who stayed.",
        "Covariates that move the means are at their average."
        * bool(curves.mean_terms(fit) or fit.record.model.formulas),
    ]
    return figure("Mean curves", sentences, mean_panels(fit, cohort))


def classes(fit: Fit) -> Html:
    sentences = [
        "Each line is the mean of one latent class, in its 95% band. The classes are a way to "
        "describe how subjects differ, and need not be distinct diseases."
    ]
    panels = by_outcome(fit, "classes", partial(plots.classes, fit))
    return figure("Latent classes", sentences, panels if fit.model.mfmm.classes else [])


def links(fit: Fit) -> Html:
    sentences = [
        "Each line takes a score to the scale on which it is modelled. Where it is steep, one "
        "point stands for a large change."
    ]
    panels = [Panel(f"link/{x}", partial(plots.link, fit, x)) for x in curves.linked_outcomes(fit)]
    return figure("Curvilinear links", sentences, panels[:MOST_MARKS])


def mean_effects(fit: Fit) -> Html:
    if not (terms := curves.mean_terms(fit)):
        return Html()
    draw = partial(curves.draw_effect, fit=fit, effects=fit.mean_effects(domain_grid(fit)))
    panels = [
        panel
        for term in terms[:MOST_COVARIATES]
        for panel in by_outcome(fit, f"effect of {term}", partial(draw, term=term))
    ]
    sentences = [
        "How far one unit of a covariate moves the mean; where the 95% band covers 0, the data "
        "allow no effect at that time.",
        f"The first {MOST_COVARIATES} of {len(terms)} terms are drawn."
        * (len(terms) > MOST_COVARIATES),
    ]
    return figure("Effects on the means", sentences, panels)


def components(fit: Fit) -> Html:
    sentences = [
        "Each line (an eigenfunction) is one way in which subjects differ from the mean, and a "
        "subject's score says how much of it they have: a level line shifts the whole curve, and a "
        "sloping one tilts it. Shared patterns move all the outcomes together, and specific ones "
        "move one outcome.",
        "An outcome with a negative scale moves the opposite way." * fit.model.mfmm.has_scales,
    ]
    return figure("How subjects differ", sentences, component_panels(fit))


def courses(fit: Fit, cohort: Cohort) -> Html:
    """The states or the recurrences, against what happened."""
    if not fit.schema.has_steps:
        return Html()
    name, draw = (
        ("recurrences", plots.recurrences) if fit.schema.recurrent else ("states", plots.states)
    )
    sentences = [
        "Steps show what happened, estimated without a model. Each dashed line is the model's "
        "average forecast for the same subjects, made at the start without any later visit. The "
        "two should be close wherever many subjects are still followed.",
        "Both leave out the time when subjects are not at risk." * fit.schema.recurrent,
        "The steps count an illness only from its diagnosis, so the model should have more ill "
        "subjects, and fewer well ones." * fit.schema.has_illness,
    ]
    try:
        return figure(
            f"Fitted against observed {name}", sentences, [Panel(name, partial(draw, fit, cohort))]
        )
    except InputError as error:
        return tag("p", f"The {name} are not compared with the data. {error}")


def survival(fit: Fit, cohort: Cohort) -> Html:
    if not (fit.model.events.can_end and fit.model.events.n_terminal):
        return Html()
    causes = events.terminal_causes(fit) * (fit.model.events.n_terminal > 1)
    try:
        found = events.forecasts_from(fit, cohort)
    except InputError as error:
        return tag("p", f"Survival is not compared with the data. {error}")
    schema, draw = fit.schema, partial(events.draw_survival, fit=fit, found=found)
    band, near = "with a 95% band", "mostly within the band"
    if schema.has_intervals:
        band, near = "by Turnbull's estimate", "near the start of each step"
    splits = [*filter(None, [schema.strata]), *schema.covariates[:MOST_COVARIATES]]
    panels = [
        Panel("survival", draw),
        *(Panel(f"incidence/{cause}", partial(draw, cause=cause)) for cause in causes),
        *(Panel(f"survival/{by}", partial(draw, by=by)) for by in splits),
    ]
    sentences = [
        f"Steps show what happened to {found.subjects} ({schema.time_label}), {band}. The dashed "
        "line is the model's average forecast for them, made then without any later visit, and "
        f"should stay {near}. The steps are too hopeful if sicker subjects were lost to follow-up "
        "sooner.",
        "Subjects who entered later are in neither curve." * bool(schema.entry),
        "A cumulative incidence is the chance of that cause coming first." * bool(causes),
        f"Only the first {MOST_COVARIATES} covariates are split into groups."
        * (len(schema.covariates) > MOST_COVARIATES),
    ]
    return figure("Fitted against observed survival", sentences, panels)


def measurements(fit: Fit, cohort: Cohort) -> Html:
    found = checks.sampled_residuals(fit, cohort)
    whose = f"The points are the measurements of {found.subjects}."
    agreement = (
        "Points should lie evenly about the diagonal. Each subject's curve was fitted to these "
        "same points, so forecasts will be less close."
    )
    trend = (
        "Observed less fitted values should scatter about 0 at all times, mostly within 2; a drift "
        "in the orange running mean shows a trend that the model misses."
    )
    if fit.model.mfmm.family.in_rows:
        trend += " A quantile residual puts any family on that normal scale."
    scatter = by_outcome(fit, "fitted", partial(checks.draw_agreement, fit=fit, found=found))
    errors = by_outcome(fit, "residuals", partial(checks.draw_residuals, fit=fit, found=found))
    return join(
        [
            figure("Observed against fitted measurements", [agreement, whose], scatter),
            figure("Residuals", [trend, whose], errors),
        ]
    )


def convergence(fit: Fit) -> Html:
    sentences = [
        "The log likelihood should level off, and the changes should fall towards 0.",
        "A sharp drop marks another start."
        * (
            fit.record.fit.starts > 1
            or bool(fit.model.mfmm.family.discrete or fit.model.mfmm.classes)
        ),
        "Under smoothing, the log likelihood can dip on the way."
        * bool(fit.record.model.smoothing),
    ]
    panels = [
        Panel("log likelihood", partial(plots.log_likelihood, fit)),
        Panel("changes", partial(plots.convergence, fit)),
    ]
    return figure("Convergence", sentences, panels if fit.iterations else [])


def one_subject(fit: Fit, cohort: Cohort) -> Html:
    one = _well_followed(cohort)
    draw = partial(subject.draw_parts, fit=fit, parts=subject.parts_of(fit, one), subject=one)
    layered = subject.is_layered(fit)
    sentences = [
        "Dots are the measurements of one subject, picked for their number of visits alone.",
        "Their curve (solid) is the mean (dotted), plus what their outcomes share (giving the "
        "dashed line), plus what is specific to this outcome."
        if layered
        else "Their curve (solid) is the mean (dotted) plus their own departure from it.",
    ]
    return figure("One subject", sentences, by_outcome(fit, "one subject", draw))


def _well_followed(cohort: Cohort) -> Cohort:
    """A subject at the upper quartile of the number of visits."""
    visits = np.bincount(cohort.subject)
    quartile = np.quantile(visits[visits > 0], 0.75, method="higher")
    return cohort.subset(sample(np.flatnonzero(visits == quartile), 1))


def _causes(fit: Fit) -> list[str]:
    return fit.schema.cause_names if fit.schema.n_causes > 1 else []
