"""Fixed rules of quadrature. They are made once, in float64 on the CPU."""

import math
from functools import cache, lru_cache
from itertools import combinations, count

import torch
from torch import Tensor

Rule = tuple[Tensor, Tensor]
"""Nodes (node, axis), and weights (node) that are positive and add up to 1."""


@cache
@torch.inference_mode(False)
def gauss_legendre(most: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1], as tables (1 + most, most) whose row n is the rule of size n."""
    nodes, weights = torch.zeros(2, most + 1, most, dtype=torch.float64, device="cpu")
    for size in range(1, most + 1):
        roots, weights[size, :size] = _golub_welsch(
            [k / math.sqrt(4 * k * k - 1) for k in range(1, size)]
        )
        nodes[size, :size] = (1 + roots) / 2
    return nodes, weights


@lru_cache(64)
@torch.inference_mode(False)
def normal_product(orders: tuple[int, ...], n_axes: int, degree: int, least: float = 1e-12) -> Rule:
    """For a standard normal: Gauss-Hermite of these `orders` on the first axes, times a rule for
    all the other axes together that is exact for polynomials up to `degree`, which is 3 or 5.
    A node whose weight on one axis is below the `least` is left out.
    """
    rules = [_gauss_hermite(order, least) for order in orders[:n_axes]]
    rest = n_axes - len(rules)
    if rest > 2:
        rules.append(_degree_5(rest) if degree == 5 else _corners(list(range(rest))))
    else:
        rules += [_gauss_hermite((degree + 1) // 2)] * rest
    nodes, weights = rules[0]
    for more, their_weights in rules[1:]:
        nodes = torch.cat([nodes.repeat_interleave(len(more), 0), more.repeat(len(nodes), 1)], 1)
        weights = torch.outer(weights, their_weights).flatten()
    return nodes, weights


@cache
def _gauss_hermite(order: int, least: float = 1e-12) -> Rule:
    nodes, weights = _golub_welsch([math.sqrt(k) for k in range(1, order)])
    kept = weights > least
    return nodes[kept, None], weights[kept]


def _golub_welsch(off_diagonal: list[float]) -> tuple[Tensor, Tensor]:
    """The rule of a symmetric distribution, from its orthogonal polynomials' recurrence."""
    jacobi = torch.tensor(off_diagonal, dtype=torch.float64, device="cpu").diag(-1)
    nodes, vectors = torch.linalg.eigh(jacobi)
    return nodes, vectors[0].square()


def _degree_5(n_axes: int) -> Rule:
    """Stroud's rule on the axes and a cube's corners, taking a resolution VI fraction."""
    generators: list[int] = []
    taken: set[int] = set()
    while len(generators) < n_axes:
        new = next(x for x in count() if x not in taken)
        taken |= {new, *(new ^ a ^ b for a, b in combinations(generators, 2))}
        generators.append(new)
    corners, weights = _corners(generators)
    axes = corners.new_ones(n_axes).diag() * math.sqrt(n_axes / 2 + 1)
    nodes = torch.cat([axes, -axes, corners * math.sqrt((n_axes + 2) / (n_axes - 2))])
    shares = torch.cat([weights.new_full((2 * n_axes,), 4), weights * (n_axes - 2) ** 2])
    return nodes, shares / (n_axes + 2) ** 2


def _corners(generators: list[int]) -> Rule:
    """A two-level fractional factorial, folded over. Each axis is one Walsh function."""
    runs = range(2 ** max(generators).bit_length())
    signs = [[(-1) ** (run & generator).bit_count() for generator in generators] for run in runs]
    half = torch.tensor(signs, dtype=torch.float64, device="cpu")
    return torch.cat([half, -half]), half.new_full((2 * len(half),), 0.5 / len(half))
