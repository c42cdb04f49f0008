"""The paper's three measures of how far an iteration moved."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel import Processes


class Changes(NamedTuple):
    relative_change: float
    """The largest change in a parameter, as a share of its size."""
    absolute_change: float
    """The largest change in a parameter, in the user's units."""
    likelihood_change: float
    """The change in the log likelihood, as a share of its size."""


class Criteria:
    """Measures each state of a model, with orthogonal loadings, against the one before."""

    def __init__(
        self,
        model: JointModel,
        parameters: Parameters,
        log_likelihood: float,
        offset: float,
        processes: Processes,
    ) -> None:
        self.model, self.offset, self.processes = model, offset, processes
        self.omega, self.log_likelihood = self._omega(parameters), log_likelihood

    def update(self, parameters: Parameters, log_likelihood: float) -> Changes:
        omega = self._omega(parameters)
        change = (omega - self.omega).abs()
        largest = torch.stack([change / (self.omega.abs() + self.offset), change]).amax(1)
        relative, absolute = self.processes.decide(largest)
        gain = abs(log_likelihood - self.log_likelihood) / (abs(self.log_likelihood) + self.offset)
        self.omega, self.log_likelihood = omega, log_likelihood
        return Changes(relative, absolute, gain)

    def _omega(self, parameters: Parameters) -> Tensor:
        """Ω, all the parameters as the paper writes them."""
        self.estimates = self.model.estimates(parameters)
        loadings, mixed = parameters.loadings, self.model.mfmm
        constant = mixed.outcomes.center[:, None] * mixed.basis.legendre[:, 0]
        parts = [
            parameters.log_jumps.exp(),
            parameters.baseline,
            constant + mixed.outcomes.spread[:, None] * loadings.mean[..., 0],
            *(x / x.norm(dim=1, keepdim=True) for x in (loadings.shared, loadings.specific)),
            *(group.values for group in self.estimates.values()),
        ]
        return torch.cat([part.flatten() for part in parts]).nan_to_num()
