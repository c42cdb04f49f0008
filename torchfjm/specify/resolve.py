"""Fitting the options to a cohort: what is automatic, what must adapt, and what is refused."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch

from torchfjm.data.cohort import Cohort
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.objective import needs_sampling
from torchfjm.options import MOST_BASIS_FUNCTIONS, FitOptions, ModelOptions
from torchfjm.parts import FEATURES
from torchfjm.specify.bursts import find_burst
from torchfjm.specify.events import event_refusals
from torchfjm.specify.families import family_settings
from torchfjm.specify.formulas import Formulas, unread
from torchfjm.specify.refusals import beyond_the_paper, refusals, with_any_baseline

MOST_COEFFICIENTS = 16_000
"""The most coefficients of the curves. Their information matrix takes a few GB at this size."""
MOST_GENERAL_COEFFICIENTS = 4000
"""The objective's lower limit when all scores are shared, so that it pairs every two of them."""
MOST_SAMPLED_SCORES = 24
FEW_EVENTS, FEW_EVENTS_FOR_LINES = 500, 200


def resolve(
    cohort: Cohort, model: ModelOptions, fit: FitOptions
) -> tuple[ModelOptions, FitOptions, list[str]]:
    """The options with a definite baseline, domain, basis and ranks, and a note for each change."""
    if model.traits.method == "two_step":
        fit = fit.model_copy(update={"method": "two_step"})
    for problem in event_refusals(cohort.schema, model, fit):
        raise InputError(problem)
    if cohort.has_log_risk and (
        not cohort.schema.has_event or "two_step" in (fit.method, fit.start)
    ):
        raise InputError("log_risk needs an event, and the joint method with no two-step start.")
    if cohort.risk_changes is not None and model.baseline == "breslow":
        raise InputError("A log_risk that changes needs a smooth baseline. Set baseline: spline.")
    model = model.model_copy(update={"baseline": _baseline(cohort, model)})
    if not cohort.schema.has_event:
        model = model.model_copy(update={"association": "none"})
    for problem in refusals(cohort, model, fit):
        raise InputError(problem)
    model = model.model_copy(update={"domain": _domain(cohort, model)})
    lines = {"n_basis": 2, "smoothing": 0.0, "specific_rank": 0}
    changes, notes = _size_splines(cohort, model) if model.has_splines else (lines, [])
    model = model.model_copy(update=changes)
    _check_size(cohort, model)
    return model, fit, notes + list(_unused_columns(cohort.schema, model))


def check_sampled_scores(model: JointModel, options: ModelOptions) -> None:
    """The limit for a model with formulas, whose scores are known once those are compiled."""
    if needs_sampling(model) and (count := len(model.mfmm.score_names)) > MOST_SAMPLED_SCORES:
        raise InputError(
            "With these families or nonlinear terms the random effects are sampled, which is "
            f"accurate for up to {MOST_SAMPLED_SCORES} of them, not {count}. Use fewer"
            f"{', by lowering model.specific_rank' * options.has_splines}."
        )


def _unused_columns(schema: Schema, model: ModelOptions) -> Iterator[str]:
    names = schema.visit_covariates + schema.covariates * bool(
        model.has_formulas and not schema.has_event
    )
    if names and model.has_formulas:
        with torch.device("cpu"):
            names = unread(schema, Formulas(schema, model), names)
    for name in names:
        yield (
            f"No formula reads {name!r}, so it has no effect. Add it to model.formulas, or take "
            "it out of data."
        )


def _size_splines(cohort: Cohort, model: ModelOptions) -> tuple[dict[str, Any], list[str]]:
    """The basis size and the ranks that the cohort allows, and a note for each that it lowers."""
    assert model.domain is not None
    notes, domain = [], model.domain
    n_outcomes = len(cohort.schema.outcomes)
    ranks = {"shared_rank": model.shared_rank, "specific_rank": model.specific_rank}
    if model.kind == "mfpca" or (model.kind == "mfmm" and n_outcomes == 1):
        ranks["specific_rank"] = 0
        if model.kind == "mfmm" and model.specific_rank:
            notes.append(
                "With one outcome the shared and specific parts cannot be told apart, so one "
                f"process of rank {model.shared_rank} stands for both. Set model.specific_rank: 0 "
                "to accept this."
            )
    wanted, n_basis = _basis_size(cohort, model, domain)
    if n_basis < wanted:
        notes.append(
            f"The {len(np.unique(cohort.time))} distinct values of {cohort.schema.time!r} are too "
            f"few, or leave gaps too wide, for {wanted} basis functions, so {n_basis} are used. "
            f"Set model.n_basis: {n_basis} to accept this."
        )
    room = n_outcomes if model.kind == "mfpca" else 1
    for key, rank in ranks.items():
        if rank > wanted * room:
            raise InputError(
                f"model.{key} is {rank}, above the basis size {wanted * room}. "
                "Lower the rank or raise model.n_basis."
            )
        if rank > n_basis * room:
            ranks[key] = n_basis * room
            notes.append(f"model.{key} is lowered from {rank} to {ranks[key]}, the basis size.")
    return {**ranks, "n_basis": n_basis}, notes


def _baseline(cohort: Cohort, model: ModelOptions) -> str:
    """The baseline to use, with `auto` decided.

    Where the risk changes in time, Breslow's costs subjects times event times, so `auto` avoids it.
    `kind: linear` with its default association is joineRML's model, and keeps its baseline while
    that is cheap.
    """
    if model.baseline != "auto" and cohort.schema.has_event:
        return model.baseline
    needs_smooth = set(beyond_the_paper(cohort, model))
    is_cheap = cohort.schema.n_causes == 1 and cohort.n_events <= FEW_EVENTS_FOR_LINES
    if is_cheap or model.association == "shared" or model.hazard is not None:
        needs_smooth -= {"model.kind: linear"}
    reads_curves = any(f"{x}(" in str(model.hazard).replace(" ", "") for x in (*FEATURES, "mean"))
    if cohort.n_events <= FEW_EVENTS and not reads_curves:
        needs_smooth -= set(with_any_baseline(cohort, model))
    if not cohort.schema.has_event:
        return "breslow"  # which has no jump, and so no parameter
    return smooth_baseline(cohort, model) if needs_smooth or cohort.risk_changes else "breslow"


def smooth_baseline(cohort: Cohort, model: ModelOptions) -> str:
    """The baseline with a density that suits these events."""
    return "piecewise" if find_burst(cohort, model) else "spline"


def _check_size(cohort: Cohort, model: ModelOptions) -> None:
    """Refuse a model with too many scores to sample, or too many coefficients to hold in memory."""
    schema, n_outcomes = cohort.schema, len(cohort.schema.outcomes)
    n_fixed = 1 + sum(len(schema.terms_of(name)) for name in model.mean_covariates)
    rank = model.shared_rank + model.specific_rank if model.has_splines else 2 * n_outcomes
    size = n_outcomes * (int(model.n_basis) + schema.n_causes) * (n_fixed + rank)
    n_scores = model.shared_rank + n_outcomes * model.specific_rank if model.has_splines else rank
    sampled = [x for x in family_settings(schema, model) if x != "model.serial"]
    for each in map(model.for_event, schema.event_names):
        features = chain(*each.curve_features(schema.outcomes).values())
        sampled += [f"model.association: {x}" for x in features if not FEATURES[x]._is_linear()]
    if sampled and not model.formulas and n_scores > MOST_SAMPLED_SCORES:
        raise InputError(
            f"With {sampled[0]} the scores are sampled, which is accurate for up to "
            f"{MOST_SAMPLED_SCORES} of them, not {n_scores}. Use fewer outcomes"
            f"{', or lower model.specific_rank' if model.has_splines else ''}."
        )
    general = beyond_the_paper(cohort, model)
    is_dense = general and not (model.has_splines and model.specific_rank)
    most = MOST_GENERAL_COEFFICIENTS if is_dense else MOST_COEFFICIENTS
    if size > most:
        remedy = "Lower model.n_basis or the ranks, or use" if model.has_splines else "Use"
        raise InputError(
            f"{n_outcomes} outcomes with these ranks and {model.n_basis} basis functions make "
            f"{size:,} curve coefficients; the limit is {most:,}"
            f"{f' with {general[0]}' if is_dense else ''}. {remedy} fewer outcomes."
        )


def _domain(cohort: Cohort, options: ModelOptions) -> tuple[float, float]:
    first, last = float(cohort.time.min()), float(cohort.time.max())
    if first == last:
        raise InputError(
            f"Every visit is at {cohort.schema.time} = {first:g}, so there is no trajectory to "
            "model. Check that data.time names the time of the visit."
        )
    start, end = options.domain or (first, last)
    slack = 1e-6 * (end - start)  # a domain is often typed with fewer digits than the data have
    if first < start - slack or last > end + slack:
        raise InputError(
            f"model.domain is [{start:g}, {end:g}], but the visits run from {first:g} to {last:g}. "
            "Widen it, or leave it out."
        )
    return start, end


def _basis_size(
    cohort: Cohort, options: ModelOptions, domain: tuple[float, float]
) -> tuple[int, int]:
    """The size that was wanted, and the one that the visit times allow."""
    times = np.unique(cohort.time)
    if options.n_basis == "auto":
        wanted = min(round(cohort.n_visits**0.2) + 4, MOST_BASIS_FUNCTIONS)
    else:
        wanted = options.n_basis
    # A penalty bridges gaps. Without one, the visits alone must determine every function.
    most = wanted if options.smoothing and options.n_basis != "auto" else min(wanted, len(times))
    size = (
        most
        if options.smoothing
        else next(n for n in range(most, 0, -1) if _carries(times, n, domain))
    )
    # A schedule of a few visits is a design, not a problem, so long as it allows the usual curves.
    return (size, size) if options.n_basis == "auto" and size >= 9 else (wanted, size)


def _carries(times: np.ndarray, n_basis: int, domain: tuple[float, float]) -> bool:
    """Whether values at these distinct times determine a spline of this size."""
    times = times[np.linspace(0, len(times) - 1, min(len(times), 20_000)).round().astype(int)]
    with torch.device("cpu"):
        singular = torch.linalg.svdvals(SplineBasis(n_basis, domain)(torch.from_numpy(times)))
    return bool(singular[-1] > 1e-4 * singular[0])
