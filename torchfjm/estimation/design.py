"""From a cohort and the options to an unfitted model."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import torch

from torchfjm.data.cohort import Cohort
from torchfjm.data.schema import Schema
from torchfjm.errors import FitWarning, InputError
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.joint import JointModel
from torchfjm.nn.mfmm import MFMM
from torchfjm.nn.naming import score_names
from torchfjm.options import MOST_BASIS_FUNCTIONS, ModelOptions

MOST_COEFFICIENTS = 12_000
"""The information is quadratic in them, and takes a few GB at this size."""


def build_model(cohort: Cohort, **options: Any) -> JointModel:
    """An unfitted model for `cohort`, on the CPU. `options` are the keys of a config's `model`."""
    resolved, notes = resolve(cohort, ModelOptions.parse(options, "model"))
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return assemble(cohort.schema, resolved, cohort)


def assemble(schema: Schema, options: ModelOptions, cohort: Cohort | None = None) -> JointModel:
    """The model for resolved `options`. Without a cohort, it awaits a `state_dict`."""
    assert options.n_basis != "auto"
    assert options.domain is not None
    times, outcomes, covariates = np.zeros(0), {}, {}
    if cohort is not None:
        times = cohort.duration[cohort.event]
        outcomes, covariates = _standardisation(cohort.values), _standardisation(cohort.covariates)
    with torch.device("cpu"):
        basis = SplineBasis(options.n_basis, options.domain)
        ranks = (options.shared_rank, options.specific_rank)
        mfmm = MFMM(basis, len(schema.outcomes), *ranks, **outcomes)
        return JointModel(
            mfmm, torch.from_numpy(times), len(schema.terms), options.association, **covariates
        )


def _standardisation(columns: np.ndarray) -> dict[str, Any]:
    moments = {"center": np.nanmean(columns, 0), "spread": np.nanstd(columns, 0)}
    return {name: torch.from_numpy(value) for name, value in moments.items()}


def resolve(cohort: Cohort, options: ModelOptions) -> tuple[ModelOptions, list[str]]:
    """The options with a definite domain, basis size and ranks, and a note for each adaptation."""
    notes = []
    changes: dict[str, object] = {"domain": (domain := _domain(cohort, options))}
    shared_rank, specific_rank = options.shared_rank, options.specific_rank
    if len(cohort.schema.outcomes) == 1 and specific_rank:
        if options.association == "specific":
            raise InputError(
                "model.association is 'specific', but one outcome has no specific part that can "
                "be told from the shared one. Use association: full, or add an outcome."
            )
        specific_rank = 0
        notes.append(
            "With one outcome the shared and specific parts cannot be told apart, so one process "
            f"of rank {shared_rank} stands for both. Set model.specific_rank: 0 to accept this."
        )

    times = np.unique(cohort.time)
    usual = min(round(cohort.n_visits**0.2) + 4, MOST_BASIS_FUNCTIONS)
    wanted = usual if options.n_basis == "auto" else options.n_basis
    # A penalty bridges gaps. Without one, the visits alone must determine every function.
    n_basis = wanted if options.smoothing and options.n_basis != "auto" else min(wanted, len(times))
    if not options.smoothing:
        n_basis = next(size for size in range(n_basis, 0, -1) if _carries(times, size, domain))
    if n_basis < wanted:
        notes.append(
            f"The {len(times)} distinct values of {cohort.schema.time!r} are too few, or leave "
            f"gaps too wide, for {wanted} basis functions, so {n_basis} are used. "
            f"Set model.n_basis: {n_basis} to accept this."
        )
    for key, rank in (("shared_rank", shared_rank), ("specific_rank", specific_rank)):
        if rank > wanted:
            raise InputError(
                f"model.{key} is {rank}, above the basis size {wanted}. "
                "Lower the rank or raise model.n_basis."
            )
        changes[key] = min(rank, n_basis)
        if rank > n_basis:
            notes.append(f"model.{key} is lowered from {rank} to {n_basis}, the basis size.")
    resolved = options.model_copy(update={**changes, "n_basis": n_basis})
    _check_size(cohort, resolved, n_basis)
    _check_names(cohort.schema, resolved)
    return resolved, notes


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


def _carries(times: np.ndarray, n_basis: int, domain: tuple[float, float]) -> bool:
    """Whether values at these distinct times determine a spline of this size."""
    times = times[np.linspace(0, len(times) - 1, min(len(times), 20_000)).round().astype(int)]
    with torch.device("cpu"):
        singular = torch.linalg.svdvals(SplineBasis(n_basis, domain)(torch.from_numpy(times)))
    return bool(singular[-1] > 1e-4 * singular[0])


def _check_size(cohort: Cohort, options: ModelOptions, n_basis: int) -> None:
    ranks = options.shared_rank + options.specific_rank
    size = len(cohort.schema.outcomes) * ((n_basis + 1) * (1 + ranks) + 1)
    if size > MOST_COEFFICIENTS:
        raise InputError(
            f"{len(cohort.schema.outcomes)} outcomes with {n_basis} basis functions and {ranks} "
            f"components make {size:,} curve coefficients; the limit is {MOST_COEFFICIENTS:,}. "
            "Lower model.n_basis or the ranks, or use fewer outcomes."
        )


def _check_names(schema: Schema, options: ModelOptions) -> None:
    scores = score_names(schema.outcomes, options.shared_rank, options.specific_rank)
    for name, count in Counter([*schema.terms, *scores]).items():
        if count > 1:
            raise InputError(
                f"Two terms of the hazard would be called {name!r}, since scores are named after "
                "their outcome or 'shared'. Rename the column."
            )
