"""Roughness penalties on the mean curves and on the loadings."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.estimation.noise_prior import NoisePrior
from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.nn.trajectories.loadings import Loadings

# A mean's curvature trades off against the first loading when dropout is informative, so
# shrinking it would bias both. The third derivative leaves parabolas alone.
MEAN_ORDER = 3
OTHER_ORDER = 2
OTHER_WEIGHTS = ("shared", "specific", "mean_effects")
STIFFEST = 1e11
"""No shape costs more under a fixed weight. It is gone either way, and beyond this the penalty's
rounding would swamp the information."""
SIZE_VARIANCE = 10.0
"""The prior variance that `sparing` adds for a multiple of the fitted loadings."""


class Penalty(NamedTuple):
    """½ Σ λ ‖R w‖² over the columns w of every outcome's curves W, plus any prior on the noise.

    ‖Rw‖² is proportional to an integrated squared derivative. The outcomes are standardised, so
    their units and order do not matter, and neither does a rotation of the scores.
    """

    weights: Tensor
    """λ for each outcome's mean, then for each of `OTHER_WEIGHTS`."""
    roots: Tensor
    """R: (outcome, column, basis, basis)."""
    owner: Tensor
    """Which λ: (outcome, column)."""
    ranks: Tensor
    """The number of parameters that each λ holds."""
    noise_prior: NoisePrior

    @classmethod
    def uniform(cls, basis: SplineBasis, loadings: Loadings, weight: float) -> Self:
        n_outcomes, _, n_fixed = loadings.mean.shape
        kinds = [0] + [3] * (n_fixed - 1)
        kinds += [1] * loadings.shared.shape[-1] + [2] * loadings.specific.shape[-1]
        kind = torch.tensor(kinds, device=loadings.mean.device)
        outcome = torch.arange(n_outcomes, device=kind.device)[:, None]
        most = STIFFEST / max(weight, 1e5)
        mean, other = (
            _root(basis, MEAN_ORDER, most),
            _root(basis, OTHER_ORDER, most) / n_outcomes**0.5,
        )
        curves = [part.numel() // basis.n_basis for part in loadings[1:3]]
        ranks = [max(basis.n_basis - MEAN_ORDER, 0)] * n_outcomes
        ranks += [
            max(basis.n_basis - OTHER_ORDER, 0) * n for n in (*curves, n_outcomes * (n_fixed - 1))
        ]
        return cls(
            weights=mean.new_full((len(ranks),), weight),
            roots=torch.where(kind[:, None, None] == 0, mean, other).expand(n_outcomes, -1, -1, -1),
            owner=torch.where(kind == 0, outcome, n_outcomes - 1 + kind),
            ranks=mean.new_tensor(ranks),
            noise_prior=NoisePrior.none(loadings.log_noise),
        )

    def __call__(self, loadings: Loadings) -> Tensor:
        cost = (self.weights[self.owner, None] * self.roughness(loadings).square()).sum() / 2
        return cost + self.noise_prior(loadings.log_noise)

    def roughness(self, loadings: Loadings) -> Tensor:
        """Rw: (outcome, column, basis)."""
        return (self.roots * loadings.curves().mT[:, :, None]).sum(-1)

    def matrices(self) -> Tensor:
        """λR'R: (outcome, column, basis, basis)."""
        return self.weights[self.owner, None, None] * (self.roots.mT @ self.roots)

    def sparing(self, loadings: Loadings) -> Self:
        """A penalty that spares the shapes of these loadings, whatever their size.

        The plain penalty pulls a wavy eigenfunction's eigenvalue down, since a smaller curve is a
        smoother one. It also pulls on a mean along the shared loadings, which the data hold only
        loosely after dropout. Both pulls are biases, and this takes them away.
        """
        _, shared, specific = loadings.columns
        curves, roots = loadings.curves(), self.roots.clone()
        identity = torch.eye(curves.shape[1], dtype=curves.dtype, device=curves.device)
        for columns, spared, pooled in (
            (slice(0, 1), shared, False),
            (shared, shared, len(loadings.shared) == 1),
            (specific, specific, loadings.pools_specific),
        ):
            if roots[:, columns].numel():
                weight = self.weights[self.owner[:, columns][:, 0], None, None]
                rough = roots[:, columns][:, 0] @ curves[..., spared]
                spread = SIZE_VARIANCE * weight * rough @ rough.mT
                values, vectors = torch.linalg.eigh(
                    identity + (spread.sum(0, True) if pooled else spread)
                )
                roots[:, columns] = (vectors * values[:, None].rsqrt()).mT[:, None] @ roots[
                    :, columns
                ]
        return self._replace(roots=roots)


def _root(basis: SplineBasis, order: int, most: float) -> Tensor:
    """R (basis, basis), scaled so that the smoothest penalised shape of unit norm costs 1."""
    values, vectors = torch.linalg.eigh(basis.roughness(order))
    # Shapes a million times dearer are gone either way; the cap keeps the systems well conditioned.
    costs = (values[order:] / values[order : order + 1]).clamp(max=most)
    return torch.cat([torch.zeros_like(values[:order]), costs]).sqrt()[:, None] * vectors.T
