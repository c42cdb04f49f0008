"""The Gaussian outcomes' share of the derivatives, which goes with conditioning on them exactly.

With w the effects that an outcome sees, its log density is -w'U'GUw/2 - n log σ, where G is the
Gram matrix of (basis, y) and U = (-W; 1, 0, ...)/σ. So its score in U is (Nw)w', with N = -GU.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.estimation import derivatives
from torchfjm.nn.integrate.sums import VisitSums
from torchfjm.nn.likelihood.objective import Objective, RowPosterior
from torchfjm.nn.loadings import MixedParameters


def scaled_curves(loadings: MixedParameters) -> Tensor:
    """U: (outcome, basis + 1, effect)."""
    curves = loadings.curves()
    unit = pad(torch.ones_like(curves[:, :1, :1]), (0, curves.shape[2] - 1))
    return torch.cat([-curves, unit], 1) * (-loadings.log_noise / 2).exp()[:, None, None]


def seen_effects(loadings: MixedParameters) -> Tensor:
    """The positions of w among all the effects: (outcome, effect)."""
    common = loadings.columns[2].start
    every = torch.arange(loadings.n_columns, device=loadings.mean.device)
    specific = every[common:].view(len(loadings.mean), loadings.specific.shape[-1])
    return torch.cat([every[:common].expand(len(specific), -1), specific], 1)


def bordered_gram(sums: VisitSums, band_to_gram: Tensor) -> Tensor:
    """G: (outcome, subject, basis + 1, basis + 1)."""
    gram = pad(band_to_gram, (0, 1, 0, 1))
    gram = (sums.gram.mT @ gram.flatten(1)).unflatten(2, gram.shape[1:])
    gram[..., -1, :-1] = gram[..., :-1, -1] = sums.cross.mT
    gram[..., -1, -1] = sums.square
    return gram


def serial_gradient(
    objective: Objective, posterior: RowPosterior, moments: Tensor, apart: bool
) -> Tensor:
    """In `shape`, on which G depends, from E[ww'] (outcome, subject, effect, effect).

    It has a row for each subject if they are wanted `apart`, and otherwise one for them all.
    """
    loadings, family = objective.parameters.loadings, objective.model.mfmm.family

    def expected(shape: Tensor) -> Tensor:
        total = shape.new_zeros(())
        for series in posterior.subjects.observations.serial:
            at, residuals = series.outcome, series.residual_columns(loadings)
            white, log_det = family.each[at].whiten(series, residuals, shape[family.place(at)])
            misfit = (white.mT @ white * moments[at]).sum((1, 2)) / loadings.log_noise[at].exp()
            total = total - (misfit + log_det * posterior.subjects.weights) / 2
        return total

    if not apart:
        return derivatives.gradient(lambda x: expected(x).sum(), loadings.shape)[None]
    shape, step = loadings.shape, torch.finfo(moments.dtype).eps ** (1 / 3)
    moves = step * torch.ones_like(shape).diag()
    return torch.stack([expected(shape + x) - expected(shape - x) for x in moves], 1) / (2 * step)
