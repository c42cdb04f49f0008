"""A joint model's parameters as plain tensors, which is how the likelihood takes them."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.trajectories.loadings import Loadings


class Parameters(NamedTuple):
    """The paper's Ω, on the working scale: standardised data and unit-variance scores."""

    loadings: Loadings
    weight: Tensor
    """γ for the covariates and then the association's features: (cause, feature)."""
    baseline: Tensor
    """The coefficients of smooth baselines, cause by cause: (coefficient)."""
    log_jumps: Tensor
    """Those of Breslow's baselines: (jump)."""

    def tensors(self) -> tuple[Tensor, ...]:
        return (*self.loadings, self.weight, self.baseline, self.log_jumps)

    def to_vector(self) -> Tensor:
        return torch.cat([tensor.flatten() for tensor in self.tensors()])

    def from_vector(self, vector: Tensor) -> Self:
        """Parameters shaped like these, with the values of `vector`."""
        shapes = [tensor.shape for tensor in self.tensors()]
        parts = vector.split([shape.numel() for shape in shapes])
        *loadings, weight, baseline, log_jumps = map(Tensor.reshape, parts, shapes)
        return type(self)(Loadings(*loadings), weight, baseline, log_jumps)

    def places(self) -> Self:
        """Parameters shaped like these, whose values are their own positions in `to_vector`."""
        size = sum(tensor.numel() for tensor in self.tensors())
        return self.from_vector(torch.arange(size, device=self.weight.device))

    def to_theta(self) -> Tensor:
        """θ (entry): all but the jumps."""
        return torch.cat([tensor.flatten() for tensor in self.tensors()[:-1]])

    def from_theta(self, theta: Tensor) -> Self:
        jumps = self.log_jumps
        return self._replace(log_jumps=jumps[:0]).from_vector(theta)._replace(log_jumps=jumps)
