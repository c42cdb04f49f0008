"""Starting values. They follow any change of the outcomes' order, units or signs."""

import torch
from torch import Tensor

from torchfjm.estimation.engines.exact.engine import Problem
from torchfjm.estimation.engines.outcomes.moments import rough_covariances
from torchfjm.estimation.linear_algebra import solve
from torchfjm.nn.likelihoods.base import Parameters
from torchfjm.nn.trajectories.loadings import Loadings

LEAST_EIGENVALUE = 1e-3


def crude_start(problem: Problem) -> Parameters:
    """Pooled means, rough covariances, no association and the Nelson-Aalen hazard."""
    basis, like = problem.model.mfmm.basis, problem.model.working_parameters()
    gram = torch.tensordot(problem.totals.gram, basis.band_to_gram, 1)
    smooth = gram + 1e-2 * basis.roughness(2) + 1e-6 * basis.roughness(1)
    mean = torch.zeros_like(like.loadings.mean)
    mean[..., :1] = solve(smooth, problem.totals.cross[..., None])
    leading = torch.linalg.eigh(level_correlations(problem, mean[..., 0])).eigenvectors[:, -1]
    signs = torch.where(leading < 0, -1.0, 1.0).to(mean)

    size = min(
        basis.n_basis, 4 + max(like.loadings.shared.shape[-1], like.loadings.specific.shape[-1])
    )
    shared, specific, noise = rough_covariances(problem, mean[..., 0], signs, size)

    smooth_shapes = torch.linalg.qr(basis.legendre[:, :size]).Q

    def leading_part(covariance: Tensor, like: Tensor) -> Tensor:
        # A component that the moments do not find still starts smooth, not in the null space.
        inner = smooth_shapes.T @ covariance @ smooth_shapes
        values, vectors = (x.flip(-1)[..., : like.shape[-1]] for x in torch.linalg.eigh(inner))
        return (smooth_shapes @ vectors * values.clamp(min=LEAST_EIGENVALUE).sqrt()).expand_as(like)

    if len(like.loadings.scale):
        shared = leading_part(shared, like.loadings.shared)
    else:
        shared = 0.6 * problem.model.mfmm.shared.guide.view_as(like.loadings.shared)
    loadings = Loadings(
        mean=mean,
        shared=shared,
        specific=leading_part(specific, like.loadings.specific),
        scale=signs[: len(like.loadings.scale)],
        specific_scale=signs[: len(like.loadings.specific_scale)],
        log_noise=noise.log(),
    )
    log_jumps = (problem.events / problem.n_at_risk).log()
    return Parameters(loadings, torch.zeros_like(like.weight), log_jumps)


def level_correlations(problem: Problem, mean: Tensor) -> Tensor:
    """How the subjects' average residuals from `mean` go together: (outcome, outcome)."""
    basis = problem.model.mfmm.basis
    constant = basis.legendre[:, 0]
    mean_on_band = torch.einsum("a,pab,jb->jp", constant, basis.band_to_gram, mean)
    together = mean.new_zeros(len(mean), len(mean))
    for sums in (chunk.sums for chunk in problem.chunks):
        total = constant @ sums.cross - (mean_on_band[:, None] @ sums.gram)[:, 0]
        level = total / (sums.size + 1)
        together += level @ level.T
    problem.add_up([together])
    spread = together.diagonal().sqrt().clamp(min=1e-150)
    return together / spread / spread[:, None]


def random_start(crude: Parameters, legendre: Tensor, generator: torch.Generator) -> Parameters:
    """`crude` with other smooth eigenfunctions, and another split between the two processes."""

    def draw(like: Tensor) -> Tensor:
        noise = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
        size = torch.rand((), generator=generator, dtype=like.dtype, device="cpu")
        decay = 0.6 ** torch.arange(len(legendre), device=like.device)[:, None]
        return legendre @ (noise.to(like) * decay) * (0.1 + size.item())

    loadings = crude.loadings
    loadings = loadings._replace(shared=draw(loadings.shared), specific=draw(loadings.specific))
    return crude._replace(loadings=loadings)


def borrowed_start(crude: Parameters, other: Parameters, n_terms: int) -> Parameters:
    """A fit at other ranks, with components dropped, or with small ones added from `crude`."""

    def resized(old: Tensor, like: Tensor) -> Tensor:
        kept = old[..., : like.shape[-1]].expand(*like.shape[:-1], -1)
        return torch.cat([kept, 0.5 * like[..., old.shape[-1] :]], -1)

    def by_process(parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        loadings = parameters.loadings
        terms, shared, own = parameters.weight.tensor_split(
            [n_terms, n_terms + loadings.shared.shape[-1]], 1
        )
        return terms, shared, own.reshape(len(own), len(loadings.mean), loadings.specific.shape[-1])

    old, new = other.loadings.rescaled(by_first=False), crude.loadings
    loadings = old._replace(
        shared=resized(old.shared, new.shared),
        specific=resized(old.specific, new.specific),
        specific_scale=resized(old.specific_scale, new.specific_scale),
    )
    weights = map(resized, by_process(other), by_process(crude))
    return Parameters(loadings, torch.cat([x.flatten(1) for x in weights], 1), other.log_jumps)
