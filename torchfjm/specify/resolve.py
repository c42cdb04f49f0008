"""Fitting the options to a cohort: what is automatic, what must adapt, and what is refused."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError, suggest
from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.options import MOST_BASIS_FUNCTIONS, FitOptions, ModelOptions

MOST_COEFFICIENTS = 12_000
"""The information is quadratic in them, and takes a few GB at this size."""
MOST_LINEAR_OUTCOMES = 12
MOST_LINEAR_EVENT_TIMES = 5000


def resolve(
    cohort: Cohort, model: ModelOptions, fit: FitOptions
) -> tuple[ModelOptions, FitOptions, list[str]]:
    """The options with a definite domain, basis and ranks, and a note for each adaptation."""
    if model.kind in ("mfpca", "pfl"):
        fit = fit.model_copy(update={"method": "two_step"})
    for problem in _refusals(cohort, model, fit):
        raise InputError(problem)
    notes: list[str] = []
    domain = _domain(cohort, model)
    if model.kind == "linear":
        fixed = {"n_basis": 2, "smoothing": 0.0, "specific_rank": 0, "domain": domain}
        return model.model_copy(update=fixed), fit, notes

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
    n_fixed = 1 + sum(len(cohort.schema.terms_of(name)) for name in model.mean_covariates)
    size = n_outcomes * (n_basis + cohort.schema.n_causes) * (n_fixed + sum(ranks.values()))
    if size > MOST_COEFFICIENTS:
        raise InputError(
            f"{n_outcomes} outcomes with these ranks and {n_basis} basis functions make {size:,} "
            f"curve coefficients; the limit is {MOST_COEFFICIENTS:,}. Lower model.n_basis or the "
            "ranks, or use fewer outcomes."
        )
    changes: dict[str, Any] = {**ranks, "n_basis": n_basis, "domain": domain}
    return model.model_copy(update=changes), fit, notes


def _refusals(cohort: Cohort, model: ModelOptions, fit: FitOptions) -> Iterator[str]:
    """Combinations that cannot work."""
    schema, n_outcomes = cohort.schema, len(cohort.schema.outcomes)
    used = {
        "model.mean_covariates": model.mean_covariates,
        f"model.specific: {model.specific}": model.specific != "tied",
        f"model.association: {model.association}": model.association in ("shared", "specific"),
        "data.causes": schema.n_causes > 1,
        "data.entry": cohort.entry is not None,
        "data.strata": schema.n_strata > 1,
        "fit.e_step: monte_carlo": fit.e_step == "monte_carlo",
        "fit.standard_errors: score": fit.standard_errors == "score",
        "fit.method: two_step": fit.method == "two_step",
        "fit.start: two_step": fit.start == "two_step",
        "fit.validation": fit.validation and fit.method == "two_step",
    }
    richer = ["model.mean_covariates", f"model.specific: {model.specific}"]
    barred: dict[str, list[str]] = {}
    if model.kind != "mfmm":
        reduced = f"model.association: {model.association}"
        barred[f"model.kind: {model.kind}"] = (
            list(used) if model.kind == "linear" else [*richer, reduced]
        )
    if fit.method == "two_step":
        barred["fit.method: two_step"] = [*richer, "fit.standard_errors: score", "fit.validation"]
    if fit.start == "two_step":
        barred["fit.start: two_step"] = richer
    for setting, others in barred.items():
        for other in filter(used.get, others):
            yield f"{setting} does not work with {other}. Leave one of them out."

    for name in model.mean_covariates:
        if name not in schema.covariates:
            yield (
                f"model.mean_covariates names {name!r}, which is not in data.covariates. Add it "
                f"there. {suggest(name, schema.covariates) if schema.covariates else ''}".strip()
            )
    if model.specific != "tied" and (n_outcomes < 3 or not model.specific_rank):
        yield (
            f"model.specific: {model.specific} is identified only with three or more outcomes and "
            "a specific rank above 0. Use model.specific: tied."
        )
    if model.association == "specific" and n_outcomes == 1:
        yield (
            "model.association is 'specific', but one outcome has no specific part that can be "
            "told from the shared one. Use association: full, or add an outcome."
        )
    if model.kind == "pfl" and not model.specific_rank:
        yield "model.kind: pfl takes its rank from model.specific_rank, which is 0. Raise it."
    if model.explained_variance and fit.method != "two_step":
        yield "model.explained_variance needs fit.method: two_step. For EM, use torchfjm select."
    if model.kind == "linear":
        n_times = len(np.unique(cohort.duration[cohort.event]))
        if n_outcomes > MOST_LINEAR_OUTCOMES or n_times > MOST_LINEAR_EVENT_TIMES:
            yield (
                f"model.kind: linear takes up to {MOST_LINEAR_OUTCOMES} outcomes and "
                f"{MOST_LINEAR_EVENT_TIMES:,} distinct event times, not {n_outcomes} and "
                f"{n_times:,}. Round the durations, or use model.kind: mfmm."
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
