"""Combinations of options and data that cannot be fitted, each with its reason."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch

from torchfjm.data.cohort import Cohort
from torchfjm.data.options import MAX_LEVELS
from torchfjm.errors import InputError, suggest
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.specify.events import event_settings
from torchfjm.specify.families import family_refusals, family_settings
from torchfjm.specify.formulas import Formulas

MOST_EVENT_TIMES = 5000
"""The most jumps of Breslow's baseline in the objective, whose memory is quadratic in them."""


def refusals(cohort: Cohort, model: ModelOptions, fit: FitOptions) -> Iterator[str]:
    """Each reason why the cohort cannot be fitted so. `model.baseline` must no longer be `auto`."""
    yield from family_refusals(cohort, model)
    yield from _of_formulas(cohort, model, fit)
    for own in map(model.for_event, cohort.schema.event_names):
        yield from _unknown_names(cohort, own)
        yield from _methods(cohort, own, fit)
        yield from _not_identified(cohort, own)
    if model.explained_variance and fit.method != "two_step":
        yield "model.explained_variance needs fit.method: two_step. For EM, use torchfjm select."
    if model.baseline == "weibull" and cohort.entry is not None and cohort.entry.min() < 0:
        yield (
            f"model.baseline: weibull has no hazard before time 0, but follow-up starts "
            f"as early as {cohort.entry.min():g}. Use model.baseline: spline, or data.origin."
        )


def check_event_times(cohort: Cohort, model: ModelOptions) -> None:
    """The limit on Breslow's baseline for a model that has no closed form."""
    subject, time, cause = cohort.events()
    strata = 0 if cohort.stratum is None else cohort.stratum[subject]
    n_times = len(np.unique(time + 1j * (cause + (1 + cohort.schema.n_causes) * strata)))
    if model.baseline == "breslow" and n_times > MOST_EVENT_TIMES:
        first, *others = beyond_the_paper(cohort, model)
        is_lines = first == "model.kind: linear"
        remedy = ", or model.association: shared" * (is_lines and not others)
        raise InputError(
            f"With {others[0] if is_lines and others else first}, Breslow's baseline takes up to "
            f"{MOST_EVENT_TIMES:,} distinct event times, not {n_times:,}. Use model.baseline: "
            f"spline{remedy}."
        )


def beyond_the_paper(cohort: Cohort, model: ModelOptions) -> list[str]:
    """The settings that the paper's EM cannot fit, as the user would write them."""
    settings = {
        "model.kind: linear": model.kind == "linear",
        f"model.association: {model.association_text}": model.curve_features(
            cohort.schema.outcomes
        ),
        "model.classes": model.classes > 1,
        "data.time_varying": cohort.schema.time_varying,
        f"model.baseline: {model.baseline}": model.baseline not in ("auto", "breslow"),
    }
    richer = family_settings(cohort.schema, model) + event_settings(cohort.schema, model)
    return richer + [x for x, used in settings.items() if used] + with_any_baseline(cohort, model)


def with_any_baseline(cohort: Cohort, model: ModelOptions) -> list[str]:
    """Those of the settings `beyond_the_paper` that leave a small cohort's baseline as it was."""
    settings = {
        "model.formulas": model.formulas,
        "model.hazard": model.hazard is not None,
        "data.weights": cohort.weights is not None,
        "data.groups": cohort.schema.groups,
    }
    return [x for x, used in settings.items() if used]


def _of_formulas(cohort: Cohort, model: ModelOptions, fit: FitOptions) -> Iterator[str]:
    schema = cohort.schema
    for name in model.formulas.keys() - set(schema.outcomes):
        advice = suggest(name, schema.outcomes)
        yield f"model.formulas names {name!r}, which is not in data.outcomes. {advice}"
    for event in (x for x in schema.event_names if model.for_event(x).hazard is not None):
        keys = {
            f"model.{key}": event in getattr(model, key)
            for key in ("association_by_event", "covariates_by_event")
        }
        keys |= {
            "model.association": model.association != "full",
            "data.interactions": bool(schema.interactions),
        }
        for key in (key for key, used in keys.items() if used):
            yield (
                f"model.hazard takes the place of {key}. Leave that out, and write its terms in "
                "the formula."
            )
    if model.has_formulas:
        with torch.device("cpu"):
            Formulas(schema, model)
    for name in set(schema.centres) - set(model.grouping_columns):
        if not (model.has_formulas and (model.hazard is not None or not schema.has_event)):
            yield (
                f"The column {name!r} has {len(schema.centres[name]):,} levels, which are taken as "
                f"centres: it is in data.groups, or has over {MAX_LEVELS} levels, or another "
                "covariate "
                f"is constant within them. Use it as (1 | {name}) in a formula, merge its levels, "
                "or take it out of data.covariates."
            )
    if cohort.weights is not None and fit.intervals == "profile":
        yield "A weighted likelihood has no profile intervals. Leave fit.intervals out."


def _unknown_names(cohort: Cohort, model: ModelOptions) -> Iterator[str]:
    schema = cohort.schema
    for name in model.mean_covariates:
        if name not in schema.predictors:
            yield (
                f"model.mean_covariates names {name!r}, which is not in data.covariates. Add it "
                f"there. {suggest(name, schema.predictors) if schema.predictors else ''}".strip()
            )
        if name in schema.varying_predictors:
            yield (
                f"model.mean_covariates names {name!r}, which changes in time, and a mean "
                "covariate cannot. Give its first value a column of its own, and name that."
            )
    for name in model.association if isinstance(model.association, dict) else ():
        if name not in schema.outcomes:
            yield (
                f"model.association names {name!r}, which is not in data.outcomes. "
                + suggest(name, schema.outcomes)
            )


def _methods(cohort: Cohort, model: ModelOptions, fit: FitOptions) -> Iterator[str]:
    """Refuse the paper's methods and comparators for models that they are not defined for."""
    specific = [f"model.specific: {model.specific}"] * (model.specific != "tied")
    richer = ["model.mean_covariates"] * bool(model.mean_covariates) + specific
    reduced = [f"model.association: {model.association}"] * (
        model.association in ("shared", "specific")
    )
    general, score = beyond_the_paper(cohort, model), fit.standard_errors == "score"
    general += [f"model.{key}" for key in ("shrinkage", "priors") if getattr(model, key)]
    barred = {
        f"model.kind: {model.kind}": {
            "mfmm": [],
            "linear": [*specific, *reduced * (model.association == "specific")],
        }.get(model.kind, [*richer, *reduced, *general]),
        "fit.method: two_step": (fit.method == "two_step")
        * [
            *richer,
            *general,
            *["fit.standard_errors: score"] * score,
            *["fit.intervals: profile"] * (fit.intervals == "profile"),
            *["fit.validation"] * bool(fit.validation),
        ],
        "fit.start: two_step": (fit.start == "two_step") * [*richer, *general],
        "fit.e_step: monte_carlo": (fit.e_step == "monte_carlo") * general,
        "fit.standard_errors: score": score * general,
    }
    for setting, others in barred.items():
        for other in others:
            yield f"{setting} does not work with {other}. Leave one of them out."


def _not_identified(cohort: Cohort, model: ModelOptions) -> Iterator[str]:
    outcomes = cohort.schema.outcomes
    if model.specific != "tied" and (len(outcomes) < 3 or not model.specific_rank):
        yield (
            f"model.specific: {model.specific} is identified only with three or more outcomes and "
            "a specific rank above 0. Use model.specific: tied."
        )
    if model.association == "specific" and len(outcomes) == 1:
        yield (
            "model.association is 'specific', but one outcome has no specific part that can be "
            "told from the shared one. Use association: full, or add an outcome."
        )
    if model.association == "specific" and not model.specific_rank:
        yield "The association 'specific' needs a model.specific_rank above 0. Raise it."
    if model.kind == "pfl" and not model.specific_rank:
        yield "model.kind: pfl takes its rank from model.specific_rank, which is 0. Raise it."
    counts = Counter(chain(*model.curve_features(outcomes).values()))
    for feature, count in counts.items():
        if model.kind == "mfmm" and not model.specific_rank and count > 1:
            yield (
                "With model.specific_rank: 0, all the outcomes follow one shared curve, so the "
                f"effects of each one's {feature} cannot be told apart. Raise the rank, or name "
                f"one outcome, as in association: {{{outcomes[0]}: {feature}}}."
            )
    if model.kind == "mfmm" and model.n_basis == 1 and ("slope" in counts or len(counts) > 1):
        yield (
            "With model.n_basis: 1 the curves are flat, so they have no slope, and their average "
            "is their value. Raise model.n_basis, or use association: value."
        )
