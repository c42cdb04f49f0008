"""Comparing fits of one cohort: their criteria, and likelihood-ratio tests where valid."""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import pandas as pd

from torchfjm.data.gate.digests import same
from torchfjm.errors import InputError
from torchfjm.results.fit import Fit
from torchfjm.results.laws import chi_square_tail
from torchfjm.specify.naming import fill

MEASURES = ("log_likelihood", "df", "aic", "bic", "cox_aic", "cox_bic", "in_sample_concordance")
_SAME = ("kind", "shared_rank", "specific_rank", "specific", "n_basis", "domain", "smoothing")
_ALSO_SAME = ("baseline", "families", "serial", "timescale", "frailty", "time_effects")
MOST_DRIFT = 1.0
"""In effective degrees of freedom, beyond the coefficients that were added."""


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Tabulate fits of the same data, and test each against the largest that is nested in it.

    One fit is nested in another if it only lacks or ties some of its hazard coefficients, or lacks
    some of its shifts of the means. A rank, a family's shape or a frailty is 0 on the edge of its
    range, where the χ² law fails, so fits that differ in those get no test.

    Fits whose outcomes have other `transforms` are compared on the scale of the recorded values.
    The table then has a column `log_jacobian`, which its log likelihoods, AIC and BIC include.

    Args:
        fits: The fits by name, as in `{"full": full, "small": small}`.

    Returns:
        A frame with a row for each fit, by name. The columns `kind`, `shared_rank`,
        `specific_rank`, `association`, `baseline` and `method` describe it. Then come its
        `log_likelihood`, `df`, `aic`, `bic`, `in_sample_concordance` and `converged`, and for a
        two-step fit `cox_aic` and `cox_bic`. Where a likelihood-ratio test is valid,
        `tested_against` names the nested fit, beside `lr_statistic`, `lr_df` and `p_value`.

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
    rows = [row_of(fit) | _test(fit, fits) for fit in fits.values()]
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
    if len(set(map(_data, fits))) != 1:
        return (
            "Give fits of the same subjects, outcomes, events, strata and entry times. Otherwise "
            "their likelihoods cannot be compared."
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
    return frozenset([*discrete, *fit.record.counts.n_censored.items()])


def _test(fit: Fit, fits: Mapping[str, Fit]) -> dict[str, Any]:
    added = {name: df for name, other in fits.items() if (df := _added(other, fit))}
    if not added:
        return {
            "tested_against": None,
            "lr_statistic": math.nan,
            "lr_df": None,
            "p_value": math.nan,
        }
    name = min(added, key=added.__getitem__)
    statistic = max(0.0, 2 * (fit.log_likelihood - fits[name].log_likelihood))
    p_value = chi_square_tail(added[name], statistic)
    return {
        "tested_against": name,
        "lr_statistic": statistic,
        "lr_df": added[name],
        "p_value": p_value,
    }


def _added(small: Fit, large: Fit) -> int:
    """The number of parameters that `large` adds, or 0 if a test of them would not be valid."""
    pair, (ours, theirs) = (small, large), (x.record.model for x in (small, large))
    alike = all(getattr(ours, key) == getattr(theirs, key) for key in (*_SAME, *_ALSO_SAME))
    if not (alike and all(x.converged and x.record.fit.method == "joint" for x in pair)):
        return 0
    if any(
        not set(x) <= set(large.schema.knots.get(name, ()))
        for name, x in small.schema.knots.items()
    ):
        return 0
    if any(x.record.has_log_risk for x in pair) and len({x.record.data_digest for x in pair}) > 1:
        return 0
    if _transforms(small) != _transforms(large) or not _same_covariates(*pair):
        return 0
    few, many = map(_coefficients, pair)
    new_means = dict(theirs.mean_covariates.items() - ours.mean_covariates.items())
    if not (
        few.keys() <= many.keys() and ours.mean_covariates.items() <= theirs.mean_covariates.items()
    ):
        return 0
    # What the larger fit ties, the smaller must tie too, or lack altogether.
    untied = any(few.get(name) != few.get(leader) for name, leader in many.items())
    if untied or "smooth" in new_means.values():
        return 0
    shifts = sum(len(large.schema.terms_of(name)) for name in new_means) * len(
        large.schema.outcomes
    )
    df = len(set(many.values())) - len(set(few.values())) + shifts
    # Otherwise the smoothing has changed so much that the statistic would be partly of that.
    return df if abs(large.df - small.df - df) <= MOST_DRIFT + df / 4 else 0


def _same_covariates(*fits: Fit) -> bool:
    """Whether the terms that both have under one name have the same values."""
    ours, theirs = (x.record.digests.terms if x.record.digests else {} for x in fits)
    return all(same(ours[name], theirs[name]) for name in ours.keys() & theirs.keys())


def _coefficients(fit: Fit) -> dict[object, object]:
    """Each hazard term with its meaning, and the first term that it is tied to."""
    terms, schema = fit.model.terms, fit.schema
    labels = map(schema.label, fill(map(fit.model.term_name, terms.places), schema))
    names = [
        (
            _in_any_order(label),
            term < terms.n_covariates and schema.terms[term] in schema.time_varying_terms,
        )
        for label, (_, term) in zip(labels, terms.places, strict=True)
    ]
    sources, leaders = terms.reported(terms.source).tolist(), dict[int, object]()
    return {name: leaders.setdefault(at, name) for name, at in zip(names, sources, strict=True)}


def _in_any_order(label: str) -> tuple[str, frozenset[str]]:
    """An interaction is the same whichever factor comes first."""
    cause, _, term = label.rpartition(":")
    return cause, frozenset(term.split("*"))
