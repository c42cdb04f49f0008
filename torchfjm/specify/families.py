"""Each outcome's family, from the options, and the data that a family cannot have."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torchfjm.data.cells.labels import TRUE, listing
from torchfjm.data.cohort import Cohort
from torchfjm.data.options import MAX_LEVELS
from torchfjm.data.panel import Panel
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import transformed_bounds
from torchfjm.errors import InputError, suggest
from torchfjm.nn.families.counts import Binomial
from torchfjm.nn.families.curvilinear import N_KNOTS, Curvilinear
from torchfjm.nn.families.discrete import Bernoulli
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.serial import SerialGaussian
from torchfjm.options import ModelOptions
from torchfjm.parts import FAMILIES


def make_families(schema: Schema, options: ModelOptions) -> list[Family]:
    serial, families = serial_outcomes(schema, options), list[Family]()
    for name in schema.outcomes:
        kind = FAMILIES[options.families.get(name, "gaussian")]
        codes = _labelled_codes(schema, name)
        if name in serial:
            families.append(SerialGaussian(name in schema.dense))
        elif kind is Binomial:
            families.append(Binomial(options.trials[name]))
        elif kind is Curvilinear:
            knots = options.link_knots.get(name, N_KNOTS)
            families.append(Curvilinear(knots))
        elif name in schema.censored:
            families.append(kind(transformed_bounds(name, schema)))
        else:
            families.append(kind(tuple(codes)) if kind is Bernoulli and len(codes) == 2 else kind())
        if name in options.noise:  # whose σ is not one number, so that there are no sums
            families[-1].in_sums, families[-1].in_rows = False, True
    return families


def serial_outcomes(schema: Schema, options: ModelOptions) -> list[str]:
    if isinstance(options.serial, list):
        return options.serial
    return [name for name in schema.outcomes if options.serial and _is_plain(name, schema, options)]


def family_settings(schema: Schema, options: ModelOptions) -> list[str]:
    """The settings that take the outcomes beyond the paper's model, as the user writes them."""
    settings = {
        "model.families": set(options.families.values()) - {"gaussian"},
        "data.bounds" if schema.bounds else "censored cells such as <0.5": schema.censored,
        "model.serial": options.serial,
        "model.noise": options.noise,
    }
    return [name for name, used in settings.items() if used]


def family_refusals(cohort: Cohort, options: ModelOptions) -> Iterator[str]:
    schema, serial = cohort.schema, serial_outcomes(cohort.schema, options)
    for key, names in (
        ("families", options.families),
        ("serial", serial),
        ("trials", options.trials),
        ("noise", options.noise),
        ("link_knots", options.link_knots),
    ):
        for name in names:
            if name not in schema.outcomes:
                advice = suggest(name, schema.outcomes)
                yield f"model.{key} names {name!r}, which is not in data.outcomes. {advice}"
    if options.serial and not (serial and all(_is_plain(x, schema, options) for x in serial)):
        yield (
            "model.serial is for Gaussian outcomes that are never censored. List only such "
            "outcomes there, or leave it out."
        )
    for at, name in enumerate(schema.outcomes):
        with torch.device("cpu"):
            family = FAMILIES[options.families.get(name, "gaussian")]()
        if isinstance(family, Binomial) != (name in options.trials):
            yield (
                f"A binomial outcome, and no other, has a number of trials. Give {name!r} both "
                f"model.families: binomial and model.trials, as in {{{name}: 30}}, or neither."
            )
        if name in schema.levels and name not in options.families:
            usual = "bernoulli" if len(schema.levels[name]) == 2 else "ordinal"
            yield f"The outcome {name!r} has levels. Set model.families: {{{name}: {usual}}}."
        if name in cohort.n_censored and not _has_exact_values(cohort, at):
            yield (
                f"Nearly every value of {name!r} is censored, so its scale is unknown. Check "
                "data.bounds, or model it as bernoulli or ordinal."
            )
        if name in options.noise and (
            not family._has_scale() or name in (*serial, *schema.censored)
        ):
            yield (
                "model.noise is for gaussian and student outcomes with no bounds or serial "
                f"noise, which {name!r} is not. Take it out."
            )
        if isinstance(family, Curvilinear):
            yield from _link_refusals(cohort, at, options.link_knots.get(name, N_KNOTS))
        elif name in options.link_knots:
            yield (
                f"model.link_knots names {name!r}. Set model.families: {{{name}: curvilinear}} too."
            )
        if family._has_scale():
            continue
        if name in schema.levels and family.link == "log":
            yield f"{name!r} is a count, so it cannot have levels. Take it out of data.levels."
        if name in schema.transforms and not family.is_continuous:
            yield (
                f"{name!r} is {family.name}, which has a {family.link} link of its own. Take it "
                "out of data.transforms."
            )
        if name in schema.censored:
            yield (
                f"{name!r} is {family.name}, and only gaussian and student outcomes can have "
                "bounds or cells such as <5. Model it as ordinal, with those cells as end levels."
            )
        values = cohort.values[:, at]
        if family.name == "ordinal" and len(np.unique(values[~np.isnan(values)])) > MAX_LEVELS:
            yield (
                f"The ordinal outcome {name!r} has over {MAX_LEVELS} levels. Merge them, or take "
                "it out of model.families."
            )


def _link_refusals(cohort: Cohort, outcome: int, knots: int | list[float]) -> Iterator[str]:
    name, column = cohort.schema.outcomes[outcome], cohort.values[:, outcome]
    values, least = (
        np.unique(column[~np.isnan(column)]),
        2 + (knots if isinstance(knots, int) else len(knots)),
    )
    if len(values) < least:
        yield (
            f"{name!r} takes only {len(values)} values, and a curvilinear link with {least - 2} "
            f"knots needs {least}. Set model.families: {{{name}: ordinal}}, or give fewer "
            "model.link_knots."
        )
    if isinstance(knots, list) and (outside := (column < knots[0]) | (column > knots[-1])).any():
        yield (
            f"Subject {listing(cohort.ids[np.unique(cohort.subject[outside])][:6], 5)} has a "
            f"value of {name!r} outside its knots, {knots[0]:g} to {knots[-1]:g}. Correct it, or "
            "widen model.link_knots, which are on the scale after any transform."
        )


def check_values(panel: Panel, families: Sequence[Family]) -> None:
    """Raise an `InputError` that names the first cell which its outcome's family cannot have."""
    schema = panel.schema
    for at, (name, family) in enumerate(zip(schema.outcomes, families, strict=True)):
        values, wrong = panel.values[:, at], np.zeros(panel.n_visits, bool)
        if panel.censored is not None and not getattr(family, "is_censored", False):
            wrong = panel.censored[:, at] != 0
        problem = "it is censored, and no training value was. Fit again with its data.bounds."
        if family.in_rows and not wrong.any():
            device = next(family.buffers(), torch.empty(0, device="cpu")).device
            allowed = family.allows(torch.tensor(np.nan_to_num(values), device=device))
            wrong = ~allowed.cpu().numpy() & ~np.isnan(values)
            problem = (
                f"each {family.name} value must be {family.needs}. Correct the cell, list it in "
                "data.missing_values, or choose another of model.families."
            )
        if wrong.any():
            row = wrong.argmax()
            raise InputError(
                f"Subject {panel.ids[panel.subject[row]]} has {name} "
                f"{level_name(schema, name, values[row])} at {schema.time_label} "
                f"{panel.time[row]:.6g}, but {problem}"
            )


def level_name(schema: Schema, outcome: str, value: float) -> str:
    """A value of an outcome, as the user's file has it."""
    names = {x: name for name, x in schema.value_labels.get(outcome, {}).items()}
    names = dict(enumerate(schema.levels[outcome])) if outcome in schema.levels else names
    return names.get(value, f"{value:g}")


def _labelled_codes(schema: Schema, name: str) -> list[float]:
    """An outcome's labelled codes in order, except that yes always comes after no."""
    labels = {} if name in schema.levels else schema.value_labels.get(name, {})
    is_yes = {code: text.lower() in TRUE for text, code in labels.items()}
    return sorted(is_yes, key=lambda code: (is_yes[code], code))


def _is_plain(name: str, schema: Schema, options: ModelOptions) -> bool:
    return options.families.get(name, "gaussian") == "gaussian" and name not in (
        *schema.censored,
        *options.noise,
    )


def _has_exact_values(cohort: Cohort, outcome: int) -> bool:
    assert cohort.censored is not None
    exact = cohort.values[cohort.censored[:, outcome] == 0, outcome]
    return len(np.unique(exact[~np.isnan(exact)])) > 1
