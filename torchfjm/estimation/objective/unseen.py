"""What the effects' variance given x brings to the Hessian, by Isserlis's theorem.

Sampling it would not do: its terms nearly cancel wherever EM is slow. With few outcomes they are
added in U and Ω. With many, that variance is taken as a block for each outcome plus a part of low
rank. The blocks then stay within their outcomes, and the rest is a few outer products in θ.
"""

import warnings
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchfjm.estimation.objective.row_wise import Block
from torchfjm.nn.likelihood.objective import RowPosterior

# Torch says once that CSR is new. Catching that within a fit would not be safe in threads.
with warnings.catch_warnings(action="ignore", category=UserWarning):
    torch.zeros(1, 1, device="cpu").to_sparse_csr()


def add_in_groups(
    total: Tensor,
    moments: Tensor,
    counts: Tensor,
    seen: Tensor,
    slopes: Tensor,
    of_rows: tuple[Tensor, Tensor],
) -> None:
    """Add the terms within each group g of outcomes.

    Axes j and k are its outcomes, a and b rows of U, h and i rows of Ω, and p and q its effects.

    Args:
        total: In U and then Ω, flattened: (group, entry, entry). It is to be made symmetric.
        moments: The variance that is to be added, and the rest of E[vv']: (subject, 2, group,
            effect, effect).
        counts: How many times each subject counts: (subject).
        seen: The effects that each of a group's outcomes sees.
        slopes: N (subject, group, outcome, basis + 1, effect).
        of_rows: With ρ the factors' gradient in Ωv, E[ρv'] (subject, group, function, effect), and
            E[ρρ'] plus their expected Hessian (subject, function, function). Both are times
            `counts`.
    """
    (with_effects, bends), by_outcome = of_rows, moments[:, :, :, seen]
    square, sloped_all = by_outcome[..., seen], slopes[:, None] @ by_outcome
    sloped = sloped_all[..., seen]
    twice = torch.einsum("szgjakq,sgkbq->szgjakb", sloped, slopes)
    counts = counts.view(-1, 1, 1, 1, 1, 1, 1)
    square, others = (torch.stack([x.sum(1), x[:, 0]], 1) * counts for x in (square, sloped))
    block = torch.einsum("szgjakb,szgjpkq->gjapkbq", twice, square)
    block += torch.einsum("szgjakq,szgkbjp->gjapkbq", sloped, others)
    n = slopes[0, 0].numel()
    total[:, :n, :n] += block.reshape(-1, n, n)
    with_effects = with_effects[..., seen]
    with_outcomes = torch.einsum("sgjap,sghjp->sgjah", slopes, with_effects)
    block = torch.einsum("sgjah,sgjpq->gjaphq", with_outcomes, by_outcome[:, 0])
    block += torch.einsum("sgjaq,sghjp->gjaphq", sloped_all[:, 0], with_effects)
    total[:, :n, n:] += 2 * block.reshape(len(total), n, -1)
    block = torch.einsum("shi,sgpq->ghpiq", bends, moments[:, 0])
    total[:, n:, n:] += block.flatten(3).flatten(1, 2)


class LowRank:
    """The terms of the Hessian that join many outcomes. `chain` is the Jacobian of U and Ω in θ.

    Let v = Lt, plus each outcome's own part. Here t is a node z = (1, x), padded with zeros, plus a
    Gaussian whose variance is -1 along x and 1 along the other columns of L. The score is then
    linear in the `features` (t, ρ) ⊗ t, so their moments say all that is needed.
    """

    def __init__(self, chain: Tensor, scaled: Tensor, curves: Tensor, n_fixed: int) -> None:
        of_scaled = chain[: scaled.numel()].unflatten(0, scaled.shape)
        of_curves = chain[scaled.numel() :].unflatten(0, curves.shape)
        is_random = of_scaled[:, :, n_fixed:].any(2).any(1).any(0)
        is_random |= of_curves[:, n_fixed:].any(1).any(0)
        self.n_means = int(is_random.long().argmax())
        """The first entries of θ, which touch only the fixed effects, and so few features."""
        self.of_scaled = compressed(of_scaled.flatten(0, 2))
        self.of_curves = list(map(compressed, of_curves))

    def add(
        self,
        hessian: Tensor,
        moments: Tensor,
        direct: Tensor,
        columns: Tensor,
        seen: Tensor,
        slopes: Tensor,
    ) -> None:
        """From `feature_moments`, the places of its `direct` parameters, L, and N."""
        n_columns, n_theta, n_means = columns.shape[2], len(self.of_scaled), self.n_means
        first, second = torch.triu_indices(n_columns, n_columns, device=columns.device)
        sloped = (slopes @ columns[:, seen]).permute(1, 2, 0, 3).contiguous()[:, :, None]
        plain = columns[:, seen].permute(1, 2, 0, 3).contiguous()[:, None]
        pairs = sloped[..., first] * plain[..., second]
        pairs.addcmul_(sloped[..., second], plain[..., first])
        gaussian = self.of_scaled @ pairs.flatten(3).flatten(0, 2)
        gaussian = gaussian.view(n_theta, len(columns), -1) / 2
        by_effect = columns.transpose(0, 1).flatten(1)
        change = torch.stack([x @ by_effect for x in self.of_curves])
        change = change.unflatten(2, (-1, n_columns)).movedim(0, -1)

        fold, n_wide = _fold(n_columns, change.shape[3]).to(moments), n_columns + change.shape[3]
        parts = gaussian[..., :n_columns], change[:, :, 0], gaussian[..., n_columns:]
        wide = torch.cat([x[:n_means] for x in parts[:2]], 2).transpose(0, 1)
        rest = torch.cat([x[n_means:] for x in (*parts, change[:, :, 1:].flatten(2))], 2)
        rest, with_direct = rest.transpose(0, 1), fold.T @ moments[:, : len(fold), len(fold) :]
        inner = fold.T @ moments[:, : len(fold), : len(fold)] @ fold

        def rows(features: Tensor) -> Tensor:
            return features.transpose(0, 1).flatten(1)

        means, others, weighted = slice(n_means), slice(n_means, n_theta), rest @ inner
        wide_rows, rest_rows = rows(wide), rows(rest)
        hessian[means, means].addmm_(wide_rows, rows(wide @ inner[:, :n_wide, :n_wide]).T)
        hessian[means, others].addmm_(wide_rows, rows(weighted[..., :n_wide]).T, alpha=2)
        hessian[others, others].addmm_(rest_rows, rows(weighted).T)
        hessian[means, direct] += 2 * wide_rows @ with_direct[:, :n_wide].flatten(0, 1)
        hessian[others, direct] += 2 * rest_rows @ with_direct.flatten(0, 1)
        hessian[direct[:, None], direct] += moments[:, len(fold) :, len(fold) :].sum(0)


def _fold(n_columns: int, n_functions: int) -> Tensor:
    """From all the features to distinct ones, with those that have the 1 in t first."""
    first, second = torch.triu_indices(n_columns, n_columns, device="cpu")
    place = first.new_zeros(n_columns + n_functions, n_columns)
    place[first, second] = place[second, first] = torch.arange(len(first), device="cpu")
    place[1:n_columns, 1:] += n_functions
    later = torch.arange(n_columns * n_functions, device="cpu").view(n_columns, -1).T
    place[n_columns:] = later + len(first)
    place[n_columns:, 0] = later[:, 0] + n_columns
    return one_hot(place.flatten())


def compressed(chain: Tensor) -> Tensor:
    """The transpose of a Jacobian, as a sparse matrix."""
    return chain.to_sparse().t().to_sparse_csr()


def spanning_columns(posterior: RowPosterior) -> Tensor:
    """L (subject, effect, column): the effects' lines in z, the shared factor, and any frailty."""
    effects, n_fixed = posterior.risk.effects, len(posterior.subjects.sums.fixed)
    shared = posterior.scores.shared_factor.movedim(-1, 0)
    end = n_fixed + shared.shape[1]
    frailties = torch.ones_like(effects[0, :, 0]).diag()[end:]
    shared = pad(shared, (0, 0, n_fixed, effects.shape[1] - end))
    return torch.cat([effects, shared, frailties.T.expand(len(effects), -1, -1)], 2)


def feature_moments(
    nodes: Tensor,
    weights: Tensor,
    slopes: tuple[Tensor, Tensor],
    blocks: Iterable[Block],
    where: Mapping[str, Tensor | slice],
    signs: Tensor,
) -> tuple[Tensor, Tensor]:
    """The covariance of the features and the direct scores, plus the factors' expected Hessian.

    Args:
        nodes: z, padded to the length of t: (subject, node, column).
        weights: Of the nodes, times how often each subject counts.
        slopes: At each node, ρ and the score in the direct parameters.
        blocks: From `RowWise.second`.
        where: Each summand's rows of Ω, or its places among the direct parameters.
        signs: The variance of t given z: (column).

    Returns:
        That matrix for each subject, and `add_in_groups`' one (subject, function, function).
    """
    (rho, direct), n = slopes, len(signs)
    left = torch.cat([nodes, rho], 2)
    features = torch.cat([(left[..., None] * nodes[:, :, None]).flatten(2), direct], 2)
    features -= (weights / weights.sum(1, True)).nan_to_num()[:, None] @ features
    total = features.mT @ (features * weights[..., None])
    left[..., :n] *= 2
    inner = left.mT @ (left * weights[..., None])
    inner.diagonal(dim1=1, dim2=2)[:, :n] += 2 * signs * weights.sum(1, True)
    every = torch.arange(left.shape[2] * n, device=nodes.device).view(-1, n)

    def positions(name: str, width: int) -> Tensor:
        at = where[name]
        return every[n:][at, :width].flatten() if isinstance(at, slice) else every.numel() + at

    for a, b, block in blocks:
        rows, columns = positions(a, block.shape[2]), positions(b, block.shape[4])
        total[: len(block), rows[:, None], columns] += block.flatten(3).flatten(1, 2)
        if isinstance(where[a], slice) and isinstance(where[b], slice):
            inner[:, n:, n:][:, where[a], where[b]] += block[:, :, 0, :, 0]
    unseen = torch.einsum("sij,ab->siajb", inner, signs.diag())
    total[:, : every.numel(), : every.numel()] += unseen.flatten(3).flatten(1, 2)
    return (total + total.mT) / 2, inner[:, n:, n:]
