"""Choosing which markers the hazard keeps, and the precision of each one's coefficients.

A marker that is kept has a precision of its own, as in automatic relevance determination. That
alone would keep a third of the markers that do nothing. So the rest share one tight precision, and
every number of kept markers is equally likely beforehand, which is Scott and Berger's correction
for multiplicity. The search is greedy, on the quadratic, and so costs no pass over the data.
"""

import math

import torch
from torch import Tensor

from torchfjm.estimation.inference.curvature import Curvature
from torchfjm.estimation.linear_algebra import matrix_root, solve
from torchfjm.estimation.penalty import LEAST_COMMON_PRECISION, Penalty

LOG10_PRECISIONS = (-2, 6, 321)
"""The least and the greatest that are tried, and their number."""
LEAST_GAIN = 1e-3
"""Of a move, in the log marginal likelihood."""
MOST_MOVES = 400


def choose_precisions(
    curvature: Curvature, penalty: Penalty, owners: list[int]
) -> tuple[Tensor, Tensor]:
    """Those of these `owners`, and how far they will move the fit, as a loss of log likelihood."""
    rows = torch.isin(curvature.owner, curvature.owner.new_tensor(owners))
    slope, start, owner = (
        curvature.roughness_slope[rows],
        curvature.roughness[rows],
        curvature.owner[rows],
    )
    before, marker = penalty.weights[owner], owner - owners[0]
    # With the other parameters integrated out, the log likelihood is b'γ - γ'Qγ/2.
    loose = curvature.matrix - slope.T * (before - 1) @ slope
    identity = torch.ones_like(start).diag()
    root = matrix_root((solve(slope @ solve(loose, slope.T), identity) - identity).nan_to_num())
    information = root @ root
    linear = information @ start + before * start
    chosen = _search(information, linear, marker)
    step = solve(information + chosen[marker].diag(), linear[:, None])[:, 0] - start
    return chosen, step @ information @ step / 2


def _search(information: Tensor, linear: Tensor, marker: Tensor) -> Tensor:
    """From no marker kept, it makes the best single move until none gains."""
    grid = torch.logspace(*LOG10_PRECISIONS, dtype=linear.dtype, device=linear.device)
    sizes = marker.bincount()
    count, steps = len(sizes), torch.arange(int(sizes.max()), device=marker.device)
    is_real = steps < sizes[:, None]
    rows = ((sizes.cumsum(0) - sizes)[:, None] + steps) * is_real
    place, common = torch.full_like(sizes, len(grid) - 1), len(grid) - 1

    def evidence(rows: Tensor, is_real: Tensor) -> Tensor:
        """For sets of rows (set, row), at each precision, with all the others' as they are."""
        precision = grid[place[marker]]
        covariance = torch.linalg.inv_ex(information + precision.diag()).inverse
        own = covariance[rows[..., None], rows[:, None]] * is_real[..., None] * is_real[:, None]
        own = torch.linalg.inv_ex(own + (~is_real).to(own).diag_embed()).inverse
        pull = ((covariance @ linear)[rows] * is_real)[:, None] @ own
        values, axes = torch.linalg.eigh(own - precision[rows].where(is_real, 1).diag_embed())
        values = values.clamp(min=0)[:, None]
        terms = (pull @ axes).square() / (grid[:, None] + values) - (values / grid[:, None]).log1p()
        return terms.sum(2) / 2

    def cost(n_kept: int) -> float:
        """Of keeping one more."""
        return math.log(max(1, (count - n_kept) / (n_kept + 1)))

    for _ in range(MOST_MOVES):
        found, is_kept = evidence(rows, is_real), place < common
        now, n_kept = found.gather(1, place[:, None])[:, 0], int(is_kept.sum())
        best, where = found[:, :common].max(1)
        keeping = best - now - cost(n_kept) * ~is_kept
        dropping = (found[:, common] - now + cost(max(n_kept - 1, 0))) * is_kept
        if (gains := keeping.maximum(dropping)).max() > LEAST_GAIN:
            at = gains.argmax()
            place[at] = where[at] if keeping[at] > dropping[at] else common
            continue
        if is_kept.all():
            break
        pool = (~is_kept[marker]).nonzero().T
        pooled = evidence(pool, pool >= 0)[0].masked_fill(grid < LEAST_COMMON_PRECISION, -math.inf)
        if pooled.max() - pooled[common] <= LEAST_GAIN:
            break
        common = int(pooled.argmax())
        place = place.where(is_kept, common).clamp(max=common)
    return grid[place]
