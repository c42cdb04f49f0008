"""A Gaussian process of low rank."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import orthogonal

from torchfjm.nn.eigen import svd
from torchfjm.nn.precision import full_precision


class Process(nn.Module):
    """Orthonormal eigenvectors Θ (..., basis, rank) and their eigenvalues D (..., rank).

    They are the paper's Θ₀ and D₀, or Θ₁ and D₁ (section 3.2.1). `reference` holds a curve
    for each eigenvector, which starts there and is signed to have a positive inner product with it.
    """

    reference: Tensor

    def __init__(self, reference: Tensor) -> None:
        super().__init__()
        self.rank = reference.shape[-1]
        self.register_buffer("reference", reference.clone(), persistent=False)
        start = torch.linalg.qr(reference).Q
        decay = -torch.arange(1.0, self.rank + 1, dtype=reference.dtype, device=reference.device)
        self.log_eigenvalues = nn.Parameter(decay.repeat(*reference.shape[:-2], 1), self.rank > 0)
        self.eigenvectors = nn.Parameter(start, self.rank > 0)
        if self.rank:
            # Weight decay pulls the Cayley map towards its base, which is orthonormal. It pulls
            # the default Householder map to zero. Registering draws random numbers.
            with torch.random.fork_rng(devices=[]):
                orthogonal(self, "eigenvectors", orthogonal_map="cayley")
            self.assign(start * (decay / 2).exp())

    def __reduce__(self) -> tuple[Any, ...]:
        # Torch will not pickle the class that it makes for a parametrisation, so make it anew.
        return Process, (self.reference.to("cpu", torch.float64),), self.__dict__

    @full_precision
    def forward(self) -> Tensor:
        """The loadings ΘD^½."""
        return self.eigenvectors * (self.log_eigenvalues[..., None, :] / 2).exp()

    @torch.no_grad()
    def assign(self, loadings: Tensor) -> tuple[Tensor, Tensor]:
        """Take on the covariance of `loadings`. Returns ΘD^½, and the rotation that gave it.

        This is the eigendecomposition of ΘDΘ' in the paper's appendix D.
        """
        if not self.rank:
            return loadings, loadings[..., :0, :]
        base, singular, rotation = svd(loadings)
        leading = base[..., : self.rank]
        sign = torch.where((leading * self.reference).sum(-2, keepdim=True) < 0, -1, 1)
        leading *= sign
        rotation = rotation * sign * torch.where(singular < 0, -1, 1)[..., None, :]
        singular = singular.abs().clamp(min=torch.finfo(base.dtype).eps)
        # Plain assignment would complete the base at random, and runs would not repeat.
        self.get_buffer("parametrizations.eigenvectors.0.base").copy_(base)
        self.get_parameter("parametrizations.eigenvectors.original").zero_()
        self.log_eigenvalues.copy_(2 * singular.log())
        return leading * singular[..., None, :], rotation
