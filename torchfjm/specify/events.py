"""The options that describe the events, and the cohorts that they do not suit."""

from collections.abc import Iterator

from torchfjm.data.schema import Schema
from torchfjm.errors import suggest
from torchfjm.nn.likelihood.closed_form import MOST_CAUSES
from torchfjm.options import FitOptions, ModelOptions

_OF_RECURRENCES = ("timescale", "frailty")
_BY_EVENT = ("association_by_event", "covariates_by_event")
EVENT_KEYS = (*_BY_EVENT, "tie", "time_effects", *_OF_RECURRENCES)


def event_settings(schema: Schema, options: ModelOptions) -> list[str]:
    """The settings that take the events beyond the paper's model, as the user would write them."""
    settings = {
        f"data.{schema.episodes_key}": bool(schema.episodes_key),
        "data.event_after"
        if schema.event_after
        else "data.interval_censored": schema.has_intervals,
        f"over {MOST_CAUSES} causes": len(schema.causes) > MOST_CAUSES,
    }
    return [x for x, used in settings.items() if used] + _changed(options, EVENT_KEYS)


def event_refusals(schema: Schema, model: ModelOptions, fit: FitOptions) -> Iterator[str]:
    if not schema.has_event:
        yield from _without_event(schema, model, fit)
    for setting in () if schema.recurrent else _changed(model, _OF_RECURRENCES):
        yield f"{setting} is for an event that repeats. Give data.recurrences, or leave it out."
    if model.frailty == "all" and schema.n_causes == 1:
        yield "model.frailty: all needs a terminal event. Name data.event, or use recurrence."
    if schema.has_intervals and model.baseline == "breslow":
        yield (
            "Breslow's baseline jumps at the events' times, and an event within an interval has no "
            "known time. Use model.baseline: spline, piecewise or weibull."
        )
    if fit.validation and (schema.episodes_key or schema.has_intervals):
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


def _without_event(schema: Schema, model: ModelOptions, fit: FitOptions) -> Iterator[str]:
    settings = _changed(model, ("baseline", "hazard", "shrinkage", *EVENT_KEYS))
    settings += ["model.association"] * (model.association not in ("full", "none"))
    settings += [f"model.kind: {model.kind}"] * (model.traits.method == "two_step")
    settings += _changed(fit, ("method", "start", "e_step", "standard_errors", "validation"))
    remedy = "or name the event in data.duration and data.event"
    for setting in settings:
        yield f"{setting} needs an event, and these data have none. Leave it out, {remedy}."
    for name in () if model.formulas else schema.predictors:
        if name not in model.mean_covariates:
            yield (
                f"With no event, the covariate {name!r} has no hazard to act on. Use it in "
                "model.formulas or model.mean_covariates, take it out of data.covariates, "
                f"{remedy}."
            )


def _changed(options: ModelOptions | FitOptions, keys: tuple[str, ...]) -> list[str]:
    section, defaults = "fit" if isinstance(options, FitOptions) else "model", type(options)()
    return [f"{section}.{key}" for key in keys if getattr(options, key) != getattr(defaults, key)]
