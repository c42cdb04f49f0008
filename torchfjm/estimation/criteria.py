"""The paper's three measures of how far an iteration moved."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.joint import JointModel


class Changes(NamedTuple):
    relative_change: float
    """The largest change in a parameter, as a share of its size."""
    absolute_change: float
    """The largest change in a parameter, in the user's units."""
    likelihood_change: float
    """The change in the log likelihood, as a share of its size."""


class Criteria:
    """Measures each state of a model against the one before."""

    def __init__(self, model: JointModel, log_likelihood: float, offset: float) -> None:
        self.model, self.offset = model, offset
        self.omega, self.log_likelihood = _omega(model), log_likelihood

    def update(self, log_likelihood: float) -> Changes:
        omega = _omega(self.model)
        change = (omega - self.omega).abs()
        largest = torch.stack([change / (self.omega.abs() + self.offset), change]).amax(1)
        relative, absolute = largest.tolist()
        gain = abs(log_likelihood - self.log_likelihood) / (abs(self.log_likelihood) + self.offset)
        self.omega, self.log_likelihood = omega, log_likelihood
        return Changes(relative, absolute, gain)


@torch.no_grad()
def _omega(model: JointModel) -> Tensor:
    """Ω, all the parameters as the paper writes them."""
    mfmm = model.mfmm
    constant = mfmm.center[:, None] * mfmm.basis.legendre[:, 0]
    parts = (
        model.head.baseline.log_jumps.exp(),
        model.coefficients,
        constant + mfmm.spread[:, None] * mfmm.mean_coefficients,
        mfmm.scale,
        mfmm.noise_variance,
        mfmm.shared.eigenvectors,
        mfmm.shared_eigenvalues,
        mfmm.specific.eigenvectors,
        mfmm.specific_eigenvalues,
    )
    return torch.cat([part.flatten() for part in parts])
