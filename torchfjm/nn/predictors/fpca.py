"""Principal components of the outcomes, for the comparison models."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.families.family import Family
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.mixed import Estimates, MixedModel, numbered
from torchfjm.nn.predictors.process import Process


class FPCA(MixedModel):
    """Shared components that span all the standardised outcomes, and specific ones for each.

    With shared components alone this is multivariate FPCA, and with specific ones alone it is one
    FPCA for each outcome.
    """

    def __init__(
        self,
        basis: SplineBasis,
        n_outcomes: int,
        shared_rank: int,
        specific_rank: int,
        mean_terms: Mapping[int, str] | None = None,
        *,
        families: Sequence[Family] | None = None,
    ) -> None:
        # Each shared component's sign follows one outcome and one polynomial, in turn.
        every = torch.block_diag(*[basis.legendre] * n_outcomes)
        reference = every.unflatten(1, (n_outcomes, -1)).mT.flatten(1)[:, :shared_rank]
        own = basis.legendre[:, :specific_rank].expand(n_outcomes, -1, -1)
        super().__init__(basis, n_outcomes, Process(reference), Process(own), mean_terms, families)

    def loadings(self) -> MixedParameters:
        shared = self.shared().unflatten(0, (self.n_outcomes, self.basis.n_basis))
        none = self.log_noise[:0]
        return MixedParameters(
            self._mean(), shared, self.specific(), none, none, self.log_noise, self.family.shape()
        )

    @torch.no_grad()
    def assign(self, loadings: MixedParameters) -> tuple[MixedParameters, Tensor, Tensor]:
        self._assign_mean_and_noise(loadings)
        shared, shared_rotation = self.shared.assign(loadings.shared.flatten(0, 1))
        specific, rotation = self.specific.assign(loadings.specific)
        held = loadings._replace(shared=shared.reshape(loadings.shared.shape), specific=specific)
        return held, shared_rotation, rotation

    def score_spread(self, loadings: MixedParameters) -> Tensor:
        own = loadings.specific.norm(dim=1) * self.outcomes.spread[:, None]
        return torch.cat([loadings.shared.flatten(0, 1).norm(dim=0), own.flatten()])

    def estimates(self, loadings: MixedParameters) -> dict[str, Estimates]:
        rank, variances = self.shared.rank, self.score_spread(loadings).square()
        return super().estimates(loadings) | {
            "shared_eigenvalues": Estimates(variances[:rank], numbered([""], rank)),
            "specific_eigenvalues": Estimates(variances[rank:], self.score_names[rank:]),
        }
