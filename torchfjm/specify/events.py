"""The options that describe the events, and the cohorts that they do not suit."""

from collections.abc import Iterator

from torchfjm.data.schema import Schema
from torchfjm.errors import suggest
from torchfjm.nn.likelihood.closed_form import MOST_CAUSES
from torchfjm.options import FitOptions, ModelOptions

_BY_EVENT = ("association_by_event", "covariates_by_event")
EVENT_KEYS = (*_BY_EVENT, "tie", "time_effects", "timescale", "frailty")


def event_settings(schema: Schema, options: ModelOptions) -> list[str]:
    """The settings that take the events beyond the paper's model, as the user would write them."""
    settings = {
        f"data.{schema.episodes_key}": bool(schema.episodes_key),
        "data.event_after"
        if schema.event_after
        else "data.interval_censored": schema.has_intervals,
        "data.illness": schema.has_illness,
        f"over {MOST_CAUSES} causes": len(schema.causes) > MOST_CAUSES,
    }
    return [x for x, used in settings.items() if used] + _changed(options, EVENT_KEYS)


def event_refusals(schema: Schema, model: ModelOptions, fit: FitOptions) -> Iterator[str]:
    if not schema.has_event:
        yield from _without_event(schema, model, fit)
    if model.frailty != "none" and not schema.recurrent:
        yield "model.frailty is for an event that repeats. Give data.recurrences, or leave it out."
    if model.timescale == "gap" and not schema.episodes_key:
        yield (
            "model.timescale is for an event that repeats, or for transitions at exact times. Give "
            "data.recurrences or data.transitions, or leave it out."
        )
    yield from _of_classes(schema, model)
    if model.frailty == "all" and schema.n_causes == 1:
        yield "model.frailty: all needs a terminal event. Name data.event, or use recurrence."
    if (schema.has_intervals or schema.has_illness) and model.baseline == "breslow":
        yield (
            "Breslow's baseline jumps at the events' times, and an event within an interval has no "
            "known time. Use model.baseline: spline, piecewise or weibull."
        )
    if fit.validation and (schema.has_steps or schema.has_intervals):
        yield (
            "fit.validation logs a concordance, which needs one exact event time a subject. Leave "
            "it out, and use torchfjm evaluate."
        )
    for key in (*_BY_EVENT, *["hazard"] * isinstance(model.hazard, dict)):
        for name in getattr(model, key).keys() - set(schema.event_names):
            advice = suggest(name, schema.event_names)
            yield f"model.{key} names {name!r}, which is not an event. {advice}"
    for names in model.covariates_by_event.values():
        for name in set(names) - set(schema.predictors):
            yield f"model.covariates_by_event names {name!r}. Add it to data.covariates too."


def _of_classes(schema: Schema, model: ModelOptions) -> Iterator[str]:
    fixed = [x for x in schema.predictors if x not in (*schema.varying_predictors, *schema.groups)]
    for name in (name for name in model.class_covariates if name not in fixed):
        advice = suggest(name, fixed) if fixed else "Add it to data.covariates."
        yield (
            f"model.class_covariates names {name!r}, which is not a covariate with one value a "
            f"subject. {advice}"
        )
    if model.classes > 1 and schema.has_event and model.baseline == "breslow":
        yield (
            "Breslow's baseline cannot differ between latent classes. Use model.baseline: spline "
            "or weibull."
        )
    if model.classes > 1 and model.timescale == "gap":
        yield "model.classes does not work with model.timescale: gap. Leave one of them out."


def _without_event(schema: Schema, model: ModelOptions, fit: FitOptions) -> Iterator[str]:
    settings = _changed(model, ("baseline", "hazard", "shrinkage", *EVENT_KEYS))
    settings += ["model.association"] * (model.association not in ("full", "none"))
    settings += [f"model.kind: {model.kind}"] * (model.traits.method == "two_step")
    settings += _changed(fit, ("method", "start", "e_step", "standard_errors", "validation"))
    remedy = "or name the event in data.duration and data.event"
    for setting in settings:
        yield f"{setting} needs an event, and these data have none. Leave it out, {remedy}."
    for name in () if model.has_formulas else schema.predictors:
        if name not in model.mean_covariates:
            yield (
                f"With no event, the covariate {name!r} has no hazard to act on. Use it in "
                "model.formulas or model.mean_covariates, take it out of data.covariates, "
                f"{remedy}."
            )


def _changed(options: ModelOptions | FitOptions, keys: tuple[str, ...]) -> list[str]:
    section, defaults = "fit" if isinstance(options, FitOptions) else "model", type(options)()
    return [f"{section}.{key}" for key in keys if getattr(options, key) != getattr(defaults, key)]
