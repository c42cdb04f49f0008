"""The missing information of Louis's identity, Cov[complete-data score], in closed form.

A subject's log likelihood is that of a Gaussian model plus g(μ, Σ), the log of the integral over
the log risks s ~ N(μ, Σ). Differentiating twice leaves the Hessian of EM's expected complete-data
log likelihood, plus a weighted sum of outer products of a few rows. With -w'Mw/2 an outcome's
complete-data log density, each row is the gradient of -x'My for two vectors x and y taken from
E[η], the VΓ_c, and the factors of V. The rows are in each outcome's `local` coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.nn.integrate.risk import RiskPosterior
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.base import Subjects
from torchfjm.nn.likelihood.closed_form import ClosedForm, ExactPosterior, on_scores
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.small_matrices import product, transpose


class MissingInformation(NamedTuple):
    """Sums over subjects."""

    local: Tensor
    """Within each outcome: (outcome, local, local)."""
    direct: Tensor
    """In θ: (entry, entry)."""

    @classmethod
    def zeros(cls, chain: Tensor) -> Self:
        n_outcomes, n_local, n_entries = chain.shape
        shapes = [(n_outcomes, n_local, n_local), (n_entries, n_entries)]
        return cls(*map(chain.new_zeros, shapes))


def local_coordinates(model: JointModel, parameters: Parameters) -> Tensor:
    """For each outcome: W_j, with its share of each cause's γ_η as further rows; then log σ²."""
    loadings, weight = parameters.loadings, on_scores(model, parameters).weight[:, model.n_terms :]
    n_outcomes, _, n_fixed = loadings.mean.shape
    shared, specific = weight.tensor_split([loadings.shared.shape[-1]], 1)
    shared = torch.nn.functional.pad(shared / n_outcomes, (n_fixed, 0)).expand(n_outcomes, -1, -1)
    specific = specific.reshape(len(weight), n_outcomes, loadings.specific.shape[-1])
    rows = torch.cat([loadings.curves(), torch.cat([shared, specific.transpose(0, 1)], -1)], 1)
    return torch.cat([rows.flatten(1), loadings.log_noise[:, None]], 1)


ChunkInformation = tuple[MissingInformation, list[tuple[Tensor, Tensor, Tensor]]]
"""Some subjects' sums. Then, at exit and at any entry, their positions and `_add_terms`' result."""


def missing_information_of(
    likelihood: ClosedForm, chain: Tensor
) -> Callable[[Subjects], ChunkInformation]:
    """As a function of some subjects. `chain` is the Jacobian of `local_coordinates` in θ."""
    to_theta = chain.flatten(0, 1).T.to_sparse()
    band_to_gram = likelihood.model.mfmm.basis.band_to_gram

    def work(subjects: Subjects) -> ChunkInformation:
        sums, listed = MissingInformation.zeros(chain), []
        for part, sign in likelihood(subjects).signed():
            found = _add_terms(sums, likelihood, part, band_to_gram, to_theta, sign)
            listed.append((part.subjects.follow_up.position, *found))
        return sums, listed

    return work


def _add_terms(
    total: MissingInformation,
    likelihood: ClosedForm,
    posterior: ExactPosterior,
    band_to_gram: Tensor,
    to_theta: Tensor,
    sign: int,
) -> tuple[Tensor, Tensor]:
    """Add `sign` times some subjects' terms. `to_theta` is sparse: (entry, outcome × local).

    Returns the second derivatives in θ and each subject's H₀ (entry, cause × subject), and in that
    H₀ twice (cause, cause, subject).
    """
    subjects, n_causes = posterior.subjects, len(posterior.subjects.event)
    expected, covariance, curvature = _risk_curvature(posterior.risk)
    rows = _Rows(likelihood.parameters, posterior, subjects.event - expected, band_to_gram)
    risks = slice(1, 1 + n_causes)

    def in_theta(block: Tensor) -> Tensor:
        return torch.sparse.mm(to_theta, block.flatten(0, 1).flatten(1)).unflatten(
            1, block.shape[2:]
        )

    first_specific = risks.stop + posterior.scores.shared_rank
    for right in range(risks.stop, first_specific):
        for left in (risks, *(slice(at, at + 1) for at in (0, *range(risks.stop, right + 1)))):
            weighted = block = in_theta(rows(left, right))
            if left == risks:
                weighted = product(block, curvature[:n_causes, :n_causes])
            share = sign / 2 if left.start == right else sign
            total.direct.addmm_(weighted.flatten(1), block.flatten(1).T, alpha=share)
    if first_specific < rows.n_vectors:
        own = rows.specific_products(first_specific, curvature[:n_causes, :n_causes])
        total.local.add_(own, alpha=sign)

    # The remaining rows are the changes p in μ + Σ∇g, and q in Σ/2.
    by_risk = [in_theta(rows(slice(risks.stop), cause)) for cause in range(1, risks.stop)]
    changes = torch.stack(by_risk, 2).flatten(1, 2)
    changes[:, n_causes:] /= 2
    by_cause = changes[-likelihood.parameters.weight.numel() :].unflatten(0, (n_causes, -1))
    for cause in range(n_causes):
        by_cause[cause, : len(subjects.follow_up.covariates), cause] += (
            subjects.follow_up.covariates
        )
    weighted = product(changes, sign * curvature)
    total.direct.addmm_(weighted.flatten(1), changes.flatten(1).T)

    # A change in log H₀ is a change in μ.
    position = subjects.follow_up.position
    per_hazard = torch.where(position > 0, (-likelihood.log_hazard[position]).exp(), 0)
    with_theta = (weighted[:, :n_causes] * per_hazard).flatten(1)
    return with_theta, sign * covariance * per_hazard * per_hazard[:, None]


def _risk_curvature(risk: RiskPosterior) -> tuple[Tensor, Tensor, Tensor]:
    """E[λ], Cov[λ], and g's Hessian in (p, q): (cause + cause², cause + cause², subject).

    Moving the normal's mean and covariance is the same as differentiating the integrand, so this
    needs only moments of λ, and holds where Σ is singular.
    """
    hazard, weights, n_causes = risk.hazard, risk.weights, len(risk.hazard)
    identity = torch.eye(n_causes, dtype=weights.dtype, device=weights.device)[..., None, None]

    def outer(features: Tensor, weights: Tensor) -> Tensor:
        weighted = features * weights
        return torch.stack([(weighted * feature).sum(1) for feature in features])

    expected = (weights * hazard).sum(1)
    slope = expected[:, None] - hazard
    score = torch.cat([slope, (slope[:, None] * slope - identity * hazard).flatten(0, 1)])
    curvature = outer(score - (weights * score).sum(1, keepdim=True), weights)
    covariance = curvature[:n_causes, :n_causes].clone()
    for own_hazard, unit in zip(hazard, identity, strict=True):
        widening = unit[:, None] * (slope + unit) + slope[:, None] * unit
        features = torch.cat([unit.expand_as(slope), widening.flatten(0, 1)])
        curvature -= outer(features, weights * own_hazard)
    second = (covariance + expected[:, None] * expected).flatten(0, 1)
    curvature[n_causes:, n_causes:].diagonal().add_(2 * second.T)
    return expected, covariance, curvature


class _Rows:
    """The gradients of -x'My, whose outer products make up the missing information.

    Call it with the positions of x (a slice) and of y, for (outcome, local, x, subject).
    """

    def __init__(
        self, parameters: Parameters, posterior: ExactPosterior, slope: Tensor, band_to_gram: Tensor
    ) -> None:
        scores, sums, loadings = posterior.scores, posterior.subjects.sums, parameters.loadings
        towards = product(posterior.directions, transpose(posterior.risk.factor))
        mean = scores.mean[:, None] + product(towards, slope[:, None])
        dense = scores.by_outcome(torch.cat([mean, towards, scores.shared_factor], 1))
        n_fixed, rank = len(sums.fixed), loadings.specific.shape[-1]
        self.vectors = vectors = torch.nn.functional.pad(dense, (0, 0, 0, rank, n_fixed, 0))
        vectors[:, :n_fixed, 0] = sums.fixed
        vectors[:, loadings.columns[2], dense.shape[2] :] = scores.specific_factor
        self.n_vectors = vectors.shape[2]

        curves, precision = loadings.curves(), (-loadings.log_noise).exp()[:, None, None]
        weighted = torch.einsum("pab,jbd->jadp", band_to_gram, -curves * precision)
        residual = product(
            (weighted.flatten(1, 2) @ sums.gram).unflatten(1, curves.shape[1:]), vectors
        )
        cross = sums.cross * precision
        residual[:, :, 0] += cross

        m_times_y = -(curves.mT @ residual.flatten(2)).unflatten(2, residual.shape[2:])
        m_times_y[:, 0] -= product((curves.mT @ cross)[:, None], vectors)[:, 0]
        m_times_y[:, 0, 0] += sums.square * precision[:, 0]
        self.noise = product(transpose(vectors), m_times_y)

        self.residual = torch.nn.functional.pad(residual, (0, 0, 0, 0, 0, len(slope)))
        hazard = self.residual[:, curves.shape[1] :]
        hazard[:, :, 0] = slope
        hazard[:, :, 1 : 1 + len(slope)].diagonal(dim1=1, dim2=2).fill_(1)

    def __call__(self, left: slice, right: int) -> Tensor:
        residual, vectors, noise = self.residual, self.vectors, self.noise[:, left, right]
        shape = (residual.shape[1], vectors.shape[1])
        rows = noise.new_empty(len(noise), shape[0] * shape[1] + 1, *noise.shape[1:])
        rows[:, -1], curves = noise, rows[:, :-1].unflatten(1, shape)
        torch.mul(residual[:, :, None, left], vectors[:, None, :, right, None], out=curves)
        curves.addcmul_(residual[:, :, None, right, None], vectors[:, None, :, left])
        return rows

    def specific_products(self, first: int, curvature: Tensor) -> Tensor:
        """The sum of the outer products (outcome, local, local) with y a specific scores' factor.

        Those vectors start at `first`, and touch their own outcome alone. A row is
        r_x ⊗ v_y + r_y ⊗ v_x, so the sum falls into Kronecker products of small matrices, which
        take a fifth of the arithmetic. `curvature` weighs the x that belong to the risks.
        """
        own, risks = slice(first, None), slice(1, 1 + len(curvature))

        def weighted(vectors: Tensor) -> Tensor:
            """Along the last axis but one. A pair of specific factors is met in both orders."""
            result = vectors.clone()
            result[..., risks, :] = product(vectors[..., risks, :], curvature)
            result[..., own, :] /= 2
            return result

        def kronecker(left: Tensor, right: Tensor, small: Tensor) -> Tensor:
            """Σ left[a, x] right[b, x] small[d, e], as (outcome, a, d, b, e). It is symmetric."""
            size = small.shape[1]
            d, e = torch.triu_indices(size, size, device=small.device)
            terms = (left[:, :, None] * small[:, d, e][:, None, :, None]).flatten(3)
            sums = (terms.flatten(1, 2) @ right.flatten(2).mT).unflatten(1, terms.shape[1:3])
            full = sums.new_empty(*sums.shape[:2], size, size, sums.shape[3])
            full[:, :, d, e] = full[:, :, e, d] = sums
            return full.transpose(3, 4)

        r, v, n = self.residual, self.vectors, transpose(self.noise[:, :, own])
        r_w, v_w, n_w = weighted(r), weighted(v), weighted(n)
        last = slice(v.shape[1] - n.shape[1], None)
        r_y, v_y = r[:, :, own].contiguous(), v[:, last, own]

        curves = kronecker(r_y, r_y, product(v_w, transpose(v)))
        curves[:, :, last, :, last] += kronecker(r_w, r, product(v_y, transpose(v_y)))
        of_x, of_y = product(r_w, transpose(v)), product(r_y, transpose(v_y))
        crossed = (of_y.flatten(1, 2) @ of_x.flatten(1, 2).mT).view(
            *of_y.shape[:3], *of_x.shape[1:3]
        )
        curves[:, :, :, :, last] += crossed.permute(0, 1, 4, 3, 2)
        curves[:, :, last] += crossed.permute(0, 3, 2, 1, 4)

        with_noise = r_y.flatten(2) @ product(v, transpose(n_w)).flatten(2).mT
        with_noise[..., last] += r.flatten(2) @ product(v_y, n_w).flatten(2).mT
        size = with_noise.shape[1:].numel()
        total = curves.new_empty(len(curves), size + 1, size + 1)
        total[:, :-1, :-1] = curves.reshape(-1, size, size)
        total[:, -1, :-1] = total[:, :-1, -1] = with_noise.flatten(1)
        total[:, -1, -1] = (n * n_w).sum((1, 2, 3))
        return total
