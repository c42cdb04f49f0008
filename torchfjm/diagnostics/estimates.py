"""What the estimates, and the curvature around them, show about a fit."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from torchfjm.data.cells.labels import listing
from torchfjm.data.cohort import Cohort
from torchfjm.data.schema import Schema
from torchfjm.diagnostics.remedies import Remedies, advise
from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.estimation.inference.standard_errors import Inference
from torchfjm.estimation.noise_prior import LEAST_NOISE
from torchfjm.estimation.optimise.ascent import RUNAWAY
from torchfjm.estimation.outcomes.data import OutcomeData
from torchfjm.estimation.outcomes.start import level_correlations
from torchfjm.formulas.markers import FormulaLines
from torchfjm.nn.joint import JointModel
from torchfjm.specify.naming import fill, named_estimates

LEAST_SHARED = 0.02
"""The least share of the first outcome's variance that the shared process should explain."""
LEAST_CORRELATION = 0.15
"""The least correlation that subjects' levels of the first outcome should have with another's."""
EMPTY_LEVEL_ERROR = 3.0
"""A level's log hazard ratio has a standard error of about 1 if it has one event, and more if
none."""


@torch.no_grad()
def review_estimates(
    engine: Engine, cohort: Cohort, inference: Inference, remedies: Remedies
) -> list[str]:
    """The warnings of a joint fit that has come near its maximum."""
    schema, found = cohort.schema, list(separation(engine.model, cohort, inference))
    found += _tiny_slopes(engine.model, schema)
    found += _families_at_their_limits(engine.model, schema)
    found += _singular_random_effects(engine.model, schema)
    if engine.model.mfmm.has_scales:
        # The eigenvalues are in the first outcome's units, so they say nothing when it is weak.
        weak = list(_weak_first_outcome(engine.outcomes, schema))
        found += weak or _idle_components(engine.model, schema, inference, remedies)
    return [*found, *_too_few_times(engine.outcomes, schema, inference, remedies)]


def separation(model: JointModel, cohort: Cohort, inference: Inference) -> Iterator[str]:
    """Warn of each covariate whose coefficient is on its way to infinity."""
    schema = cohort.schema
    effects, errors = (x[:, : model.n_terms] for x in _effects_and_errors(model, inference))
    # If most errors are missing, the fault lies with the fit as a whole and not with one term.
    alone = torch.cat(list(inference.std_errors.values())).isnan().double().mean() < 0.5
    unsure = (errors >= RUNAWAY) | (errors.isnan() & alone)
    # A spline's terms nearly repeat one another by design, and so may each be large.
    splines = [x for x in schema.predictors if schema.knots.keys() & {x, *x.split("*")}]
    curved = {term for name in splines for term in schema.terms_of(name)}
    # A sampled fit stops where the gains are small, long before a rare level's effect looks large.
    ranges = errors.new_tensor(_ranges_without_events(cohort)) / model.covariates.spread
    is_empty = errors * ranges > EMPTY_LEVEL_ERROR
    large = ((effects > RUNAWAY) | (effects > 0.5) & unsure | is_empty).any(0).tolist()
    for term in (term for term in compress(schema.terms, large) if term not in curved):
        yield (
            f"The covariate {term!r} separates the events, or nearly repeats another, so its "
            "coefficient has no finite estimate. Merge its levels, or leave it out."
        )


def _ranges_without_events(cohort: Cohort) -> np.ndarray:
    """(cause, term) A term's range if one of its levels has no event of the cause, or else 0."""
    schema, (subject, _, causes) = cohort.schema, cohort.events()
    values = cohort.covariates_at(cohort.duration)
    past_first = values == values.max(0)
    for name in schema.levels.keys() & schema.predictors:  # the first level has no term of its own
        own = np.isin(schema.terms, schema.terms_of(name))
        past_first[:, own] = values[:, own].any(1, keepdims=True)
    sides = np.stack([values == values.min(0), past_first])
    one_sided = [sides[:, subject[causes == 1 + x]].all(1).any(0) for x in range(schema.n_causes)]
    return np.array(one_sided) * np.ptp(values, axis=0)


@torch.no_grad()
def no_maximum(
    engine: Engine, schema: Schema, inference: Inference, remedies: Remedies
) -> list[str]:
    """Why the likelihood has no maximum, if it has none. Other checks would then mislead."""
    return [
        *_no_noise(engine.outcomes, schema, remedies),
        *_runaway_markers(engine.model, schema, inference, remedies),
    ]


def _runaway_markers(
    model: JointModel, schema: Schema, inference: Inference, remedies: Remedies
) -> Iterator[str]:
    """Warn of markers' coefficients that are on their way to infinity.

    A part of the curves that the visits hardly show can act as a frailty of any size.
    """
    effects, errors = _effects_and_errors(model, inference)
    sure = errors < effects / 2
    # If a covariate leads the way, it is that which separates the events.
    limit = max([RUNAWAY, *effects[:, : model.n_terms].flatten().tolist()])
    unbounded = ((effects > limit) & ~sure).any(0)[model.n_terms :].tolist()
    names = fill(model.terms.names[model.n_terms :], schema)
    if runaway := list(compress(names, unbounded)):
        advice = advise(
            remedies.fewer_associations(),
            remedies.baseline("breslow"),
            f"leave such terms out of model.{'hazard' if remedies.model.hazard else 'association'}"
            if model.association.changes_in_time
            else None,
            otherwise=remedies.lower_ranks() or "use fewer markers",
        )
        yield (
            f"The hazard coefficient of {listing(runaway, 4)} has no finite estimate: the visits "
            "say too little about that term to tell its effect from the others', or from the shape "
            f"of the baseline. {advice}"
        )


def _effects_and_errors(model: JointModel, inference: Inference) -> tuple[Tensor, Tensor]:
    """The coefficients' sizes and standard errors on the working scale: (cause, term)."""
    parameters, terms = model.working_parameters(), model.terms
    units = terms.reported(model.feature_units(parameters).expand_as(parameters.weight))
    grid = units.new_zeros(2, model.n_causes, len(terms.names))
    causes, columns = ([place[axis] for place in terms.places] for axis in (0, 1))
    found = [terms.reported(parameters.weight), inference.std_errors["coefficients"] * units]
    grid[:, causes, columns] = torch.stack(found).abs()
    return grid[0], grid[1]


def _families_at_their_limits(model: JointModel, schema: Schema) -> Iterator[str]:
    for name, family in zip(schema.outcomes, model.mfmm.family.each, strict=True):
        for doubt in family.doubts(family.shape):
            yield f"The outcome {name!r} {doubt}."


def _singular_random_effects(model: JointModel, schema: Schema) -> Iterator[str]:
    """What lme4 calls a singular fit."""
    if centres := model.mfmm.centres:
        for name in compress(fill(centres.names, schema), (centres.spread < 3e-3).tolist()):
            yield (
                f"The centres differ no more than chance in {name}, so that variance is at 0, and "
                "its interval means nothing. Take the term out of its formula."
            )
    if (
        isinstance(model.mfmm, FormulaLines)
        and model.mfmm.loadings().shared.norm(dim=(0, 1)).min() < 2e-3
    ):
        yield (
            "The random effects' covariance is singular: a variance is at 0, or some effects are "
            "perfectly correlated. Their intervals mean little. Use fewer random terms in "
            "model.formulas, or put some under ||."
        )


def _tiny_slopes(model: JointModel, schema: Schema) -> Iterator[str]:
    for term, estimate in named_estimates(model, schema)["coefficients"].items():
        if (
            (term.endswith("_slope") or "slope(" in term)
            and term not in schema.terms
            and abs(estimate) > 30
        ):
            yield (
                f"The hazard ratio of {term} is for a change of one whole unit in one unit of "
                f"{schema.time_label!r}, which is far beyond the data. For a ratio that can be "
                "read, use a longer unit of time, or a smaller one of the outcome."
            )


def _no_noise(data: OutcomeData, schema: Schema, remedies: Remedies) -> Iterator[str]:
    noise, sparse = data.model.log_noise.exp(), data.noise_prior().degrees_of_freedom > 0
    for name, variance, few in zip(schema.outcomes, noise, sparse, strict=True):
        if variance >= 1e4 * LEAST_NOISE:
            continue
        advice = "Check that it is a measurement, and not computed from the time or other outcomes."
        if few:
            advice = (
                "Subjects have too few measurements to tell noise from their curves. "
                + advise(
                    remedies.automatic_smoothing(),
                    remedies.lower_ranks(),
                    otherwise="leave the outcome out",
                )
            )
        yield (
            f"The outcome {name!r} is fitted with no noise, so the likelihood has no maximum. "
            + advice
        )


def _too_few_times(
    data: OutcomeData, schema: Schema, inference: Inference, remedies: Remedies
) -> Iterator[str]:
    gram = data.gram()[:, : data.model.basis.n_splines, : data.model.basis.n_splines]
    ranks = torch.linalg.matrix_rank(gram, rtol=1e-10, hermitian=True).tolist()
    for name, rank in zip(schema.outcomes, ranks, strict=True):
        if inference.n_undetermined and rank < gram.shape[-1]:
            yield (
                f"The outcome {name!r} is measured at too few times to determine its mean curve, "
                "which is a guess between them. "
                + advise(remedies.smaller_basis(), "leave the outcome out")
            )


def _idle_components(
    model: JointModel, schema: Schema, inference: Inference, remedies: Remedies
) -> Iterator[str]:
    values, loadings = named_estimates(model, schema), balanced(model).loadings
    sizes = {name: getattr(loadings, name).square().sum(1) for name in ("shared", "specific")}
    largest = torch.cat([size.flatten() for size in sizes.values()]).max()
    for process, size in sizes.items():
        group = f"{process}_eigenvalues"
        eigenvalues = size.new_tensor(list(values[group].values()))
        unsure = ~(inference.std_errors[group] < eigenvalues).view_as(size)
        idle = ((size < 1e-6 * largest) | unsure).any(0).nonzero().flatten().tolist()
        if idle and idle[0] == 0 and (process == "shared" or size[:, 0].min() > 1e-3 * largest):
            idle = idle[1:]
            advice = advise(
                remedies.automatic_smoothing(),
                remedies.smaller_basis(),
                otherwise="use more subjects",
            )
            yield (
                f"The data hardly determine the size of {process} component 1, so its eigenvalue "
                f"and hazard coefficients are on an uncertain scale. {advice}"
            )
        for index in idle[:1]:
            yield (
                f"The data cannot carry {process} component {index + 1}: its eigenvalue cannot "
                "be told from 0, and its hazard coefficients mean little. "
                f"Set model.{process}_rank: {index}."
            )


def _weak_first_outcome(data: OutcomeData, schema: Schema) -> Iterator[str]:
    """Warn if the first outcome, which sets the scores' units, shares little with the others."""
    mfmm = data.model
    loadings = mfmm.loadings()
    gram = data.gram()
    variances = (loadings.curves() * (gram @ loadings.curves())).sum(1)
    fixed, shared, _ = loadings.columns
    total = variances[:, fixed.stop :].sum(1) + data.totals.size * loadings.log_noise.exp()
    shares = (variances[:, shared].sum(1) / total).tolist()
    # An outcome with variation of its own takes a large β even if it shares nothing.
    correlations = level_correlations(data, loadings.mean[..., 0]).fill_diagonal_(0).abs().amax(1)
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
