"""A quick moment estimate of the two covariances, for EM to start from.

EM rotates its loadings slowly, and from shapes chosen blindly it can settle with a specific
component in the shared process. One Fisher-scoring step for unrestricted covariances, on a few
polynomials and a sample of subjects, tells the two apart.
"""

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import solve
from torchfjm.estimation.outcomes.data import OutcomeData, in_sample
from torchfjm.nn.integrate.sums import VisitSums

SAMPLE = 10_000
"""Subjects times outcomes."""


def rough_covariances(
    data: OutcomeData, mean: Tensor, signs: Tensor, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    """C₀ and C₁ (basis, basis) within the first `size` polynomials, and σ² (outcome)."""
    basis = data.model.basis
    share = 1 / (1 + data.n_subjects * len(mean) // SAMPLE)
    parts = zip(*(_sample(chunk, share) for chunk in data.chunks), strict=True)
    sums = VisitSums(*(torch.cat(part, -1) for part in parts))

    # Scaled so that the working covariance of the polynomials' coefficients is the identity.
    decay = 0.8 * 0.5 ** torch.arange(size, dtype=mean.dtype, device=mean.device)
    curves = torch.cat(
        [mean[..., None], (basis.legendre[:, :size] * decay).expand(len(mean), -1, -1)], -1
    )
    pairs = torch.einsum("jad,pab,jbe->jpde", curves, basis.band_to_gram, curves)
    full = (sums.gram.mT @ pairs.flatten(2)).unflatten(2, pairs.shape[2:])
    projected = sums.cross.mT @ curves
    gram, cross = full[..., 1:, 1:].contiguous(), (projected - full[..., 0])[..., 1:, None]
    square = sums.square - 2 * projected[..., 0] + full[..., 0, 0]

    identity, noise = torch.ones_like(decay).diag(), torch.full_like(signs, 0.2)
    fitted, weight = cross.new_empty(cross.shape), torch.empty_like(gram)

    def regress_on_polynomials(at: int) -> None:
        inverse = torch.linalg.inv_ex(gram[at] + noise[at] * identity).inverse
        fitted[at], weight[at] = inverse @ cross[at], inverse @ gram[at]

    for _ in range(2):
        list(data.processes.map(regress_on_polynomials, range(len(noise))))
        residual = square - (fitted * (2 * cross - gram @ fitted)).sum((2, 3))
        totals = torch.stack([residual, sums.size - weight.diagonal(0, 2, 3).sum(2)]).sum(-1)
        data.processes.add_up([totals])
        noise = ((totals[0] + 0.2) / (totals[1] + 1)).clamp(min=1e-4)

    # With u a subject's fitted coefficients and A their `weight`, E[u_j u_k'] = A_j C₀ A_k, and
    # E[uu'] = A + A (C₀ + C₁ - I) A.
    fitted, weight = fitted[..., 0] * signs[:, None, None], weight.flatten(2)
    own = [x.flatten(0, 1).T @ x.flatten(0, 1) for x in (weight, fitted)]
    across = [x.sum(0).T @ x.sum(0) - same for x, same in zip((weight, fitted), own, strict=True)]
    own[1] -= weight.sum((0, 1)).view(size, size)
    data.processes.add_up([*own, *across])

    def regress(normal: Tensor, products: Tensor) -> Tensor:
        normal = normal.view(size, size, size, size).transpose(1, 2).reshape(size**2, -1)
        ridge = normal.new_ones(size**2).diag()
        return solve(normal + ridge, products.reshape(-1, 1)).view(size, size)

    total = identity + regress(*own)
    shared = regress(*across) if len(mean) > 1 else total
    back = curves[0, :, 1:]
    return back @ shared @ back.T, back @ (total - shared) @ back.T, noise


def _sample(sums: VisitSums, share: float) -> VisitSums:
    (chosen,) = in_sample(sums, share).nonzero(as_tuple=True)
    return VisitSums(*(tensor[..., chosen] for tensor in sums))
