"""The multivariate functional mixed model."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import orthogonal

from torchfjm.data.batch import Batch
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.scores import Loadings, VisitSums, condition


class Scores(NamedTuple):
    """Each subject's scores, in the units of the first outcome."""

    mean: Tensor
    """(subject, score): the shared scores, then each outcome's specific ones."""
    covariance: Tensor
    """(subject, score, score)"""


class Process(nn.Module):
    """A Gaussian process of low rank: orthonormal eigenvectors Θ and their eigenvalues D."""

    def __init__(self, basis: SplineBasis, rank: int) -> None:
        super().__init__()
        self.rank = rank
        start = torch.linalg.qr(basis.legendre[:, :rank]).Q
        self.log_eigenvalues = nn.Parameter(-torch.arange(1.0, rank + 1, dtype=start.dtype))
        self.eigenvectors = nn.Parameter(start)
        if rank:
            # Weight decay pulls the Cayley map towards its base, which is orthonormal. It pulls
            # the default Householder map to zero. Registering draws random numbers.
            with torch.random.fork_rng(devices=[]):
                orthogonal(self, "eigenvectors", orthogonal_map="cayley")
            self.assign(start * (self.log_eigenvalues / 2).exp(), basis)

    def loadings(self) -> Tensor:
        """ΘD^½: (basis, rank)."""
        return self.eigenvectors * (self.log_eigenvalues / 2).exp()

    @torch.no_grad()
    def assign(self, loadings: Tensor, basis: SplineBasis) -> Tensor:
        """Take on the covariance of `loadings`. Returns the rotation that they underwent.

        Eigenvalues descend. Eigenfunction k has a positive inner product with the Legendre
        polynomial of degree k - 1: the first has a positive integral, and the second rises.
        """
        if not self.rank:
            return loadings.new_zeros(0, 0)
        base, singular, rotation = torch.linalg.svd(loadings)
        sign = torch.where(
            (base[:, : self.rank] * basis.legendre[:, : self.rank]).sum(0) < 0, -1, 1
        )
        base[:, : self.rank] *= sign
        # Plain assignment would complete the base at random, and runs would not repeat.
        self.get_buffer("parametrizations.eigenvectors.0.base").copy_(base)
        self.get_parameter("parametrizations.eigenvectors.original").zero_()
        self.log_eigenvalues.copy_(2 * singular.clamp(min=torch.finfo(base.dtype).eps).log())
        return rotation.T * sign


class MFMM(nn.Module):
    """Y_j(t) = μ_j(t) + β_j {U(t) + W_j(t)} + noise: a shared process and one per outcome.

    The parameters describe the outcomes after `center` and `spread` (outcome) have standardised
    them, which keeps any optimiser well scaled. Inputs, outputs and properties are in the user's
    units.
    """

    center: Tensor
    spread: Tensor

    def __init__(
        self,
        basis: SplineBasis,
        n_outcomes: int,
        shared_rank: int = 2,
        specific_rank: int = 2,
        center: Tensor | None = None,
        spread: Tensor | None = None,
    ) -> None:
        super().__init__()
        if not (1 <= shared_rank <= basis.n_basis and 0 <= specific_rank <= basis.n_basis):
            raise ValueError(
                f"Need 1 <= shared_rank <= {basis.n_basis} and 0 <= specific_rank <= "
                f"{basis.n_basis}, the size of the basis, not {shared_rank} and {specific_rank}."
            )
        self.n_outcomes = n_outcomes
        self.n_scores = shared_rank + n_outcomes * specific_rank
        self.basis = basis
        self.shared = Process(basis, shared_rank)
        self.specific = Process(basis, specific_rank)
        ones = basis.knots.new_ones(n_outcomes)
        self.mean_coefficients = nn.Parameter(ones.new_zeros(n_outcomes, basis.n_basis))
        self.relative_scale = nn.Parameter(ones[1:].clone())
        self.log_noise = nn.Parameter(-ones)
        self.register_buffer("center", 0 * ones if center is None else center.to(ones, copy=True))
        self.register_buffer("spread", ones if spread is None else spread.to(ones, copy=True))

    def forward(self, batch: Batch) -> Scores:
        """The posterior of the scores given the visits alone."""
        scores = condition(self.loadings(), self.summarise(batch), self.basis.band_to_gram)
        return self.in_user_units(scores.mean, scores.covariance())

    @property
    def scale(self) -> Tensor:
        """β (outcome). The first is 1."""
        return self._working_scale() * self.spread / self.spread[0]

    @property
    def noise_variance(self) -> Tensor:
        """σ² (outcome)."""
        return self.log_noise.exp() * self.spread.square()

    @property
    def shared_eigenvalues(self) -> Tensor:
        """D₀ (rank)."""
        return self.shared.log_eigenvalues.exp() * self.spread[0].square()

    @property
    def specific_eigenvalues(self) -> Tensor:
        """D₁ (rank)."""
        return self.specific.log_eigenvalues.exp() * self.spread[0].square()

    @property
    def score_spread(self) -> Tensor:
        """Each score's prior standard deviation (score)."""
        specific = self.specific_eigenvalues.repeat(self.n_outcomes)
        return torch.cat([self.shared_eigenvalues, specific]).sqrt()

    def mean_curves(self, time: Tensor) -> Tensor:
        """μ: (...) -> (..., outcome)."""
        return self.center + self.spread * (self.basis(time) @ self.mean_coefficients.T)

    def shared_eigenfunctions(self, time: Tensor) -> Tensor:
        """φ: (...) -> (..., rank)."""
        return self.basis(time) @ self.shared.eigenvectors

    def specific_eigenfunctions(self, time: Tensor) -> Tensor:
        """ψ: (...) -> (..., rank)."""
        return self.basis(time) @ self.specific.eigenvectors

    def summarise(self, batch: Batch) -> VisitSums:
        """Reduce the visits to sums that do not depend on the parameters."""
        basis, products = self.basis.with_products(batch.time)
        seen = ~batch.values.isnan()
        values = torch.where(seen, batch.values.to(basis.dtype) - self.center, 0) / self.spread

        def by_subject(terms: Tensor) -> Tensor:
            total = terms.new_zeros(batch.n_subjects, *terms.shape[1:])
            return total.index_add_(0, batch.subject, terms).movedim(0, -1).contiguous()

        return VisitSums(
            gram=by_subject(seen[..., None] * products[:, None]),
            cross=by_subject(values[..., None] * basis[:, None]),
            square=by_subject(values.square()),
            size=by_subject(seen.to(values.dtype)),
        )

    def loadings(self) -> Loadings:
        """The parameters in the form that the likelihood takes."""
        return Loadings(
            self.mean_coefficients,
            self.shared.loadings(),
            self.specific.loadings(),
            self._working_scale(),
            self.log_noise,
        )

    @torch.no_grad()
    def assign(self, loadings: Loadings) -> tuple[Tensor, Tensor]:
        """Take on `loadings`. Returns the rotations of the shared and of the specific scores."""
        first = loadings.scale[0]
        self.mean_coefficients.copy_(loadings.mean)
        self.relative_scale.copy_(loadings.scale[1:] / first)
        self.log_noise.copy_(loadings.log_noise)
        return (
            self.shared.assign(loadings.shared * first, self.basis),
            self.specific.assign(loadings.specific * first, self.basis),
        )

    def in_user_units(self, mean: Tensor, covariance: Tensor) -> Scores:
        """Moments of unit-variance scores, with the subject last, as `Scores`."""
        spread = self.score_spread
        return Scores(mean.T * spread, covariance.movedim(-1, 0) * spread * spread[:, None])

    def _working_scale(self) -> Tensor:
        return nn.functional.pad(self.relative_scale, (1, 0), value=1.0)
