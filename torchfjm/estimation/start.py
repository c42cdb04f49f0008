"""Starting values. They follow any change of the outcomes' order, units or signs."""

import torch
from torch import Tensor

from torchfjm.estimation.linear_algebra import solve
from torchfjm.estimation.problem import Problem
from torchfjm.nn.cox import at_risk
from torchfjm.nn.likelihood import Parameters
from torchfjm.nn.scores import Loadings


def crude_start(problem: Problem) -> Parameters:
    """Pooled means, polynomial eigenfunctions, no association and the Nelson-Aalen hazard."""
    mfmm, chunks = problem.model.mfmm, problem.chunks
    basis = mfmm.basis
    gram = torch.tensordot(problem.totals.gram, basis.band_to_gram, 1)
    cross = problem.totals.cross[..., None]
    mean = solve(gram + 1e-2 * basis.roughness(2) + 1e-6 * basis.roughness(1), cross)[..., 0]

    leading = torch.linalg.eigh(level_correlations(problem, mean)).eigenvectors[:, -1]
    scale = torch.where(leading < 0, -1.0, 1.0).to(mean)

    def polynomials(rank: int) -> Tensor:
        return 0.6 * basis.legendre[:, :rank] * 0.5 ** torch.arange(rank, device=mean.device)

    loadings = Loadings(
        mean=mean,
        shared=polynomials(mfmm.shared.rank),
        specific=polynomials(mfmm.specific.rank),
        scale=scale,
        log_noise=torch.full_like(scale, -1.0),
    )
    counts = mean.new_zeros(1 + len(problem.model.head.baseline.times), 2)
    for chunk in chunks:
        counts.index_add_(
            0, chunk.n_jumps, torch.stack([chunk.event, torch.ones_like(chunk.event)], 1)
        )
    log_jumps = (counts[1:, 0] / at_risk(counts[:, 1])).log()
    return Parameters(loadings, mean.new_zeros(problem.model.n_features), log_jumps)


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
    spread = together.diagonal().sqrt().clamp(min=1e-150)
    return together / spread / spread[:, None]


def random_start(crude: Parameters, legendre: Tensor, generator: torch.Generator) -> Parameters:
    """`crude` with other smooth eigenfunctions, and another split between the two processes."""

    def draw(like: Tensor) -> Tensor:
        noise = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
        size = torch.rand((), generator=generator, dtype=like.dtype, device="cpu")
        decay = 0.6 ** torch.arange(len(like), device=like.device)[:, None]
        return legendre @ (noise.to(like) * decay) * (0.1 + size.item())

    loadings = crude.loadings
    loadings = loadings._replace(shared=draw(loadings.shared), specific=draw(loadings.specific))
    return crude._replace(loadings=loadings)
