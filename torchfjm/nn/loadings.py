"""A mixed model's parameters on the working scale: standardised data and unit-variance scores."""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class MixedParameters(NamedTuple):
    """Outcome j is B W_j w_j plus noise, where w_j = (1, mean covariates, ξ, ζ_j).

    The entries of w_j are the `column` axis. A process has one `group` if all the outcomes use the
    same curves, times their scales; it has one an outcome if each has its own.
    """

    mean: Tensor
    """α, then each mean covariate's effect: (outcome, basis, fixed)."""
    shared: Tensor
    """Θ₀D₀^½: (group, basis, rank)."""
    specific: Tensor
    """Θ₁D₁^½: (group, basis, rank)."""
    scale: Tensor
    """β (outcome), or empty if the shared curves are each outcome's own."""
    specific_scale: Tensor
    """(outcome), or empty unless the specific process has scales apart from β."""
    log_noise: Tensor
    """log σ²: (outcome)."""
    shape: Tensor
    """The families' other parameters, such as degrees of freedom. Empty in the paper's model."""

    @property
    def columns(self) -> tuple[slice, slice, slice]:
        """Where the fixed, the shared and the specific columns lie."""
        fixed = self.mean.shape[-1]
        middle = fixed + self.shared.shape[-1]
        return slice(fixed), slice(fixed, middle), slice(middle, None)

    @property
    def n_columns(self) -> int:
        """Over all the outcomes: the fixed ones, the shared, and each outcome's specific ones."""
        return self.columns[2].start + len(self.mean) * self.specific.shape[-1]

    @property
    def pools_specific(self) -> bool:
        return len(self.specific) == 1 and len(self.scale) > 0

    def multipliers(self) -> tuple[Tensor, Tensor]:
        """What each outcome multiplies the shared and the specific curves by."""
        ones = torch.ones_like(self.log_noise)
        shared = self.scale if len(self.scale) else ones
        if len(self.specific_scale):
            return shared, self.specific_scale
        return shared, shared if self.pools_specific else ones

    def curves(self) -> Tensor:
        """W: (outcome, basis, column)."""
        shared, specific = (multiplier[:, None, None] for multiplier in self.multipliers())
        return torch.cat([self.mean, shared * self.shared, specific * self.specific], -1)

    def curves_of_all_columns(self, n_frailties: int = 0) -> Tensor:
        """W, with zeros in the columns of the other outcomes' specific scores and of frailties."""
        common, own = self.curves().tensor_split([self.columns[2].start], 2)
        identity = torch.ones_like(self.log_noise).diag()[:, None, :, None]
        frailties = common.new_zeros(*common.shape[:2], n_frailties)
        return torch.cat([common, (identity * own[:, :, None]).flatten(2), frailties], 2)

    def rescaled(self, *, by_first: bool) -> Self:
        """The same curves, with scales whose first entry, or else whose mean square, is 1."""
        if not len(self.scale):
            return self
        shared, specific = (
            multiplier[0] if by_first else multiplier.square().mean().sqrt()
            for multiplier in self.multipliers()
        )
        return self._replace(
            shared=self.shared * shared,
            specific=self.specific * specific,
            scale=self.scale / shared,
            specific_scale=self.specific_scale / specific,
        )

    def rotated(self, shared: Tensor, specific: Tensor) -> Self:
        """With the loadings times `shared` (rank, rank) and `specific` (group, rank, rank)."""
        return self._replace(shared=self.shared @ shared, specific=self.specific @ specific)
