"""A fit's data, model and method, in words."""

import math
import re
from typing import Any

from torchfjm.data.overview import event_coding, term_notes
from torchfjm.nn.families.discrete import Bernoulli
from torchfjm.nn.families.serial import SerialGaussian
from torchfjm.nn.joint import JointModel
from torchfjm.results.record import Record
from torchfjm.results.summary.shown import MOST_SHOWN, shown_outcomes
from torchfjm.results.summary.text import number
from torchfjm.specify.families import level_name, make_families

_OF_MARKERS = r"\b(value|slope|average|mean|noise|scores)\s*\("


def title_of(record: Record) -> str:
    return f"Functional {'joint' if record.data.has_event else 'mixed'} model"


def facts(joint: JointModel, record: Record, values: dict[str, Any]) -> list[tuple[str, str]]:
    """The headline facts, each with a label. The `values` are those of `Fit.to_dict`."""
    counts, model, schema = record.counts, record.model, record.data
    start, end = model.domain or (math.nan, math.nan)
    events = f"{counts.n_events:,} events" if schema.has_event else "no event"
    data = (
        f"{counts.n_subjects:,} subjects, {events}, {counts.n_visits:,} visits, "
        f"{counts.n_observations:,} measurements"
    )
    design = [
        _events(record),
        schema.has_intervals
        and f"{counts.n_intervals:,} events within an interval, and "
        f"{counts.n_events - counts.n_intervals:,} at an exact time",
        schema.has_illness
        and "the illness is seen only at visits, so these counts miss those who fell ill unseen",
        record.has_log_risk and "a fixed term in the log hazard, whose own error is not counted",
        schema.entry and f"delayed entry at {schema.entry}",
        schema.time_varying and f"changing in time: {', '.join(schema.time_varying)}",
        schema.weights
        and f"weighted by {schema.weights}, with sandwich standard errors and a pseudo-likelihood",
        schema.strata and f"a baseline for each {schema.strata}",
    ]
    ranking = number(record.concordance, 3)
    ranking += f" for {schema.cause_names[0]}" if schema.n_causes > 1 else ""
    curves = f"{model.n_basis} splines" if model.has_splines else "lines"
    curves = "by their formulas" if model.formulas and not model.has_splines else curves
    quality = (
        f"log likelihood {record.log_likelihood:.2f}, df {round(record.df, 1):g}, "
        f"AIC {values['aic']:.1f}, BIC {values['bic']:.1f}"
        if record.log_likelihood is not None
        else ""
    )
    lines = [
        ("Data", data),
        ("Event", event_coding(schema, counts.event_values)),
        *(
            ("Rule", f"{e.reason} (rows: {e.n_rows:,}, subjects: {e.n_subjects:,}): {e.rule}")
            for e in counts.exclusions
        ),
        ("Design", "; ".join(map(str, filter(None, design)))),
        *(("Terms", text) for text in term_notes(schema)),
        ("Model", _structure(record)),
        *(("Formula", f"{name} ~ {text}") for name, text in model.formulas.items()),
        *(("Noise", f"log sd of {name} ~ {text}") for name, text in model.noise.items()),
        ("Classes", _classes(record)),
        ("Hazards", _hazards(record)),
        ("Families", _families(record)),
        ("Curves", f"{curves} from {start:.4g} to {end:.4g} ({schema.time_label})"),
        ("Method", _method(record, values["iterations"])),
        ("Prior", _prior(values["noise_prior"], record)),
        ("Prior", _coefficient_priors(values, record)),
        ("Fit", quality),
        ("Updated", _recalibration(record)),
        ("Intervals", "by profile likelihood, for the hazard coefficients" * bool(record.profile)),
        ("Effects", _effects(record)),
        ("Note", _undivided(values["undivided"], record)),
        (
            "Ranking",
            f"in-sample concordance {ranking}, which flatters forecasts"
            * (schema.has_event and not record.recalibration),
        ),
        (
            "Held out",
            ""
            if record.held_out_concordance is None
            else f"held-out concordance {record.held_out_concordance:.3f}, of forecasts from "
            f"{record.held_out_landmark:.4g} ({schema.time_label})",
        ),
        ("Shown", _shown(joint, record)),
    ]
    return [(label, text) for label, text in lines if text]


def _shown(model: JointModel, record: Record) -> str:
    n_shown, count = len(shown_outcomes(model, record)), len(record.data.outcomes)
    which = "matter most to the hazard" if model.association.linked else "come first"
    return (
        f"the tables show the {n_shown} of {count} markers that {which}; fit.coefficients and "
        "fit.parameters hold them all"
    ) * (n_shown < count)


def _recalibration(record: Record) -> str:
    if (found := record.recalibration) is None:
        return ""
    ratios = ", ".join(f"{x:.3g} ({name})" for name, x in found.hazard_ratios.items())
    return (
        f"recalibrated to {found.n_subjects:,} other subjects with {found.n_events:,} events, "
        f"which multiplied the baseline by {ratios} and the hazard's coefficients by "
        f"{found.slope:.3g}"
    )


def _classes(record: Record) -> str:
    if record.entropy is None:
        return ""
    return (
        f"{record.model.classes}, in order of falling {record.data.outcomes[0]}, are the most "
        f"probable for {', '.join(f'{x:,}' for x in record.class_sizes)} subjects; entropy "
        f"{record.entropy:.2f}"
    )


def _events(record: Record) -> str:
    schema, counts = record.data, record.counts.events_by_cause
    names = [f"{name} ({counts[name]:,})" if counts else name for name in schema.cause_names]
    kind = "transitions" if schema.state_names else "events" if schema.recurrent else "causes"
    return f"{kind} {', '.join(names)}" * bool(names)


def _hazards(record: Record) -> str:
    """How they depart from one constant coefficient for each cause and term."""
    model = record.model
    parts = [f"recurrences in {model.timescale} time"] * record.data.recurrent
    parts += ["the clock starts again on entering a state"] * (
        model.timescale == "gap" and not parts
    )
    if model.frailty != "none":
        where = "every hazard" if model.frailty == "all" else "the recurrences"
        parts.append(f"a frailty in {where}, whose terms are for one standard deviation of it")
    for name in record.data.event_names if isinstance(model.hazard, dict) else ():
        parts.append(
            f"{name} has "
            f"{model.for_event(name).hazard or 'every covariate and the default association'}"
        )
    for name in model.association_by_event:
        parts.append(f"{name} has the association {model.for_event(name).association_text}")
    for name, events in model.tie.items():
        parts.append(f"{name} is tied across {', '.join(events) or 'all'}")
    if model.time_effects:
        names = ", ".join(model.time_effects)
        parts.append(f"effects that change with time, shown as averages over the events: {names}")
    return "; ".join(parts)


def _structure(record: Record) -> str:
    model = record.model
    parts = model.traits.description.format_map(dict(model))
    parts += "" if model.specific == "tied" else f" ({model.specific})"
    parts = "a mixed model for each outcome" if model.formulas and not model.has_splines else parts
    as_values = not model.has_splines and model.association == "full"
    association = "value" if as_values else model.association_text
    if model.hazard is None:
        parts += f", association {association}" * record.data.has_event
    elif isinstance(model.hazard, str):
        parts += f", hazard {model.hazard}"
    parts += "" if model.baseline == "breslow" else f", baseline {model.baseline}"
    smoothed = model.has_two_processes and record.fit.method == "joint"
    return parts + (f", smoothing {model.smoothing}".removesuffix(".0") if smoothed else "")


def _families(record: Record) -> str:
    schema, options, parts = record.data, record.model, []
    for name, family in zip(schema.outcomes, make_families(schema, options), strict=True):
        words = [family.name + f" ({family.link} link)" * (family.link != "identity")]
        codes = sorted(schema.value_labels.get(name, {}).values())
        codes = family.levels.tolist() if isinstance(family, Bernoulli) and codes else codes
        names = schema.levels.get(name) or [level_name(schema, name, code) for code in codes]
        if names and (name in schema.levels or family.link == "logit"):
            words.append(" < ".join(names))
        if count := record.counts.n_censored.get(name):
            words.append(f"{count:,} censored")
        words += ["serial noise"] * isinstance(family, SerialGaussian)
        if words != ["gaussian"]:
            parts.append(f"{schema.label(name)} {', '.join(words)}")
    return _first(parts, "; ")


def _first(parts: list[str], separator: str) -> str:
    more = [f"and {len(parts) - MOST_SHOWN} more"] * (len(parts) > MOST_SHOWN)
    return separator.join(parts[:MOST_SHOWN] + more)


def _undivided(names: list[str], record: Record) -> str:
    if not names:
        return ""
    bias = "are imprecise" if record.model.baseline != "breslow" else "lean towards 0"
    if record.fit.method == "two_step":
        bias = "can be many times too large, or have the wrong sign"
    return (
        f"the data cannot divide an effect between {' or '.join(names)} and the specific scores, "
        f"whose shapes are alike, so those coefficients {bias}, and their intervals can miss. The "
        "data say more about the effect of each outcome's total score, shared plus specific, which "
        "has a table of its own"
    )


def _effects(record: Record) -> str:
    """What the covariates' hazard coefficients hold fixed."""
    model, schema = record.model, record.data
    associations = [model.for_event(name).association for name in schema.event_names]
    if model.hazard is not None and not re.search(_OF_MARKERS, str(model.hazard)):
        associations = [
            x
            for x, name in zip(associations, schema.event_names, strict=True)
            if model.for_event(name).hazard is None
        ]
    if schema.terms == schema.group_terms or all(x == "none" for x in associations):
        return ""
    held = "the covariates' hazard coefficients are direct effects, with the markers held fixed"
    if model.formulas and not all(_reads_curves(record, x) for x in schema.event_names):
        held += ". Beside scores, they also take in the effect of moving the means"
    if model.mean_covariates and not all(_reads_curves(record, x) for x in schema.event_names):
        names = ", ".join(model.mean_covariates)
        held += f". Beside scores, those of {names} also take in the effect of moving the means"
    return held


def _reads_curves(record: Record, event: str) -> bool:
    model = record.model.for_event(event)
    if model.hazard is not None:
        return "scores" not in str(model.hazard)
    on_lines = not model.has_splines and model.association not in ("none", "shared")
    return on_lines or bool(model.curve_features(record.data.outcomes))


def is_direct(record: Record, term: str) -> bool:
    """Whether the term's covariate also acts on that hazard through the markers' means."""
    schema = record.data
    terms = [x for name in record.model.mean_covariates for x in schema.terms_of(name)]
    return any(
        term.removeprefix(f"{event}:") in terms and _reads_curves(record, event)
        for event in schema.event_names
    )


def _prior(counts: dict[str, float], record: Record) -> str:
    if not counts:
        return ""
    worth = _first(
        [f"{count:.2g} of {record.data.label(name)}" for name, count in counts.items()], ", "
    )
    return (
        "subjects have few measurements, so the curves are kept smooth, and a weak prior keeps "
        f"the noise variances from 0. It is worth this many measurements: {worth}. Any number for "
        "model.smoothing turns both off"
    )


def _coefficient_priors(values: dict[str, Any], record: Record) -> str:
    model = record.model
    parts = [
        f"{name} is normal with mean {x:g} and SD {y:g}" for name, (x, y) in model.priors.items()
    ]
    if (kept := values.get("kept_markers")) is not None:
        parts.append(
            f"shrinkage kept {', '.join(kept) or 'no marker'} in the hazard, and holds any other "
            "marker's coefficients near 0. The intervals take that choice as given, so they are "
            "no test of a marker, and one that was left out may still matter"
        )
    elif model.shrinkage:
        parts.append(
            "the markers' standardised coefficients are shrunk, with the precision "
            f"{model.shrinkage}, so they lean towards 0, and their intervals often miss a large "
            "effect"
        )
    return "; ".join(parts)


def _method(record: Record, iterations: int) -> str:
    if record.fit.method == "two_step":
        state = "" if record.converged else ", NOT CONVERGED"
        return (
            f"two-step{state}; the standard errors take the scores as known, so they are too "
            "small, and the outcomes' parameters have none"
        )
    state = "converged in" if record.converged else "NOT CONVERGED after"
    if (error := record.sampling_error) is not None:
        return (
            f"quasi-Newton with importance sampling, {state} {iterations} iterations; a sampling "
            f"error of {error:.2f} in the log likelihood"
        )
    if (error := record.integration_error) is not None:
        return (
            f"quasi-Newton with adaptive quadrature, {state} {iterations} iterations; no sampling "
            f"error, and an integration error of about {max(error, 1e-6):.1g} in the log likelihood"
        )
    recipe = "; score-based hazard errors, which are too small" * (
        record.fit.standard_errors == "score"
    )
    e_step = record.fit.e_step if record.data.has_event else "exact"
    rules = " and ".join(f"{x} fell below {y:g}" for x, y in record.stopping_rules().items())
    reason = f", when {rules}" * bool(rules)
    return f"EM with the {e_step} E-step, {state} {iterations} iterations{reason}{recipe}"
