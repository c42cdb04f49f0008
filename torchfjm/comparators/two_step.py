"""The two-step method: estimate the outcomes' model alone, then run Cox on the predicted scores."""

from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from torchfjm.comparators.cox import fit_cox
from torchfjm.comparators.decomposition import decompose
from torchfjm.comparators.marginal import NOISE_FLOOR, Marginal, estimate_marginal
from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.estimation.choose import make_optimiser
from torchfjm.estimation.inference.covariance import with_baseline
from torchfjm.estimation.inference.curvature import balanced, free_directions
from torchfjm.estimation.inference.standard_errors import Inference, delta_method
from torchfjm.estimation.information import Information
from torchfjm.nn.joint import JointModel
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.mixed import MixedModel
from torchfjm.options import MOST_COMPONENTS, FitOptions, ModelOptions
from torchfjm.specify.build import assemble


class TwoStep(NamedTuple):
    model: JointModel
    options: ModelOptions
    """The options, with the ranks that were used."""
    inference: Inference
    """The joint log likelihood at these estimates. Standard errors are Cox's alone."""
    log_risk: Tensor
    cox_log_likelihood: float
    converged: bool
    notes: list[str]


@torch.no_grad()
def first_step(cohort: Cohort, mixed: MixedModel) -> Marginal:
    """The outcomes' smoothed means and covariances, which every rank and kind of model shares."""
    values = mixed.outcomes(torch.from_numpy(cohort.values.copy())).numpy()
    with threadpool_limits(1, "blas"):  # on these small matrices, threads double the time
        return estimate_marginal(cohort.subject, cohort.time, values, mixed.basis)


@torch.no_grad()
def two_step(cohort: Cohort, options: ModelOptions, marginal: Marginal) -> TwoStep:
    """Make scores from the covariances of `first_step`, and fit Cox models on them, on the CPU.

    `options` must have been resolved for the cohort.
    """
    scale, shared, specific = _covariances(marginal, options.kind)
    shared, specific = _loadings(shared), _loadings(specific)
    options, notes = _choose_ranks(options, shared, specific)
    model = assemble(cohort.schema, options, cohort)
    mixed, like = model.mfmm, model.working_parameters()
    shared = shared[..., : mixed.shared.rank].reshape(like.loadings.shared.shape)
    arrays = (
        marginal.mean[..., None],
        shared,
        specific[..., : mixed.specific.rank],
        scale,
        scale[:0],
    )
    loadings = MixedParameters(
        *map(torch.from_numpy, (*arrays, np.log(marginal.noise_variance), np.empty(0)))
    )
    model.assign(like.replace(loadings=loadings))

    batch, parameters = Batch.from_cohort(cohort), balanced(model)
    engine = make_optimiser(model, batch, FitOptions(method="two_step")).engine
    scores = [x.mean for x in map(model.likelihood(parameters).conditioner, engine.outcomes.chunks)]
    features = torch.cat([model.covariates(batch.covariates).T, torch.cat(scores, 1)])[
        model.linked
    ].T
    fits = [fit_cox(features, batch, 1 + c, cohort.schema.n_strata) for c in range(model.n_causes)]
    parameters = parameters.replace(
        weight=parameters.weight.index_copy(1, model.linked, torch.stack([x.weight for x in fits])),
        log_jumps=torch.cat([x.baseline.log_jumps for x in fits]),
    )
    model.assign(parameters)

    # Cox's covariance, set into θ. It takes the scores as known, and says nothing of the curves.
    entries = torch.eye(len(parameters.to_theta()), dtype=features.dtype, device="cpu")
    unknown, weights = entries.tensor_split([-parameters.weight.numel()], 1)
    weights = weights.unflatten(1, parameters.weight.shape)[..., model.linked].flatten(1)
    values, vectors = torch.linalg.eigh(torch.block_diag(*(x.information for x in fits)))
    root = weights @ vectors * values.clamp(min=1e-12).rsqrt()
    errors = delta_method(model, parameters, root, unknown)
    errors["coefficients"] = delta_method(model, parameters, root, unknown[:, :0])["coefficients"]
    slope = -torch.block_diag(*(x.average for x in fits)) @ weights.T
    total = engine.e_step(parameters).log_likelihood
    cox = Information(total, 0 * entries[0], entries, slope, lambda x: x / engine.events[:, None])
    inference = Inference(
        log_likelihood=total.item(),
        df=free_directions(model, parameters).shape[1],
        std_errors=errors,
        newton_decrement=0.0,
        n_undetermined=0,
        covariance=with_baseline(root, parameters, cox, model.timeline),
    )
    if marginal.noise_variance.min() <= NOISE_FLOOR or len(np.unique(cohort.time)) < 3:
        notes.append(
            "The two-step method could not tell an outcome's noise from its curves, so the scores "
            f"are unreliable. Use {_joint_fit(options)}, or lower model.n_basis."
        )
    partial, converged = sum(x.log_likelihood for x in fits), all(x.converged for x in fits)
    return TwoStep(model, options, inference, features @ fits[0].weight, partial, converged, notes)


def _joint_fit(options: ModelOptions) -> str:
    """The setting that gives a joint fit. MFPCA and PFL are always fitted in two steps."""
    return "fit.method: joint" if options.kind == "mfmm" else "model.kind: mfmm"


def _covariances(marginal: Marginal, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scales, and the shared and the specific covariance, each (group, size, size)."""
    if kind == "mfmm":
        scale, shared, specific = decompose(marginal)
        return scale, shared[None], specific[None]
    n_outcomes, n_basis = marginal.mean.shape
    if kind == "mfpca" and not marginal.observed.all():
        raise InputError(
            "model.kind: mfpca needs every pair of outcomes to be measured in some subject. Leave "
            "an outcome out, or use model.kind: mfmm."
        )
    joint = np.nan_to_num(marginal.covariance).swapaxes(1, 2).reshape(1, n_outcomes * n_basis, -1)
    return np.zeros(0), joint, np.moveaxis(marginal.covariance.diagonal(), -1, 0)


def _loadings(covariance: np.ndarray) -> np.ndarray:
    """Eigenvectors times the roots of their eigenvalues, largest first, with negative ones at 0."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(min=0))[:, None])[..., ::-1].copy()


def _choose_ranks(
    options: ModelOptions, shared: np.ndarray, specific: np.ndarray
) -> tuple[ModelOptions, list[str]]:
    """The options with ranks that the covariances allow, and a note for each rank that is lowered.

    Where each outcome has its own covariance, all take the rank of the outcome that needs most.
    """
    changes: dict[str, Any] = {}
    notes = []
    for key, loadings in (("shared_rank", shared), ("specific_rank", specific)):
        rank = getattr(options, key)
        if not rank or (key, options.kind) == ("shared_rank", "pfl"):
            continue
        variances = (loadings**2).sum(1)
        positive = int((variances > 1e-10).sum(1).min())
        if not positive and (key == "shared_rank" or options.kind == "pfl"):
            raise InputError(
                "The two-step method found no variation between subjects to make scores of. "
                f"Use {_joint_fit(options)}."
            )
        if options.explained_variance and positive:
            shares = variances.cumsum(1) / variances.sum(1, keepdims=True)
            rank = min(1 + int((shares < options.explained_variance).sum(1).max()), MOST_COMPONENTS)
        if rank > positive:
            notes.append(
                f"model.{key} is lowered from {rank} to {positive}, since the two-step covariance "
                "has no more positive eigenvalues."
            )
        changes[key] = min(rank, positive)
    return options.model_copy(update=changes), notes
