"""The one place that turns options into the parts of a model."""

import warnings
from typing import Any, NamedTuple

import torch

from torchfjm.data.batch import InParts
from torchfjm.data.cohort import Cohort
from torchfjm.data.schema import Schema
from torchfjm.errors import FitWarning
from torchfjm.formulas.markers import FormulaLines, FormulaMFMM, WithFormulas
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.closed_form import has_closed_form
from torchfjm.nn.predictors.classes import Classes
from torchfjm.nn.predictors.fpca import FPCA
from torchfjm.nn.predictors.lines import RandomLines
from torchfjm.nn.predictors.mfmm import MFMM
from torchfjm.nn.predictors.mixed import MixedModel
from torchfjm.nn.predictors.variability import Variability
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.specify.families import check_values, make_families
from torchfjm.specify.formulas import Formulas, with_groups
from torchfjm.specify.hazards import make_events, make_hazards
from torchfjm.specify.priors import CoefficientPriors
from torchfjm.specify.refusals import check_event_times
from torchfjm.specify.resolve import check_sampled_scores, resolve


def build_model(cohort: Cohort, **options: Any) -> JointModel:
    """An untrained joint model, standardised by a cohort, for `EMModule` or `GradientModule`.

    Args:
        cohort: The training subjects.
        **options: The keys of a config's `model` section, as `torchfjm.fit` takes them.

    Returns:
        A `JointModel` in float64 on the CPU.

    Examples:
        >>> model = torchfjm.training.build_model(cohort, shared_rank=1, specific_rank=1)
        >>> model.scores(torchfjm.nn.Batch.from_cohort(cohort)).mean.shape
        torch.Size([312, 3])
    """
    parsed = ModelOptions.parse(options, "model")
    found = specify(with_groups(cohort, parsed), parsed, FitOptions())
    for note in found.notes:
        warnings.warn(note, FitWarning, stacklevel=2)
    return found.model


class Specification(NamedTuple):
    model: JointModel
    """Untrained, and standardised by the cohort."""
    options: ModelOptions
    """With everything that was automatic decided."""
    fit: FitOptions
    notes: list[str]


def specify(cohort: Cohort, options: ModelOptions, fit: FitOptions) -> Specification:
    """The one pass from a user's options to a model. Anything that cannot be fitted is refused."""
    options, fit, notes = resolve(cohort, options, fit)
    return Specification(assemble(cohort.schema, options, cohort), options, fit, notes)


@torch.inference_mode(False)
def assemble(schema: Schema, options: ModelOptions, cohort: Cohort | None = None) -> JointModel:
    """The model for resolved `options`. Without a cohort, it awaits a `state_dict`."""
    with torch.device("cpu"):
        formulas = Formulas(schema, options) if options.has_formulas else None
        trajectories = _trajectories(schema, options, formulas)
        association, design = make_hazards(schema, options, trajectories, formulas)
        model = JointModel(
            trajectories,
            len(schema.terms),
            association,
            n_strata=schema.n_strata,
            baseline=options.baseline,
            time_varying=bool(schema.time_varying),
            events=make_events(schema, options),
            design=design,
        )
        model.smoothing, model._options = options.smoothing, options
        if options.shrinkage or options.priors:
            model.more_priors = CoefficientPriors(model, schema, options)
        if cohort is not None:
            check_sampled_scores(model, options)
            if not (has_closed_form(model) and cohort.weights is None):
                check_event_times(cohort, options)
            model.adapt_in_parts(InParts(cohort))
            check_values(cohort, trajectories.family.each)
    return model


def _trajectories(schema: Schema, options: ModelOptions, formulas: Formulas | None) -> MixedModel:
    assert options.n_basis != "auto"
    assert options.domain is not None
    n_outcomes = len(schema.outcomes)
    mean_terms = {
        schema.terms.index(term): effect
        for name, effect in options.mean_covariates.items()
        for term in schema.terms_of(name)
    }
    families = make_families(schema, options)
    ranks = (options.shared_rank, options.specific_rank)
    if formulas and not formulas.are_plain:
        splines = SplineBasis(
            options.n_basis if options.has_splines else 1, options.domain, not options.has_splines
        )
        parts = formulas.basis(splines), formulas.markers, formulas.make_centres()
        mixed: WithFormulas
        if options.has_splines:
            mixed = FormulaMFMM(splines, n_outcomes, *ranks, options.specific, families=families)
            mixed.take_formulas(*parts)
        else:
            mixed = FormulaLines(*parts, families)
        if formulas.noise:
            n_scores = len(mixed.score_names) if options.has_splines else mixed._n_correlated
            mixed.variability = Variability(formulas.noise, n_scores)
        if options.classes > 1:
            terms = [
                schema.terms.index(x) for y in options.class_covariates for x in schema.terms_of(y)
            ]
            n_hazards = schema.n_causes * schema.has_event
            mixed.take_classes(
                Classes(options.classes, terms, n_hazards, options.baseline == "weibull")
            )
        return mixed
    if options.kind == "linear":
        return RandomLines(n_outcomes, options.domain, mean_terms, families=families)
    basis = SplineBasis(options.n_basis, options.domain)
    if options.kind != "mfmm":
        shared_rank = options.shared_rank if options.kind == "mfpca" else 0
        return FPCA(basis, n_outcomes, shared_rank, options.specific_rank)
    return MFMM(basis, n_outcomes, *ranks, options.specific, mean_terms, families=families)
