"""The C routines behind the signatures of the torch code that they stand in for."""

import os
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.estimation.em.e_step import ChunkSums, Statistics
from torchfjm.estimation.em.kernel.compiler import Routine, compiled
from torchfjm.estimation.em.missing_information import (
    ChunkInformation,
    MissingInformation,
)
from torchfjm.nn.integrate.trapezoid import Quadrature
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.nn.likelihood.closed_form import ClosedForm
from torchfjm.parallel import in_threads

LEAST_SUBJECTS = 10_000
"""A smaller fit would not win back the time of compiling."""
MOST_ENTRIES = 1000
"""With a longer θ the time goes on matrix products, which torch does as well."""


class Kernel(NamedTuple):
    """The routines for one model's sizes."""

    run_e_step: Routine
    run_information: Routine

    @classmethod
    def build(cls, model: JointModel, n_subjects: int, has_entry: bool) -> Self | None:
        """None if the kernel is switched off, does not suit this fit, or cannot be compiled."""
        if os.environ.get("TORCHFJM_KERNEL") == "0" or n_subjects < LEAST_SUBJECTS:
            return None
        parameters = model.working_parameters()
        theta, loadings = parameters.to_theta(), parameters.loadings
        is_plain = model.n_causes == 1 and not has_entry and len(theta) <= MOST_ENTRIES
        if not (is_plain and theta.is_cpu and theta.dtype == torch.float64):
            return None
        sizes = dict(zip(("OUTCOMES", "BASIS", "FIXED"), loadings.mean.shape, strict=True)) | {
            "BAND": len(model.mfmm.basis.band_to_gram),
            "SHARED": loadings.shared.shape[-1],
            "SPECIFIC": loadings.specific.shape[-1],
            "TERMS": model.n_terms,
            "ENTRIES": len(theta),
        }
        first, second = in_threads(
            lambda source: compiled(source, sizes), ["e_step.c", "missing_information.c"]
        )
        return cls(first, second) if first and second else None

    def e_step(self, likelihood: ClosedForm, subjects: Subjects, own: Statistics) -> ChunkSums:
        """As `sum_chunk`, with the default quadrature."""
        (position,), n_subjects = subjects.follow_up.position, len(subjects.constant)
        total, log_risk = own.risk.new_zeros(()), own.risk.new_empty(n_subjects)
        risk = own.risk.new_empty(own.risk.shape[1], n_subjects)
        outputs = [total, *own.outcomes, own.event_features, own.risk_moments, risk, log_risk]
        self.run_e_step(_inputs(likelihood, subjects), outputs, n_subjects)
        total += subjects.constant.sum() + subjects.event[0] @ likelihood.log_jump[position]
        return ChunkSums(total, own, [(position, risk)], log_risk)

    def missing_information(
        self, likelihood: ClosedForm, chain: Tensor
    ) -> Callable[[Subjects], ChunkInformation]:
        """As `missing_information_of`."""
        to_theta = chain.flatten(0, 1).T
        rows, columns = to_theta.nonzero(as_tuple=True)
        row_starts = torch.searchsorted(rows.contiguous(), torch.arange(len(to_theta) + 1))
        band_to_gram = likelihood.model.mfmm.basis.band_to_gram
        by_band = torch.einsum("pab,jdb->jadp", band_to_gram, likelihood.conditioner.weighted)
        curves = likelihood.parameters.loadings.curves()
        shared = [x.contiguous() for x in (curves, by_band, to_theta[rows, columns])]
        shared += [row_starts, columns.contiguous()]

        def work(subjects: Subjects) -> ChunkInformation:
            lower, n_subjects = MissingInformation.zeros(chain), len(subjects.constant)
            found = chain.new_empty(len(to_theta), n_subjects), chain.new_empty(1, 1, n_subjects)
            outputs = [*shared, *lower, *found]
            self.run_information(_inputs(likelihood, subjects), outputs, n_subjects)
            sums = MissingInformation(*(x.tril() + x.tril(-1).mT for x in lower))
            return sums, [(subjects.follow_up.position, *found)]

        return work


def _inputs(likelihood: ClosedForm, subjects: Subjects) -> list[Tensor]:
    """The `Inputs` of posterior.h."""
    condition, weight = likelihood.conditioner, likelihood.weight
    covariates, position, _ = subjects.follow_up
    log_hazard = likelihood.log_hazard[position]
    per_hazard = torch.where(position > 0, (-log_hazard).exp(), 0)
    rows, columns = torch.tril_indices(*condition.pairs.shape[1:3])
    pairs = condition.pairs[:, rows, columns].mT
    tensors = (
        *(pairs, condition.weighted, condition.precision, condition.normaliser),
        *(weight, weight.new_tensor(Quadrature().depth), *subjects.sums, covariates),
        *(subjects.offset, subjects.event, log_hazard, per_hazard),
    )
    return [tensor.to(torch.float64).contiguous() for tensor in tensors]
