"""A fit's hazards, moved and rescaled to suit a new cohort."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.estimation.derivatives import gradient
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.estimation.inference.standard_errors import delta_method
from torchfjm.nn.baselines.smooth import SmoothBaseline
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.nn.likelihood.closed_form import PlugInLikelihood
from torchfjm.nn.parameters import Parameters
from torchfjm.results.record import Recalibration, Record
from torchfjm.results.tables import finite

MOST_STEPS, TOLERANCE = 40, 1e-6


@torch.inference_mode(False)
@torch.no_grad()
def recalibrated(
    model: JointModel, record: Record, covariance: Covariance, cohort: Cohort, slope: bool
) -> tuple[JointModel, Record, Covariance]:
    """See `Fit.recalibrate`. It maximises the new cohort's likelihood by Newton's method."""
    if record.recalibration:
        raise InputError("This fit has been recalibrated already. Recalibrate the original.")
    model, cohort = copy.deepcopy(model), _within_hazard(model, cohort)
    for name in (name for name, count in cohort.events_by_cause.items() if not count):
        raise InputError(f"These subjects have no {name} to recalibrate by. Give a larger cohort.")
    centre, size, is_plug_in = (
        balanced(model),
        model.subjects_at_once(),
        record.fit.method == "two_step",
    )
    runs = [model.prepare(x) for x in Batch.from_cohort(cohort).to(model.linked.device).split(size)]
    # A new event falls between Breslow's jumps. Its density is then h₀ times a constant.
    runs = [x._replace(constant=torch.zeros_like(x.constant)) for x in runs]
    directions = _directions(model, centre)[: model.n_causes + (slope and bool(model.terms.places))]

    def log_likelihood(x: Tensor, subjects: Subjects) -> Tensor:
        weight = centre.from_vector(
            centre.to_vector() + x[model.n_causes :] @ directions[model.n_causes :]
        )
        subjects = subjects._replace(offset=subjects.offset + x[: model.n_causes, None])
        if not is_plug_in:
            return model.likelihood(weight)(subjects).log_likelihood @ subjects.weights
        likelihood = PlugInLikelihood(model, weight)
        terms = subjects.event * likelihood(subjects).risk.mean - likelihood.expected_events(
            subjects
        )
        return terms.sum(0) @ subjects.weights

    def score(x: Tensor) -> Tensor:
        return torch.stack([gradient(partial(log_likelihood, subjects=y), x) for y in runs]).sum(0)

    found = directions.new_zeros(len(directions))
    for _step in range(MOST_STEPS):
        here = score(found)
        information = (
            -torch.stack([score(found + x) - here for x in (found**0 * 1e-4).diag()]) / 1e-4
        )
        sizes, axes = torch.linalg.eigh((information + information.T).nan_to_num() / 2)
        step = axes @ (here @ axes / sizes.abs().clamp(min=1e-9))
        found += step / (2 * step.abs().max()).clamp(min=1)
        if here @ step < TOLERANCE and sizes[0] > 1e-6:
            break
    else:
        raise InputError(
            "These subjects do not determine a recalibration. Give more, or slope=False."
        )
    errors, factor = axes * sizes.rsqrt(), 1 + found[model.n_causes :].sum().item()
    model.assign(centre.from_vector(centre.to_vector() + found @ directions))
    n_theta, (root, groups) = len(centre.to_theta()), covariance
    added = (directions.T @ errors).cpu()
    added = torch.cat(
        [added[:n_theta], added[n_theta + torch.searchsorted(groups, groups.unique())]]
    )
    root = root.clone()
    root[centre.places().weight.flatten().cpu()] *= factor
    root = torch.cat([added, root], 1)
    reported = delta_method(
        model, balanced(model), root[:n_theta].to(found), found.new_zeros(n_theta, 0)
    )
    std_errors = {
        name: [
            None if x is None else finite(y)
            for x, y in zip(old, reported[name].tolist(), strict=True)
        ]
        if name == "coefficients"
        else old
        for name, old in record.std_errors.items()
    }
    note = Recalibration(
        n_subjects=cohort.n_subjects,
        n_events=cohort.n_events,
        hazard_ratios=dict(zip(cohort.schema.event_names, found.exp().tolist(), strict=False)),
        slope=factor,
    )
    lost = dict.fromkeys(
        ("log_likelihood", "cox_log_likelihood", "concordance", "held_out_concordance")
    )
    changes = lost | {"recalibration": note, "std_errors": std_errors, "profile": []}
    return model, record.model_copy(update=changes), Covariance(root, groups)


def _directions(model: JointModel, centre: Parameters) -> Tensor:
    """Those that raise each cause's log baseline by 1, and then that which doubles γ."""
    zeros, rows = centre.from_vector(0 * centre.to_vector()), []
    for cause, baseline in enumerate(model.baselines):
        parts = [0 * x for x in model.baselines_of(centre)]
        ones = (
            baseline.constant().repeat(len(baseline.coefficients))
            if isinstance(baseline, SmoothBaseline)
            else 1
        )
        parts[cause] += ones
        moved = torch.cat(parts).tensor_split([len(centre.baseline)])
        rows.append(zeros.replace(baseline=moved[0], log_jumps=moved[1]).to_vector())
    free = model.terms.restrict(centre.weight) - model.terms.restrict(0 * centre.weight)
    return torch.stack([*rows, zeros.replace(weight=free).to_vector()])


def _within_hazard(model: JointModel, cohort: Cohort) -> Cohort:
    """Breslow's baseline is flat after its last jump, so later follow-up would mislead."""
    if model.head.baseline.is_smooth:
        return cohort
    end = model.known_until().cpu().numpy()[0 if cohort.stratum is None else cohort.stratum]
    is_late, duration = cohort.duration > end + cohort.tolerance, np.minimum(cohort.duration, end)
    cut = replace(cohort.until(duration), duration=duration, cause=cohort.cause * ~is_late)
    return cut.subset(duration > cohort.start)
