"""Roughness penalties on the mean curves, the loadings, and the hazard's splines."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.estimation.noise_prior import NoisePrior
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters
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
"""The prior variance that `exempting` adds for a multiple of the fitted loadings."""


class CurvePenalty(NamedTuple):
    """‖Rw‖² for the columns w of every outcome's curves W: an integrated squared derivative.

    The outcomes are standardised, so their units and order do not matter, and neither does a
    rotation of the scores. There is a weight for each mean, and then each of `OTHER_WEIGHTS`.
    """

    roots: Tensor
    """R: (outcome, column, basis, basis)."""
    owner: Tensor
    """Which weight: (outcome, column)."""
    ranks: list[int]
    """The number of parameters that each weight holds."""

    @classmethod
    def of(cls, basis: SplineBasis, loadings: Loadings, weight: float = 1.0) -> Self:
        """For weights that are chosen, or that are fixed at `weight`."""
        n_outcomes, n_basis, n_columns = loadings.curves().shape
        fixed, shared, specific = loadings.columns
        owner = torch.arange(n_outcomes, device=loadings.mean.device)[:, None].repeat(1, n_columns)
        for at, columns in enumerate([shared, specific, slice(1, fixed.stop)], n_outcomes):
            owner[:, columns] = at
        mean, other = (
            basis.roughness_root(x, STIFFEST / max(weight, 1e5)) for x in (MEAN_ORDER, OTHER_ORDER)
        )
        roots = torch.stack([mean, *[other / n_outcomes**0.5] * (n_columns - 1)])
        others = (loadings.shared, loadings.specific, loadings.mean[..., 1:])
        ranks = [max(n_basis - MEAN_ORDER, 0)] * n_outcomes
        ranks += [max(n_basis - OTHER_ORDER, 0) * x.numel() // n_basis for x in others]
        return cls(roots.expand(n_outcomes, -1, -1, -1), owner, ranks)

    def roughness(self, loadings: Loadings) -> Tensor:
        """Rw: (outcome, column, basis)."""
        return (self.roots * loadings.curves().mT[:, :, None]).sum(-1)

    def matrices(self, weights: Tensor | float) -> Tensor:
        """The weights times R'R: (outcome, column, basis, basis)."""
        each = weights[self.owner, None, None] if isinstance(weights, Tensor) else weights
        return each * (self.roots.mT @ self.roots)

    def exempting(self, loadings: Loadings, weights: Tensor) -> Self:
        """A penalty that leaves any multiple of these loadings' shapes unpenalised.

        The plain penalty shrinks a wavy eigenfunction's eigenvalue, since a smaller curve is a
        smoother one. It also moves a mean along the shared loadings, which the data hold only
        loosely after dropout. Both are biases, and this takes them away.
        """
        _, shared, specific = loadings.columns
        curves, roots = loadings.curves(), self.roots.clone()
        identity = torch.eye(curves.shape[1], dtype=curves.dtype, device=curves.device)
        for columns, exempt, pooled in (
            (slice(0, 1), shared, False),
            (shared, shared, len(loadings.shared) == 1),
            (specific, specific, loadings.pools_specific),
        ):
            if roots[:, columns].numel():
                weight = weights[self.owner[:, columns][:, 0], None, None]
                rough = roots[:, columns][:, 0] @ curves[..., exempt]
                added = SIZE_VARIANCE * weight * rough @ rough.mT
                values, vectors = torch.linalg.eigh(
                    identity + (added.sum(0, True) if pooled else added)
                )
                whitening = (vectors * values[:, None].rsqrt()).mT[:, None]
                roots[:, columns] = whitening @ roots[:, columns]
        return self._replace(roots=roots)


class Penalty(NamedTuple):
    """Half the weighted sum of squares of `roughness`, plus any prior on the noise."""

    weights: Tensor
    """The curves' weights, then each penalised baseline's, and then each effect's over time."""
    curves: CurvePenalty
    hazard_root: Tensor
    """On the baselines' coefficients and then on γ: (row, coefficient)."""
    owner: Tensor
    """The weight of each entry of `roughness`."""
    ranks: Tensor
    """The number of parameters that each weight holds."""
    noise_prior: NoisePrior

    @classmethod
    def uniform(cls, model: JointModel, weight: float, baseline_weight: float = 1.0) -> Self:
        """With one `weight` for all the curves, and no prior."""
        loadings = model.working_parameters().loadings
        curves = CurvePenalty.of(model.mfmm.basis, loadings, weight)
        roots, effects = [x.roughness() for x in model.baselines], model.terms.roughness()
        sizes = [len(root) for root in (*roots, *effects) if len(root)]
        on_effects = torch.cat([curves.roots.new_zeros(0, model.terms.source.numel()), *effects])
        owners = [at for at, size in enumerate(sizes, len(curves.ranks)) for _ in range(size)]
        owner = curves.owner.repeat_interleave(model.mfmm.basis.n_basis)
        return cls(
            weights=curves.roots.new_tensor(
                [weight] * len(curves.ranks) + [baseline_weight] * len(sizes)
            ),
            curves=curves,
            hazard_root=torch.block_diag(*roots, on_effects),
            owner=torch.cat([owner, owner.new_tensor(owners)]),
            ranks=curves.roots.new_tensor(curves.ranks + sizes),
            noise_prior=NoisePrior.none(loadings.log_noise),
        )

    def __call__(self, parameters: Parameters) -> Tensor:
        cost = self.weights[self.owner] @ self.roughness(parameters).square() / 2
        return cost + self.noise_prior(parameters.loadings.log_noise)

    def roughness(self, parameters: Parameters) -> Tensor:
        of_curves = self.curves.roughness(parameters.loadings).flatten()
        hazard = torch.cat([parameters.baseline, parameters.weight.flatten()])
        return torch.cat([of_curves, self.hazard_root @ hazard])
