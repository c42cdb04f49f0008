"""A cohort's measurements as sums, and the expectations that the outcomes' model needs."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.estimation.noise_prior import NoisePrior
from torchfjm.nn.integrate.sums import VisitSums
from torchfjm.nn.likelihood.base import Posterior
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.mixed import MixedModel
from torchfjm.parallel import Processes


class OutcomeData:
    """This process's `chunks` of subjects, and the whole cohort's `totals`."""

    def __init__(self, model: MixedModel, chunks: list[VisitSums], processes: Processes) -> None:
        self.model, self.chunks, self.processes = model, chunks, processes
        parts = zip(*chunks, strict=True)
        self.totals = VisitSums(*(torch.stack([x.sum(-1) for x in part]).sum(0) for part in parts))
        processes.add_up(self.totals)
        self.n_observations = int(self.totals.size.sum())
        self.n_subjects = int(self.totals.fixed[0])

    def gram(self) -> Tensor:
        """B'B over all the measurements: (outcome, basis, basis)."""
        return torch.tensordot(self.totals.gram, self.model.basis.band_to_gram, 1)

    def noise_prior(self) -> NoisePrior:
        """The prior for these data, which is none unless the study is small."""
        constant = self.model.basis.legendre[:, 0]
        totals = self.totals.size.new_zeros(3, len(self.totals.size))
        for sums in self.chunks:
            within = sums.square - (constant @ sums.cross).square() / sums.size.clamp(min=1)
            totals += torch.stack([within, (sums.size - 1).relu(), (sums.size - 2).relu()]).sum(-1)
        self.processes.add_up([totals])
        prior = NoisePrior.sized_to(*totals)
        prior.degrees_of_freedom[self.model.family.unscaled] = 0
        return prior


class OutcomeStatistics(NamedTuple):
    """Sums over subjects, so that chunks and processes just add up.

    w is what one outcome sees: 1, the mean covariates, the shared scores and its own.
    """

    gram: Tensor
    """Σ band(B'B) ⊗ E[ww']: (outcome, band, column, column)."""
    cross: Tensor
    """Σ B'y E[w']: (outcome, basis, column)."""
    moments: Tensor
    """Σ E[ww']: (outcome, column, column)."""

    @classmethod
    def zeros(cls, loadings: MixedParameters, data: OutcomeData) -> Self:
        n_outcomes, n_basis, n_columns = loadings.curves().shape
        zeros, square = loadings.log_noise.new_zeros, (n_columns, n_columns)
        return cls(
            gram=zeros(*data.totals.gram.shape, *square),
            cross=zeros(n_outcomes, n_basis, n_columns),
            moments=zeros(n_outcomes, *square),
        )

    def add(self, sums: VisitSums, first: Tensor, second: Tensor) -> None:
        """Add subjects with these E[w] and E[ww']."""
        self.gram.flatten(2).baddbmm_(sums.gram, second.flatten(1, 2).mT)
        self.cross.baddbmm_(sums.cross, first.mT)
        self.moments.add_(second.sum(-1))

    def add_posterior(self, posterior: Posterior, mean: Tensor, change: Tensor) -> None:
        """`mean` and `change` are the posterior's `moments`."""
        self.add(posterior.subjects.sums, *posterior.column_moments(mean, change))
        if posterior.entry is not None:
            # Survival to entry has already moved the scores from their prior. Take that part off.
            moved = posterior.entry.column_moments(*posterior.entry.moments())[1].sum(-1)
            self.moments.sub_(moved).diagonal(dim1=1, dim2=2).add_(mean.shape[1])


def in_sample(sums: VisitSums, share: float) -> Tensor:
    """A mask (subject) by late digits of the data, so that order and sharding do not change it."""
    return (1000 * sums.square.sum(0)).frac() >= 1 - share
