"""Starting values. They follow any change of the outcomes' order, units or signs."""

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import solve, within
from torchfjm.estimation.outcomes.data import OutcomeData
from torchfjm.estimation.outcomes.moments import rough_covariances
from torchfjm.nn.loadings import MixedParameters

LEAST_EIGENVALUE = 1e-3


def moment_loadings(data: OutcomeData) -> MixedParameters:
    """Pooled means and rough covariances."""
    basis, like, gram = data.model.basis, data.model.loadings(), data.gram()
    smooth = gram + 1e-2 * basis.roughness(2) + 1e-6 * basis.roughness(1)
    mean, right = torch.zeros_like(like.mean), data.totals.cross[..., None]
    if (allowed := data.model._projectors()) is not None:
        mean = like.mean.detach().clone()  # which has any offsets
        smooth, right = within(allowed[:, 0], smooth, right - smooth @ mean[..., :1])
    mean[..., :1] += solve(smooth, right)
    leading = torch.linalg.eigh(level_correlations(data, mean[..., 0])).eigenvectors[:, -1]
    signs = torch.where(leading < 0, -1.0, 1.0).to(mean)

    size = min(basis.n_splines, 4 + max(like.shared.shape[-1], like.specific.shape[-1]))
    shared, specific, noise = rough_covariances(data, mean[..., 0], signs, size)

    smooth_shapes = torch.linalg.qr(basis.legendre[:, :size]).Q

    def leading_part(covariance: Tensor, like: Tensor) -> Tensor:
        # A component that the moments do not find still starts smooth, not in the null space.
        inner = smooth_shapes.T @ covariance @ smooth_shapes
        values, vectors = (x.flip(-1)[..., : like.shape[-1]] for x in torch.linalg.eigh(inner))
        return (smooth_shapes @ vectors * values.clamp(min=LEAST_EIGENVALUE).sqrt()).expand_as(like)

    if data.model.has_scales:
        shared = leading_part(shared, like.shared)
    else:
        shared = 0.6 * data.model.shared.reference.view_as(like.shared)
    return MixedParameters(
        mean=mean,
        shared=shared,
        specific=leading_part(specific, like.specific),
        scale=signs[: len(like.scale)],
        specific_scale=signs[: len(like.specific_scale)],
        log_noise=noise.log(),
        shape=like.shape.detach().clone(),
    )


def level_correlations(data: OutcomeData, mean: Tensor) -> Tensor:
    """How the subjects' average residuals from `mean` go together: (outcome, outcome)."""
    basis = data.model.basis
    constant = basis.legendre[:, 0]
    mean_on_band = torch.einsum("a,pab,jb->jp", constant, basis.band_to_gram, mean)
    together = mean.new_zeros(len(mean), len(mean))
    for sums in data.chunks:
        total = constant @ sums.cross - (mean_on_band[:, None] @ sums.gram)[:, 0]
        level = total / (sums.size + 1)
        together += level @ level.T
    data.processes.add_up([together])
    spread = together.diagonal().sqrt().clamp(min=1e-150)
    return together / spread / spread[:, None]


def random_loadings(
    crude: MixedParameters, legendre: Tensor, generator: torch.Generator
) -> MixedParameters:
    """`crude` with other smooth eigenfunctions, and another split between the two processes."""

    def draw(like: Tensor) -> Tensor:
        noise = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
        size = torch.rand((), generator=generator, dtype=like.dtype, device="cpu")
        decay = 0.6 ** torch.arange(len(legendre), device=like.device)[:, None]
        return legendre @ (noise.to(like) * decay) * (0.1 + size.item())

    return crude._replace(shared=draw(crude.shared), specific=draw(crude.specific))


def resized_loadings(other: MixedParameters, crude: MixedParameters) -> MixedParameters:
    """A fit at other ranks, with components dropped, or with small ones added from `crude`."""

    def resized(old: Tensor, like: Tensor) -> Tensor:
        kept = old[..., : like.shape[-1]].expand(*like.shape[:-1], -1)
        return torch.cat([kept, 0.5 * like[..., old.shape[-1] :]], -1)

    old = other.rescaled(by_first=False)
    return old._replace(
        shared=resized(old.shared, crude.shared),
        specific=resized(old.specific, crude.specific),
        specific_scale=resized(old.specific_scale, crude.specific_scale),
    )
