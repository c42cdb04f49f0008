"""What a user must be told about a fit, each with its remedy."""

import math
from collections.abc import Iterator
from itertools import compress

import numpy as np
import torch

from torchfjm.data.cohort import Cohort
from torchfjm.data.schema import Schema
from torchfjm.estimation.curvature import balanced
from torchfjm.estimation.inference import Inference
from torchfjm.estimation.m_step import LEAST_NOISE
from torchfjm.estimation.naming import named_estimates
from torchfjm.estimation.problem import Problem
from torchfjm.estimation.start import level_correlations
from torchfjm.nn.joint import JointModel
from torchfjm.nn.mfmm import MFMM
from torchfjm.options import FitOptions

MOST_SHORTFALL = {"quadrature": 0.01, "monte_carlo": 1.0}
"""How far below the maximum a fit may stop, in log likelihood, and still count as converged."""
LEAST_SHARED = 0.02
"""Of the first outcome's variance."""
LEAST_CORRELATION = 0.15
MOST_DEVIATIONS = 20


def why_not_converged(
    settled: bool, iterations: int, inference: Inference, options: FitOptions
) -> str | None:
    """Small steps do not prove a maximum, so the curvature has to agree."""
    if not settled:
        limit = (
            "fit.max_iterations" if iterations >= options.max_iterations else "the trainer's limit"
        )
        cause = f"it stopped after {iterations} iterations. Raise {limit}"
    elif math.isinf(inference.shortfall):
        cause = "it stopped where the likelihood is not at a maximum. Raise fit.starts"
    elif not inference.shortfall <= MOST_SHORTFALL[options.e_step]:
        tighter = (
            "fit.tolerance" if options.e_step == "quadrature" else "the fit.monte_carlo limits"
        )
        cause = (
            f"it stopped about {inference.shortfall:.2g} below the maximum of the log likelihood. "
            f"Lower {tighter}"
        )
    else:
        return None
    return f"The fit did not converge, so do not rely on its numbers: {cause}, or lower the ranks."


def review_data(cohort: Cohort, model: JointModel) -> Iterator[str]:
    """What is doubtful before any fitting."""
    schema, basis = cohort.schema, model.mfmm.basis
    yield from cohort.doubts
    first_visits = cohort.time[np.diff(cohort.subject, prepend=-1) > 0]
    span = np.ptp(cohort.time)
    if cohort.entry is None and first_visits.min() > span / 4 and first_visits.std() > span / 20:
        yield (
            f"Subjects are first seen at different times, long after {schema.time} = 0, yet "
            "count as at risk from 0. Set data.entry, or data.origin."
        )
    if cohort.stratum is not None:
        for code, cause in enumerate(schema.event_names, 1):
            events = np.bincount(cohort.stratum, cohort.cause == code, schema.n_strata)
            for name in compress(schema.stratum_names, events == 0):
                yield f"The stratum {name!r} has no {cause}, so it is forecast none. Merge it."
    start, end = basis.domain.tolist()
    times = np.concatenate([[start], np.unique(cohort.time), [end]])
    gaps = np.diff(times) / (end - start)
    at = gaps.argmax()
    if gaps[at] > 0.3 and (at in (0, len(gaps) - 1) or gaps[at] * basis.n_intervals > 1.5):
        yield (
            f"There is no visit between {times[at]:.4g} and {times[at + 1]:.4g} "
            f"({schema.time_label}), so the curves in that gap are a guess, and so is its part of "
            "the eigenvalues. Keep model.smoothing: auto, and leave model.domain out."
        )
    center, spread = model.mfmm.outcomes.center.numpy(), model.mfmm.outcomes.spread.numpy()
    for name, column, middle, unit in zip(
        schema.outcomes, cohort.values.T, center, spread, strict=True
    ):
        at = np.nanargmax(np.abs(column - middle))
        if abs(column[at] - middle) > MOST_DEVIATIONS * unit:
            yield (
                f"A value of {schema.label(name)!r} lies over {MOST_DEVIATIONS} standard "
                "deviations from the mean, and will dominate the fit. If it is a code, list it in "
                "data.missing_values; if the outcome is skewed, use data.transforms."
            )
    fewest = np.bincount(cohort.cause)[1:].min()
    if fewest < 2 * len(model.linked):
        yield (
            f"The hazard has {len(model.linked)} coefficients and only {fewest} events"
            f"{' of one cause' if model.n_causes > 1 else ''}, "
            "so their intervals cannot be trusted. Use model.association: shared, or fewer "
            "covariates."
        )


@torch.no_grad()
def review_fit(problem: Problem, schema: Schema, inference: Inference) -> Iterator[str]:
    """What the maximum and its curvature show."""
    model = problem.model
    yield from separation(model, schema, inference)
    if isinstance(model.mfmm, MFMM):
        # The eigenvalues are in the first outcome's units, so they say nothing when it is weak.
        weak = list(_weak_first_outcome(problem, schema))
        yield from weak or _idle_components(model, schema, inference)
    gram = torch.tensordot(problem.totals.gram, model.mfmm.basis.band_to_gram, 1)
    ranks = torch.linalg.matrix_rank(gram, rtol=1e-10, hermitian=True).tolist()
    for name, rank, noise in zip(schema.outcomes, ranks, model.mfmm.log_noise.exp(), strict=True):
        if noise < 1e4 * LEAST_NOISE:
            yield (
                f"The outcome {name!r} is fitted with no noise, so the likelihood has no maximum. "
                "Check that it is a measurement, and not computed from the time or other outcomes."
            )
        if inference.n_undetermined and rank < gram.shape[-1]:
            yield (
                f"The outcome {name!r} is measured at too few times to determine its mean curve, "
                "which is a guess between them. Lower model.n_basis, or leave the outcome out."
            )


def separation(model: JointModel, schema: Schema, inference: Inference) -> Iterator[str]:
    """Per standard deviation of a covariate, no real effect or standard error comes near 10."""
    effects = torch.stack([head.weight[: model.n_terms] for head in model.heads]).abs()
    errors = inference.std_errors["coefficients"].view(model.n_causes, len(model.linked))
    errors = errors[:, : model.n_terms] * model.covariates.spread
    unbounded = ((effects > 10) | ((effects > 0.5) & ~(errors < 10))).any(0).tolist()
    for term in compress(schema.terms, unbounded):
        yield (
            f"The covariate {term!r} separates the events, or nearly repeats another, so its "
            "coefficient has no finite estimate. Merge its levels, or leave it out."
        )


def _idle_components(model: JointModel, schema: Schema, inference: Inference) -> Iterator[str]:
    values, loadings = named_estimates(model, schema), balanced(model).loadings
    sizes = {name: getattr(loadings, name).square().sum(1) for name in ("shared", "specific")}
    largest = torch.cat([size.flatten() for size in sizes.values()]).max()
    for process, size in sizes.items():
        group = f"{process}_eigenvalues"
        eigenvalues = size.new_tensor(list(values[group].values()))
        unsure = ~(inference.std_errors[group] < eigenvalues).view_as(size)
        for index in ((size < 1e-6 * largest) | unsure).any(0).nonzero().flatten().tolist()[:1]:
            advice = f"Set model.{process}_rank: {index}."
            if index == 0 and (process == "shared" or size[:, 0].min() > 1e-3 * largest):
                advice = "Use model.smoothing: auto, on a domain that the visits cover."
            yield (
                f"The data cannot carry {process} component {index + 1}: its eigenvalue cannot "
                f"be told from 0, and its hazard coefficients mean little. {advice}"
            )


def _weak_first_outcome(problem: Problem, schema: Schema) -> Iterator[str]:
    """The scores are in the first outcome's units, so it must respond to them."""
    mfmm = problem.model.mfmm
    loadings = mfmm.loadings()
    gram = torch.tensordot(problem.totals.gram, mfmm.basis.band_to_gram, 1)
    variances = (loadings.curves() * (gram @ loadings.curves())).sum(1)
    fixed, shared, _ = loadings.columns
    total = variances[:, fixed.stop :].sum(1) + problem.totals.size * loadings.log_noise.exp()
    shares = (variances[:, shared].sum(1) / total).tolist()
    # An outcome with variation of its own takes a large β even if it shares nothing.
    correlations = (
        level_correlations(problem, loadings.mean[..., 0]).fill_diagonal_(0).abs().amax(1)
    )
    unrelated = len(shares) > 1 and correlations[0] < LEAST_CORRELATION
    if unrelated or shares[0] < LEAST_SHARED < max(shares):
        best = schema.outcomes[int(correlations.argmax())]
        advice = f"List {best!r} first in data.outcomes, or leave the first out."
        if best == schema.outcomes[0] or correlations.max() < LEAST_CORRELATION:
            advice = "Check that the outcomes have a progression in common, or fit each alone."
        yield (
            f"The first outcome, {schema.outcomes[0]!r}, hardly loads on the shared process, so "
            f"the scales, eigenvalues and score coefficients, in its units, mean little. {advice}"
        )
