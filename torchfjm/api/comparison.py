"""Comparing fits of one cohort: their criteria, and likelihood-ratio tests where valid."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import combinations, permutations
from typing import Any

import pandas as pd

from torchfjm.data.gate.digests import same
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError
from torchfjm.formulas.fixed_effects import structure
from torchfjm.results.fit import Fit
from torchfjm.results.laws import chi_square_tail
from torchfjm.specify.formulas import canonical
from torchfjm.specify.naming import fill

MEASURES: tuple[str, ...] = (
    "log_likelihood",
    "df",
    "aic",
    "bic",
    "cox_aic",
    "cox_bic",
    "in_sample_concordance",
)
MEASURES += ("held_out_concordance",)
_SAME = (
    "kind",
    "shared_rank",
    "specific_rank",
    "specific",
    "n_basis",
    "domain",
    "smoothing",
    "baseline",
    "families",
    "trials",
    "link_knots",
    "classes",
    "serial",
    "timescale",
    "frailty",
    "time_effects",
)
MOST_DRIFT = 1.0
"""In effective degrees of freedom, beyond the coefficients that were added."""


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Tabulate fits of the same data, and test each against the largest that is nested in it.

    One fit is nested in another if it only lacks or ties some of its hazard coefficients, or lacks
    some of its fixed effects. A rank, a family's shape, a frailty or a random effect's variance is
    0 on the edge of its range, where the χ² law fails, so fits that differ in those get no test.
    If a full model has several reduced ones, the others are tested against it in their own rows.

    Fits whose outcomes have other `transforms` are compared on the scale of the recorded values.
    The table then has a column `log_jacobian`, which its log likelihoods, AIC and BIC include.

    Args:
        fits: The fits by name, as in `{"full": full, "small": small}`.

    Returns:
        A frame with a row for each fit, by name. The columns `kind`, `shared_rank`,
        `specific_rank`, `association`, `baseline` and `method` describe it. Then come its
        `log_likelihood`, `df`, `aic`, `bic`, `in_sample_concordance` and `converged`, and for a
        two-step fit `cox_aic` and `cox_bic`. Where a likelihood-ratio test is valid,
        `tested_against` names the other fit, beside `lr_statistic`, `lr_df` and `p_value`.
        Otherwise `no_test` says why there is none. With `validation`, there is also the
        `held_out_concordance`.

    Raises:
        InputError: If the likelihoods cannot be compared, as when the data differ, or only one of
            the baseline hazards is smooth.

    Examples:
        >>> shared = torchfjm.fit(cohort, association="shared")
        >>> table = torchfjm.compare({"full": fit, "shared": shared})
        >>> table[["tested_against", "lr_df", "p_value"]].head(1).round(3)
             tested_against  lr_df  p_value
        model
        full         shared      4    0.003
    """
    if not isinstance(fits, Mapping):
        raise InputError('Give the fits by name, as in compare({"full": full, "small": small}).')
    if problem := why_incomparable(list(fits.values())):
        raise InputError(problem)
    rows = [row_of(fit) | test for fit, test in zip(fits.values(), _tests(fits), strict=True)]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"))
    if len(set(map(_transforms, fits.values()))) > 1:
        table["log_jacobian"] = [
            x.record.digests.log_jacobian for x in fits.values() if x.record.digests
        ]
        table["log_likelihood"] += table.log_jacobian
        table[["aic", "bic"]] = table[["aic", "bic"]].sub(2 * table.log_jacobian, axis=0)
    for key in ("shared_rank", "specific_rank"):
        heeded = [key in fit.record.model.traits.rank_keys for fit in fits.values()]
        table[key] = table[key].astype("Int64").where(pd.Series(heeded, table.index))
    return table.astype({"lr_df": "Int64"})


def why_incomparable(fits: list[Fit]) -> str | None:
    """Why these fits' likelihoods are not of the same thing, if they are not."""
    if any(fit.record.recalibration for fit in fits):
        return "A recalibrated fit has no likelihood of its own. Compare the original fits."
    if len(set(map(_data, fits))) != 1:
        return (
            "Give fits of the same subjects, outcomes, events, strata and entry times. Otherwise "
            "their likelihoods cannot be compared."
            + " To hold out the same subjects, give all one fit.validation_seed."
            * any(x.record.fit.validation for x in fits)
        )
    if len(set(map(_transforms, fits))) > 1 and not all(
        x.record.digests and x.record.digests.log_jacobian is not None for x in fits
    ):
        return (
            "These fits have other transforms of the outcomes, and one has no Jacobian to allow "
            "for that: it was saved by an earlier release, or takes a root of 0. Fit it again, or "
            "give all the same data.transforms."
        )
    pairs = list(combinations(fits, 2))
    for part in (part for pair in pairs for part in _differences(*pair)):
        return (
            f"These fits have other {part}, so their likelihoods cannot be compared. Fit them to "
            "the same data."
        )
    if not all(_same_units(*pair) for pair in pairs):
        return (
            "These fits have other values, or other units of an outcome or of time, so their "
            "likelihoods cannot be compared. Fit them to the same data."
        )
    if len({fit.model.head.baseline.is_smooth for fit in fits}) > 1:
        return (
            "Breslow's baseline puts a probability on each event time, and a smooth one a density, "
            "so their likelihoods cannot be compared. Give all the fits model.baseline: breslow, "
            "or all a smooth one."
        )
    if (
        len({fit.record.model.timescale for fit in fits if not fit.model.head.baseline.is_smooth})
        > 1
    ):
        return (
            "Breslow's baseline has other risk sets in gap time than in calendar time, so these "
            "likelihoods cannot be compared. Give all the fits a smooth baseline."
        )
    if len(set(map(_probabilities, fits))) > 1:
        return (
            "A discrete or censored measurement has a probability, and any other a density, so "
            "these likelihoods cannot be compared. Give the fits the same data.bounds, and the "
            "same discrete outcomes in model.families."
        )
    return None


def row_of(fit: Fit) -> dict[str, Any]:
    values, model = fit.to_dict(), fit.record.model
    structure = model.model_dump(include={"kind", "association", "shared_rank", "specific_rank"})
    structure["association"] = model.association_text
    measures = {key: values[key] for key in MEASURES if key in values}
    return {
        **structure,
        "baseline": model.baseline,
        "method": fit.record.fit.method,
        **measures,
        "converged": fit.converged,
    }


def _data(fit: Fit) -> tuple[object, ...]:
    counts, schema = fit.record.counts, fit.schema
    sizes: tuple[object, ...] = (
        counts.n_subjects,
        counts.n_observations,
        counts.n_events,
        counts.n_intervals,
    )
    sizes += (f"{counts.time_in_intervals:.6g}",)
    return *sizes, frozenset(schema.outcomes), schema.n_causes, schema.strata, schema.entry


def _transforms(fit: Fit) -> frozenset[object]:
    return frozenset(fit.schema.outcome_labels)


def _differences(first: Fit, second: Fit) -> Iterator[str]:
    """The parts of their data that differ, in words."""
    ours, theirs = first.record.digests, second.record.digests
    if first.schema.n_strata != second.schema.n_strata or (
        ours
        and theirs
        and same(ours.follow_up, theirs.follow_up)
        and not same(ours.strata, theirs.strata)
    ):
        yield "strata"
    if bool(first.schema.weights) != bool(second.schema.weights) or (
        ours and theirs and not same(ours.weights, theirs.weights)
    ):
        yield "weights"
    if ours and theirs:
        if not same(ours.follow_up, theirs.follow_up):
            yield "follow-up times or events"
        for name, digest in ours.outcomes.items():
            if not same(digest, theirs.outcomes[name]):
                yield f"values of {name!r}, or other times of them"
    elif all(x.record.counts.spreads and x.record.visit_quantiles for x in (first, second)):
        # An earlier release kept only these, whose ratio is free of the unit.
        ratios = (
            x.record.counts.spreads[-1] / pd.Series(x.record.visit_quantiles).std()
            for x in (first, second)
        )
        if not math.isclose(*ratios, rel_tol=1e-5):
            yield "times of follow-up or of visits"


def _same_units(*fits: Fit) -> bool:
    """A density changes with the unit. Breslow's probabilities and discrete outcomes' do not."""
    found = []
    for fit in fits:
        if not (spreads := fit.record.counts.spreads):  # the first release did not keep them
            return True
        continuous = [x.is_continuous for x in fit.model.mfmm.family.each]
        by_name = dict(zip(fit.schema.outcomes, spreads, strict=False))
        if all(x.record.digests for x in fits) and fit.record.digests:
            by_name = fit.record.digests.spreads
        found.append(
            {x: by_name[x] for x, y in zip(fit.schema.outcomes, continuous, strict=True) if y}
        )
        found[-1] |= {"": spreads[-1]} if fit.model.head.baseline.is_smooth else {}
    ours, theirs = found
    return all(math.isclose(ours[x], theirs[x], rel_tol=1e-5) for x in ours.keys() & theirs.keys())


def _probabilities(fit: Fit) -> frozenset[object]:
    """Which measurements enter the likelihood with a probability."""
    discrete = [fit.schema.outcomes[at] for at in fit.model.mfmm.family.discrete]
    families = zip(fit.schema.outcomes, fit.model.mfmm.family.each, strict=True)
    discrete += [f"zeros of {name}" for name, family in families if family._has_mass_at_zero]
    return frozenset([*discrete, *fit.record.counts.n_censored.items()])


def _tests(fits: Mapping[str, Fit]) -> Iterator[dict[str, Any]]:
    """A row has one test, so a full model's second reduced one is tested in the latter's row."""
    found = {(x, y): _added(fits[x], fits[y]) for x, y in permutations(fits, 2)}
    nested = {pair: df for pair, df in found.items() if isinstance(df, int)}
    shown = {
        name: min(pairs, key=nested.__getitem__)
        for name in fits
        if (pairs := [pair for pair in nested if pair[1] == name])
    }
    for small, large in nested:
        is_full = not any(pair[0] == large for pair in nested)
        is_next = not any((small, x) in nested and (x, large) in nested for x in fits)
        if is_full and is_next and shown[large][0] != small:
            shown[small] = small, large
    for name in fits:
        if pair := shown.get(name):
            statistic = max(0.0, 2 * (fits[pair[1]].log_likelihood - fits[pair[0]].log_likelihood))
            p_value, other = chi_square_tail(nested[pair], statistic), pair[pair[0] == name]
            row: tuple[Any, ...] = (other, statistic, nested[pair], p_value, "")
        else:
            reasons = [f"against {x}, {reason}" for (x, y), reason in found.items() if y == name]
            reasons = [f"see the row of {y}" for x, y in shown.values() if x == name] or reasons
            row = (None, math.nan, None, math.nan, "; ".join(reasons))
        yield dict(
            zip(("tested_against", "lr_statistic", "lr_df", "p_value", "no_test"), row, strict=True)
        )


def _added(small: Fit, large: Fit) -> int | str:
    """The number of parameters that `large` adds, or else why a test of them would not be valid."""
    if reason := next(_obstacles(small, large), None):
        return reason
    few, many = (_coefficients(x) | _fixed_effects(x) for x in (small, large))
    if lacking := few.keys() - many.keys():
        return f"this one lacks its term {min(name for name, _ in lacking)}"
    # What the larger fit ties, the smaller must tie too, or lack altogether.
    if any(few.get(name) != few.get(leader) for name, leader in many.items()):
        return "this one ties coefficients that it does not"
    if not (df := len(set(many.values())) - len(set(few.values()))):
        return "this one adds no term"
    if abs(large.df - small.df - df) > MOST_DRIFT + df / 4:
        return "the smoothing differs so much that the statistic would be partly of that"
    return df


def _obstacles(small: Fit, large: Fit) -> Iterator[str]:
    """What rules out a likelihood-ratio test, whatever the terms."""
    pair, (ours, theirs) = (small, large), (x.record.model for x in (small, large))
    if not all(x.converged and x.record.fit.method == "joint" for x in pair):
        yield "one of the two is not a joint fit that converged"
    if small.schema.weights:
        yield "the likelihood is weighted, so use the Wald tests"
    if any(x.shrinkage or x.priors for x in (ours, theirs)):
        yield "a prior holds the estimates away from the likelihood's maximum"
    for key in (key for key in _SAME if getattr(ours, key) != getattr(theirs, key)):
        yield f"model.{key} differs, and the χ² law does not hold for that"
    if _random_terms(small) != _random_terms(large):
        yield "the random terms or offsets differ, and the χ² law fails for a variance of 0"
    smooth = [
        {name for name, x in y.mean_covariates.items() if x == "smooth"} for y in (ours, theirs)
    ]
    if ours.has_splines and smooth[0] != smooth[1]:
        yield "a smooth effect on the means has no whole number of parameters"
    if any(
        not set(x) <= set(large.schema.knots.get(name, ()))
        for name, x in small.schema.knots.items()
    ):
        yield "a spline has other knots"
    has_other_risk = (
        any(x.record.has_log_risk for x in pair) and len({x.record.data_digest for x in pair}) > 1
    )
    if has_other_risk or _transforms(small) != _transforms(large) or not _same_covariates(*pair):
        yield "a covariate, a transform or the log_risk differs"


def _random_terms(fit: Fit) -> list[object]:
    mixed, terms, schema = fit.model.mfmm, fit.model.terms, fit.schema
    by_marker: dict[str, Any] = {
        name: [set(map(canonical, fill(x, schema))) for x in parts]
        for name, parts in zip(schema.outcomes, structure(mixed), strict=True)
    }
    is_offset = (terms.source == -2).nonzero().tolist()
    offsets = {
        (cause, terms.names[at - terms.n_known + terms.n_covariates]) for cause, at in is_offset
    }
    noise = mixed.variability.terms if mixed.variability else []
    by_marker |= {
        f"noise({schema.outcomes[x.outcome]})": [{x.is_correlated}] for x in noise if x.is_random
    }
    return [by_marker, offsets, mixed.centres and set(fill(mixed.centres.names, schema))]


def _fixed_effects(fit: Fit) -> dict[Any, object]:
    names = [(f"{outcome}~{canonical(term)}", False) for outcome, term in fit.fixed_effects.index]
    for group, name in fit.parameters.index:
        if group in ("noise_effects", "class_log_odds") and not name.endswith(":Intercept"):
            names.append((f"{group}~{name}", False))
    return {name: name for name in names}


def _same_covariates(*fits: Fit) -> bool:
    """Whether the terms that both have under one name have the same values."""
    ours, theirs = (x.record.digests.terms if x.record.digests else {} for x in fits)
    return all(same(ours[name], theirs[name]) for name in ours.keys() & theirs.keys())


def _coefficients(fit: Fit) -> dict[Any, object]:
    """Each hazard term with its meaning, and the first term that it is tied to."""
    terms, schema = fit.model.terms, fit.schema
    causes = fill(fit.model.cause_prefixes, schema)
    # With Breslow's baseline, plain lines name a value by its outcome alone.
    patterns = [f"{x}_value" if x in fit.model.mfmm.outcome_names else x for x in terms.names]
    patterns = [
        re.sub(r"\b(value|slope|average)\(\s*(\{[^{}]+\})\s*\)", r"\2_\1", x) for x in patterns
    ]
    own = fill(patterns, schema)
    labels = [causes[cause] + _in_any_order(own[term], schema) for cause, term in terms.places]
    names = [
        (
            label,
            term < terms.n_covariates and schema.terms[term] in schema.time_varying_terms,
        )
        for label, (_, term) in zip(labels, terms.places, strict=True)
    ]
    sources, leaders = terms.reported(terms.source).tolist(), dict[int, object]()
    return {name: leaders.setdefault(at, name) for name, at in zip(names, sources, strict=True)}


def _in_any_order(term: str, schema: Schema) -> str:
    """An interaction is the same whichever factor comes first, and whichever key made it."""
    is_product = term in schema.terms and schema.interactions
    return canonical(":".join(map(schema.label, term.split("*" if is_product else ":"))))
