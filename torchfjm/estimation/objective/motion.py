"""Letting sampled points move with the parameters, which takes the noise out of the derivatives.

Fisher's and Louis's identities hold the scores still. Where a subject's visits pin their curves,
that makes the complete data's score large, and the information a small difference of large terms,
which sampling error swamps. So when the curves' coefficients change, the scores take the least-
squares step that keeps the curves at the visits as they were. The likelihood is the same for any
such change of variables, and the identities are applied after it.

The effects are v = (fixed, η). The Gaussian outcomes and the prior give the log density -v'Qv/2,
and the other measurements roughly -f'Kf/2 about their mode, where f = Ωv.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


class Motion:
    """For some subjects. Every expectation has been multiplied by how many times they count.

    Args:
        precision: Q (subject, effect, effect), without the prior.
        curves: Ω (function, effect).
        stiffness: KΩ (subject, function, effect).
        n_fixed: The effects before η.
        moments: E[vv'] (subject, effect, effect).
        slopes: E[ρv'] (subject, function, effect), where ρ is the factors' gradient in f.
    """

    def __init__(
        self,
        precision: Tensor,
        curves: Tensor,
        stiffness: Tensor,
        n_fixed: int,
        moments: Tensor,
        slopes: Tensor,
    ) -> None:
        self.n_fixed, self.moments, self.slopes = n_fixed, moments, slopes
        self.curves, self.stiffness = curves[:, n_fixed:], stiffness[..., n_fixed:]
        self.of_scores = curves.new_ones(curves.shape[1]).diag()[n_fixed:]
        self.precision = precision[:, n_fixed:] + self.of_scores
        """The rows of Q for η."""
        whole = self.precision[..., n_fixed:] + self.curves.T @ self.stiffness
        self.covariance = torch.linalg.inv_ex(whole).inverse

    def corrections(self) -> tuple[Tensor, Tensor]:
        """What the gradient gains: a term to add to E[vv'], and one to add to E[ρv'].

        They would be 0 under exact integration, by Stein's identity.
        """
        pull = self.curves.T @ self.slopes - self.precision @ self.moments
        found = self.covariance @ (pull + self.moments[:, :1, :1] * self.of_scores)
        return pad(found, (0, 0, self.n_fixed, 0)), -self.stiffness @ found

    def move(self, gaussian: Tensor, chain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same two derivatives in θ once η moves, and what the expected Hessian gains.

        Args:
            gaussian: T (subject, effect, effect, entry), where the Gaussian score is v'Tv.
            chain: dΩ/dθ (function, effect, entry).
        """
        fixed, shape = self.n_fixed, chain.shape[1:]
        # η moves by minus this times v, for each entry of θ: (subject, score, effect × entry).
        shift = self.covariance @ (
            self.stiffness.mT @ chain.flatten(1) - gaussian[:, fixed:].flatten(2)
        )
        pulled = (self.precision.mT @ shift).unflatten(2, shape)
        change = chain - (self.curves @ shift).unflatten(2, shape)
        shift = shift.unflatten(2, shape)
        left = (
            self.moments[:, None] @ (pulled + 2 * (gaussian + gaussian.transpose(1, 2)))[:, fixed:]
        )
        left += 2 * torch.einsum("sfc,fie->sice", self.slopes, chain[:, fixed:])
        # The change in volume.
        left[:, :, fixed:] += self.moments[:, :1, :1, None] * shift[:, :, fixed:].transpose(1, 2)
        return gaussian + pulled, change, -left.flatten(0, 2).T @ shift.flatten(0, 2)
