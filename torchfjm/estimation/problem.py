"""A model's structure together with its data: the thing that estimators make passes over."""

from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation.e_step import Statistics, collect
from torchfjm.nn.cox import log_cumulative
from torchfjm.nn.integrators import Integrator, Quadrature
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood import Parameters, Posterior, Subjects, evaluate
from torchfjm.nn.scores import VisitSums

CHUNK = 4096
"""Subjects at a time. It bounds the memory of a pass and keeps the work in cache."""


class Problem:
    """The subjects of `batch`, reduced once and held in chunks on the model's device."""

    @torch.no_grad()
    def __init__(self, model: JointModel, batch: Batch) -> None:
        self.model = model
        device = model.center.device
        self.chunks = [model.prepare(part.to(device)) for part in batch.split(CHUNK)]
        parts = zip(*(chunk.sums for chunk in self.chunks), strict=True)
        self.totals = VisitSums(*(torch.stack([x.sum(-1) for x in part]).sum(0) for part in parts))
        self.n_observations = int(self.totals.size.sum())

    def posteriors(
        self, parameters: Parameters, integrator: Integrator | None = None, size: int = CHUNK
    ) -> Iterator[tuple[Subjects, Posterior]]:
        """Each run of at most `size` subjects, with its posterior. The default rule is exact."""
        band_to_gram, integrator = self.model.mfmm.basis.band_to_gram, integrator or Quadrature()
        for chunk in self.chunks:
            for subjects in chunk.split(size):
                yield subjects, evaluate(parameters, subjects, band_to_gram, integrator)

    def e_step(
        self, parameters: Parameters, integrator: Integrator | None = None, size: int = CHUNK
    ) -> tuple[Statistics, Tensor]:
        """The summed statistics, and each subject's log risk given its outcomes alone."""
        cumulative_hazard = log_cumulative(parameters.log_jumps).exp()
        log_risks = []

        def parts() -> Iterator[Statistics]:
            for subjects, posterior in self.posteriors(parameters, integrator, size):
                log_risks.append(posterior.risk.mean)
                yield collect(posterior, subjects, cumulative_hazard)

        return reduce(Statistics.plus, parts()), torch.cat(log_risks)
