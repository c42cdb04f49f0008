"""Roughness penalties on the mean curves, the loadings, and the hazard's splines.

The paper has no penalty, and `smoothing=0` gives its estimator. Otherwise a fit maximises the log
of its equation 6, less half a weighted sum of integrated squared derivatives, as for penalised
splines. `optimise/smoothing.py` chooses the weights.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.estimation.noise_prior import NoisePrior
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.joint import JointModel
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.parameters import GaussianPrior, Parameters

MEAN_DERIVATIVE = 3
"""The derivative of a mean that is penalised. The third leaves parabolas alone. A mean's curvature
trades off against the first loading when dropout is informative, so shrinking it would bias both.
"""
OTHER_DERIVATIVE = 2
"""That of the loadings, and of the covariates' effects on the means."""
OTHER_WEIGHTS = ("shared", "specific", "mean_effects")
"""The smoothing weights that follow those of the means, in order."""
MOST_RELATIVE_COST = 1e6
"""No shape costs more than this many times the smoothest one that is penalised."""
MOST_COST = 1e11
"""Nor more than this, once it is multiplied by a fixed weight. Such a shape is gone either way, and
beyond this the penalty's rounding would swamp the information."""
MULTIPLE_VARIANCE = 10.0
"""The prior variance that `exempting` adds for a multiple of the fitted loadings."""
LEAST_COMMON_PRECISION = 100.0
"""Under `shrinkage: auto`, of the standardised coefficients of the markers that are not kept."""


class CurvePenalty(NamedTuple):
    """‖Rc‖² for the columns c of every outcome's curves W: an integrated squared derivative.

    The columns are the paper's α_j, any covariates' effects, β_j Θ₀D₀^½ and β_j Θ₁D₁^½.

    The outcomes are standardised, so their units and order do not matter, and neither does a
    rotation of the scores. There is a weight for each mean, and then each of `OTHER_WEIGHTS`.
    """

    roots: Tensor
    """R: (outcome, column, basis, basis)."""
    owner: Tensor
    """The position of each column's smoothing weight: (outcome, column)."""
    ranks: list[int]
    """The rank of each weight's penalty: the number of parameters that it shrinks."""

    @classmethod
    def of(cls, basis: SplineBasis, loadings: MixedParameters, weight: float = 1.0) -> Self:
        """For curves shaped like `loadings`. Give the smoothing `weight` if it is fixed."""
        n_outcomes, n_basis, n_columns = loadings.curves().shape
        fixed, shared, specific = loadings.columns
        owner = torch.arange(n_outcomes, device=loadings.mean.device)[:, None].repeat(1, n_columns)
        mean_effects = slice(1, fixed.stop)
        for at, columns in enumerate([shared, specific, mean_effects], n_outcomes):
            owner[:, columns] = at
        cap = MOST_COST / max(weight, MOST_COST / MOST_RELATIVE_COST)
        mean, other = (basis.roughness_root(x, cap) for x in (MEAN_DERIVATIVE, OTHER_DERIVATIVE))
        # The other columns' roughness is averaged over the outcomes, which share their weights.
        roots = torch.stack([mean, *[other / n_outcomes**0.5] * (n_columns - 1)])
        others = (loadings.shared, loadings.specific, loadings.mean[..., 1:])
        ranks = [max(basis.n_splines - MEAN_DERIVATIVE, 0)] * n_outcomes
        ranks += [max(basis.n_splines - OTHER_DERIVATIVE, 0) * x.numel() // n_basis for x in others]
        return cls(roots.expand(n_outcomes, -1, -1, -1), owner, ranks)

    def roughness(self, loadings: MixedParameters) -> Tensor:
        """Rc: (outcome, column, basis)."""
        return (self.roots * loadings.curves().mT[:, :, None]).sum(-1)

    def matrices(self, weights: Tensor | float) -> Tensor:
        """The weights times R'R: (outcome, column, basis, basis)."""
        each = weights[self.owner, None, None] if isinstance(weights, Tensor) else weights
        return each * (self.roots.mT @ self.roots)

    def exempting(self, loadings: MixedParameters, weights: Tensor) -> Self:
        """The same penalty, except that multiples of these loadings are almost free.

        The plain penalty shrinks a wavy eigenfunction's eigenvalue, since a smaller curve is a
        smoother one. It also moves a mean along the shared loadings, which the data hold only
        loosely after dropout. Both are biases, and this takes them away.

        As a prior, a penalty of weight λ says that Rc ~ N(0, I/λ). Let c also have a part Ca, where
        C holds the present loadings and a ~ N(0, τI), with τ the `MULTIPLE_VARIANCE`. Integrating a
        out gives a penalty of the same form, with (I + τλ RCC'R')^(-1/2) R in place of R.
        """
        mean, (_, shared, specific) = slice(0, 1), loadings.columns
        curves, roots = loadings.curves(), self.roots.clone()
        identity = torch.eye(curves.shape[1], dtype=curves.dtype, device=curves.device)
        for columns, exempt, pooled in (
            (mean, shared, False),
            (shared, shared, len(loadings.shared) == 1),
            (specific, specific, loadings.pools_specific),
        ):
            if roots[:, columns].numel():
                weight = weights[self.owner[:, columns][:, 0], None, None]
                rough = roots[:, columns][:, 0] @ curves[..., exempt]
                added = MULTIPLE_VARIANCE * weight * rough @ rough.mT
                values, vectors = torch.linalg.eigh(
                    identity + (added.sum(0, True) if pooled else added)
                )
                whitening = (vectors * values[:, None].rsqrt()).mT[:, None]
                roots[:, columns] = whitening @ roots[:, columns]
        return self._replace(roots=roots)


class Penalty(NamedTuple):
    """Half the weighted sum of squares of `roughness`, plus any weak priors."""

    weights: Tensor
    """The curves' weights, and then those of `smoothed`."""
    curves: CurvePenalty
    smoothed: list[GaussianPrior]
    """The priors whose weights follow those of the curves."""
    owner: Tensor
    """The position in `weights` for each entry of `roughness`."""
    ranks: Tensor
    """The rank of each weight's penalty: the number of parameters that it shrinks."""
    noise_prior: NoisePrior
    fixed: list[GaussianPrior]
    """The priors with no weight."""

    @classmethod
    def uniform(cls, model: JointModel, weight: float, baseline_weight: float = 1.0) -> Self:
        """With one `weight` for all the curves, and no prior on the noise."""
        loadings = model.working_parameters().loadings
        curves = CurvePenalty.of(model.mfmm.basis, loadings, weight)
        priors = model.priors()
        smoothed = [prior for prior in priors if prior.is_weighted]
        sizes = [len(prior.root) for prior in smoothed]
        owners = [at for at, size in enumerate(sizes, len(curves.ranks)) for _ in range(size)]
        owner = curves.owner.repeat_interleave(model.mfmm.basis.n_basis)
        return cls(
            weights=curves.roots.new_tensor(
                [weight] * len(curves.ranks) + [x.precision or baseline_weight for x in smoothed]
            ),
            curves=curves,
            smoothed=smoothed,
            owner=torch.cat([owner, owner.new_tensor(owners)]),
            ranks=curves.roots.new_tensor(curves.ranks + sizes),
            noise_prior=NoisePrior.none(loadings.log_noise),
            fixed=[prior for prior in priors if not prior.is_weighted],
        )

    def __call__(self, parameters: Parameters) -> Tensor:
        cost = self.weights[self.owner] @ self.roughness(parameters).square() / 2
        cost = sum((prior.whitened(parameters).square().sum() / 2 for prior in self.fixed), cost)
        return cost + self.noise_prior(parameters["log_noise"])

    def owners(self, kind: str) -> list[int]:
        """The positions in `weights` of the priors of one kind, such as the centres'."""
        return [
            at for at, x in enumerate(self.smoothed, len(self.curves.ranks)) if x.label[0] == kind
        ]

    def on_weight(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The weighted priors' gradient in γ, and their Hessian's diagonal, each shaped as γ."""
        total = parameters.weight.new_zeros(2, parameters.weight.numel())
        for weight, prior in zip(
            self.weights[len(self.curves.ranks) :], self.smoothed, strict=True
        ):
            if prior.name == "weight":
                total[0] += weight * prior.whitened(parameters) @ prior.root
                total[1] += weight * prior.root.square().sum(0)
        return total[0].view_as(parameters.weight), total[1].view_as(parameters.weight)

    def roughness(self, parameters: Parameters) -> Tensor:
        of_curves = self.curves.roughness(parameters.loadings).flatten()
        return torch.cat([of_curves, *(prior.whitened(parameters) for prior in self.smoothed)])
