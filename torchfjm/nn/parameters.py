"""A joint model's parameters as named tensors, which is how the likelihood takes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.loadings import MixedParameters


@dataclass(frozen=True, eq=False)
class Parameters:
    """The paper's Ω, on the working scale: standardised data and unit-variance scores.

    A saved covariance and a stopped run list them in the order of `named`. So a new name goes just
    before `log_jumps`, which is last, and only in the models that have it.
    """

    named: Mapping[str, Tensor]

    def __getitem__(self, name: str) -> Tensor:
        return self.named[name]

    @property
    def loadings(self) -> MixedParameters:
        return MixedParameters(*(self.named[name] for name in MixedParameters._fields))

    @property
    def weight(self) -> Tensor:
        """γ for the covariates and then the association's features: (cause, feature)."""
        return self.named["weight"]

    @property
    def baseline(self) -> Tensor:
        """The coefficients of smooth baselines, cause by cause: (coefficient)."""
        return self.named["baseline"]

    @property
    def log_jumps(self) -> Tensor:
        """Those of Breslow's baselines: (jump)."""
        return self.named["log_jumps"]

    def replace(self, loadings: MixedParameters | None = None, **named: Tensor) -> Self:
        return type(self)({**self.named, **(loadings._asdict() if loadings else {}), **named})

    def to_vector(self) -> Tensor:
        return torch.cat([tensor.flatten() for tensor in self.named.values()])

    def from_vector(self, vector: Tensor) -> Self:
        """Parameters shaped like these, with the values of `vector`."""
        parts = zip(self.named.items(), vector.split(self._sizes()), strict=True)
        return type(self)({name: part.reshape(like.shape) for (name, like), part in parts})

    def places(self) -> Self:
        """Parameters shaped like these, whose values are their own positions in `to_vector`."""
        return self.from_vector(torch.arange(sum(self._sizes()), device=self.weight.device))

    def to_theta(self) -> Tensor:
        """θ (entry): all but the jumps."""
        return self.replace(log_jumps=self.log_jumps[:0]).to_vector()

    def from_theta(self, theta: Tensor) -> Self:
        jumps = self.log_jumps
        return self.replace(log_jumps=jumps[:0]).from_vector(theta).replace(log_jumps=jumps)

    def _sizes(self) -> list[int]:
        return [tensor.numel() for tensor in self.named.values()]


class GaussianPrior(NamedTuple):
    """Minus its log density is ‖Rx - m‖² / 2, where x is the parameter called `name`, flattened."""

    name: str
    root: Tensor
    """R: (row, entry)."""
    is_weighted: bool = False
    """Whether it is also multiplied by a precision, and counts against the degrees of freedom."""
    label: tuple[str, str] = ("", "")
    """What kind of prior it is, and a pattern for what it is on."""
    precision: float | None = None
    """None if the marginal likelihood chooses it, as it does the smoothing."""
    mean: Tensor | float = 0.0
    """m"""

    def whitened(self, parameters: Parameters) -> Tensor:
        return self.root @ parameters[self.name].flatten() - self.mean
