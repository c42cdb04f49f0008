"""Orthonormal B-splines."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchfjm.nn.precision import full_precision


class SplineBasis(nn.Module):
    """Cubic B-splines on equally spaced knots, made orthonormal: b̃(t) = G^(-1/2) b(t).

    This is the basis of the paper's section 3.2.1, where G is the Gram matrix of the B-splines b.
    The functions are orthonormal on `domain` mapped to [0, 1], so nothing depends on the unit of
    time.

    Args:
        n_basis: The number of functions, the paper's c. Fewer than four give a quadratic, a line or
            a constant.
        domain: The first and the last time.
        extrapolate: Whether each function continues outside the domain. Otherwise it keeps its
            value at the nearer end.

    Examples:
        >>> basis = torchfjm.nn.SplineBasis(5, domain=(0.0, 10.0))
        >>> values = basis(torch.linspace(0.005, 9.995, 1000))
        >>> torch.allclose(values.T @ values / 1000, torch.eye(5).double(), atol=0.001)
        True
    """

    domain: Tensor
    knots: Tensor
    whitening: Tensor
    legendre: Tensor
    """(basis, degree): the orthonormal Legendre polynomials, projected on the basis."""
    band: Tensor
    band_to_gram: Tensor
    """(band, basis, basis)"""
    _is_wide = False

    def __init__(
        self, n_basis: int, domain: tuple[float, float] = (0.0, 1.0), extrapolate: bool = False
    ) -> None:
        super().__init__()
        if n_basis < 1 or not domain[0] < domain[1]:
            raise ValueError(f"Need n_basis >= 1 and start < end, not {n_basis} and {domain}.")
        self.n_basis, self.n_splines, self.extrapolate = n_basis, n_basis, extrapolate
        self.degree = min(3, n_basis - 1)
        self.n_intervals = n_basis - self.degree
        steps = torch.arange(-self.degree, n_basis + 1, dtype=torch.float64)
        self.register_buffer("domain", steps.new_tensor(domain))
        self.register_buffer("knots", (steps / self.n_intervals).clamp(0, 1))

        nodes, weights = self._integration_rule()
        raw = self._b_splines(nodes)
        values, vectors = torch.linalg.eigh(raw.T * weights @ raw)
        whitening = vectors * values.rsqrt() @ vectors.T
        self.register_buffer("whitening", whitening)

        degrees = torch.arange(n_basis, dtype=torch.float64)
        polynomials = torch.special.legendre_polynomial_p(2 * nodes[:, None] - 1, degrees)
        legendre = (raw @ whitening).T * weights @ polynomials * (2 * degrees + 1).sqrt()
        self.register_buffer("legendre", legendre, persistent=False)

        # Two B-splines overlap only within `degree` places of each other, so a subject's Gram
        # matrix is kept as that band, and `band_to_gram` turns it into the orthonormal one.
        pairs = torch.triu_indices(n_basis, n_basis)
        left, right = band = pairs[:, pairs[1] - pairs[0] <= self.degree]
        outer = whitening[left, :, None] * whitening[right, None, :]
        self.register_buffer("band", band, persistent=False)
        self.register_buffer(
            "band_to_gram", outer + outer.mT * (left != right)[:, None, None], persistent=False
        )

    @full_precision
    def forward(self, time: Tensor) -> Tensor:
        """The values of the basis functions.

        Args:
            time: Times in the units of the domain, of any shape.

        Returns:
            A tensor (..., basis).

        Examples:
            >>> torchfjm.nn.SplineBasis(5, (0.0, 10.0))(torch.tensor([0.0, 2.5, 10.0])).shape
            torch.Size([3, 5])
        """
        return self._b_splines(self._to_unit(time)) @ self.whitening

    def slope(self, time: Tensor) -> Tensor:
        """The basis's derivative (..., basis), for one length of the domain."""
        start, end = self.domain
        inside = (time >= start) & (time <= end) | self.extrapolate
        return self._b_splines(self._to_unit(time), 1) @ self.whitening * inside[..., None]

    def average(self, origin: Tensor, time: Tensor) -> Tensor:
        """The mean of the basis from `origin` to `time`: (...) -> (..., basis)."""
        start, end = self.domain
        length = ((time - origin) / (end - start))[..., None]
        short = length.abs() < math.sqrt(torch.finfo(length.dtype).eps)
        total = self._antiderivative(time) - self._antiderivative(origin)
        return torch.where(short, self(time), total / length.masked_fill(short, 1))

    def with_products(self, time: Tensor, known: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The basis (..., basis) unless it is `known`, and its outer product's band (..., band)."""
        raw = self._b_splines(self._to_unit(time))
        functions = raw @ self.whitening if known is None else known
        factors = functions if self._is_wide else raw
        return functions, factors[..., self.band[0]] * factors[..., self.band[1]]

    def widen(self) -> None:
        """Keep Gram matrices whole, as their upper triangles. Correlated noise leaves no band."""
        left, right = self.band = torch.triu_indices(*2 * [self.n_basis], device=self.band.device)
        identity = self.knots.new_ones(self.n_basis).diag()
        outer = identity[left, :, None] * identity[right, None, :]
        self.band_to_gram, self._is_wide = outer.maximum(outer.mT), True

    def roughness(self, order: int) -> Tensor:
        """S (basis, basis), such that a'Sa integrates the squared derivative of that order."""
        if order > self.degree:
            return torch.zeros_like(self.whitening)
        nodes, weights = self._integration_rule()
        derivative = self._b_splines(nodes, order) @ self.whitening
        return derivative.T * weights @ derivative

    def roughness_root(self, order: int, most: float = 1e6) -> Tensor:
        """R (basis, basis), such that ‖Ra‖² is in proportion to `roughness`.

        The smoothest shape of unit norm that has any roughness costs 1, and none costs over `most`.
        Dearer shapes are gone either way, and the cap keeps the systems well conditioned.
        """
        values, vectors = torch.linalg.eigh(self.roughness(order))
        costs = (values[order:] / values[order : order + 1]).clamp(max=most)
        return torch.cat([torch.zeros_like(values[:order]), costs]).sqrt()[:, None] * vectors.T

    def extra_repr(self) -> str:
        return f"n_basis={self.n_basis}, domain={tuple(self.domain.tolist())}"

    def _kinks(self) -> list[Tensor]:
        return [] if self.extrapolate else list(self.domain)

    def _at_visits(self, batch: Any, visits: Tensor | slice) -> Tensor:
        """(visit, basis) at some of a `Batch`'s visits, whose covariates a subclass may read."""
        return self(batch.time[visits])

    def _antiderivative(self, time: Tensor) -> Tensor:
        """The integral of the basis from the start of the domain, whose length counts as 1."""

        def between(low: Tensor, high: Tensor) -> Tensor:
            """Gauss's two points, which are exact between neighbouring knots."""
            middle, reach = (low + high) / 2, (high - low) / math.sqrt(12)
            points = torch.stack([middle - reach, middle + reach])
            values = self._b_splines(points if self.extrapolate else points.clamp(0, 1))
            return values.mean(0) * (high - low)[..., None]

        start, end = self.domain
        unit_time = (time - start) / (end - start)
        edges = self.knots[self.degree : self.n_splines + 1]
        whole = nn.functional.pad(between(edges[:-1], edges[1:]).cumsum(0), (0, 0, 1, 0))
        passed = (unit_time * self.n_intervals).floor().clamp(0, self.n_intervals).long()
        return (whole[passed] + between(edges[passed], unit_time)) @ self.whitening

    def _to_unit(self, time: Tensor) -> Tensor:
        start, end = self.domain
        unit_time = (time.to(start.dtype) - start) / (end - start)
        return unit_time if self.extrapolate else unit_time.clamp(0, 1)

    def _b_splines(self, unit_time: Tensor, derivative: int = 0) -> Tensor:
        """The Cox-de Boor recursion; its last `derivative` rounds differentiate."""
        knots, time = self.knots, unit_time[..., None]
        interval = (time * self.n_intervals).floor().clamp(0, self.n_intervals - 1) + self.degree
        values = (interval == torch.arange(len(knots) - 1, device=knots.device)).to(knots.dtype)
        for degree in range(1, self.degree + 1):
            start, end = knots[:-degree], knots[degree:]
            values = values / torch.where(end > start, end - start, 1)
            if degree > self.degree - derivative:
                values = degree * (values[..., :-1] - values[..., 1:])
            else:
                values = (time - start[:-1]) * values[..., :-1] + (end[1:] - time) * values[..., 1:]
        return values

    def _integration_rule(self) -> tuple[Tensor, Tensor]:
        """Four Gauss-Legendre nodes an interval, which is exact for a product of two cubics."""
        inner, outer = (math.sqrt(3 / 7 + sign * 2 / 7 * math.sqrt(6 / 5)) for sign in (-1, 1))
        heavy, light = ((18 + sign * math.sqrt(30)) / 72 for sign in (1, -1))
        offsets = (1 + self.knots.new_tensor([-outer, -inner, inner, outer])) / 2
        weights = self.knots.new_tensor([light, heavy, heavy, light]).repeat(self.n_intervals)
        starts = self.knots[self.degree : self.n_splines, None]
        return (starts + offsets / self.n_intervals).flatten(), weights / self.n_intervals
