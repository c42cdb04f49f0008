"""Roughness penalties on the mean curves and on the loadings."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.scores import Loadings

# A mean's curvature trades off against the first loading when dropout is informative, so
# shrinking it would bias both. The third derivative leaves parabolas alone.
MEAN_ORDER = 3
LOADING_ORDER = 2


class Penalty(NamedTuple):
    """½ Σ_j λ_j ‖R₃α_j‖² + ½ mean(β²) (λ_shared ‖R₂F₀‖² + λ_specific ‖R₂F₁‖²), with F = ΘD^½.

    ‖R_k a‖² is proportional to the integrated squared derivative of order k. The outcomes are
    standardised, so their units and order do not matter, and neither does a rotation of the scores.
    """

    weights: Tensor
    """λ for each outcome's mean, then for the shared and the specific loadings."""
    mean_root: Tensor
    loading_root: Tensor

    @classmethod
    def uniform(cls, basis: SplineBasis, n_outcomes: int, weight: float) -> Self:
        weights = basis.knots.new_full((n_outcomes + 2,), weight)
        return cls(weights, _root(basis, MEAN_ORDER), _root(basis, LOADING_ORDER))

    def __call__(self, loadings: Loadings) -> Tensor:
        squares = torch.stack([part.square().sum() for part in self.roughness(loadings)])
        return self.weights @ squares / 2

    def roughness(self, loadings: Loadings) -> list[Tensor]:
        """For each weight, the vector whose squared norm it multiplies."""
        size = loadings.scale.square().mean().sqrt()
        parts = (loadings.shared, loadings.specific)
        random = [size * (self.loading_root @ part).flatten() for part in parts]
        return [*(loadings.mean @ self.mean_root.T), *random]

    def by_column(self, loadings: Loadings) -> Tensor:
        """P (outcome, column, basis, basis): the penalty is ½ Σ w'Pw over the columns of W."""
        n_outcomes = len(loadings.mean)
        mean, shared, specific = self.weights.split([n_outcomes, 1, 1])
        weights = torch.cat(
            [shared.expand(loadings.shared_rank), specific.expand(loadings.specific.shape[1])]
        )
        random = weights[:, None, None] * (self.loading_root.T @ self.loading_root) / n_outcomes
        fixed = mean[:, None, None, None] * (self.mean_root.T @ self.mean_root)
        return torch.cat([fixed, random.expand(n_outcomes, -1, -1, -1)], 1)


def _root(basis: SplineBasis, order: int) -> Tensor:
    """R (penalised shape, basis), scaled so that the smoothest such shape of unit norm costs 1."""
    values, vectors = torch.linalg.eigh(basis.roughness(order))
    values, vectors = values[order:], vectors[:, order:]
    # Shapes a million times dearer are gone either way; the cap keeps the systems well conditioned.
    return (values / values[:1]).clamp(max=1e6).sqrt()[:, None] * vectors.T
