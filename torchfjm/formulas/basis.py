"""The basis of curves with formulas: the splines of time, and then every column of every formula.

All the markers share it, as they share the splines. Each one's model says which part it may use.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.formulas.expressions import Variables, side_by_side
from torchfjm.formulas.factors import Column
from torchfjm.formulas.features import weighted_average
from torchfjm.formulas.training import refuse_undefined
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.episodes import CovariatePaths
from torchfjm.nn.precision import full_precision
from torchfjm.nn.standardise import Standardise

FURTHEST = 100.0
"""In standard deviations, for a column such as log(t) at a time that only pads."""


class FormulaBasis(SplineBasis):
    """Without `paths`, it is for a subject with average covariates.

    Args:
        splines: Those of the smooth part, which for plain mixed models is the constant.
        columns: The formulas' own.
        n_terms: The number of the covariates' terms.
        by_visit: For each of `Batch.visit_covariates`, its position among those terms, or after.
    """

    paths: CovariatePaths | None = None
    average_covariates: Tensor

    def __init__(
        self, splines: SplineBasis, columns: Sequence[Column], n_terms: int, by_visit: list[int]
    ) -> None:
        start, end = splines.domain.tolist()
        super().__init__(splines.n_basis, (start, end), splines.extrapolate)
        self.labels, self.by_visit = [column.label for column in columns], by_visit
        self.columns: Any = nn.ModuleList(column.expression for column in columns)
        self.n_basis, self.scale = self.n_splines + len(columns), Standardise(len(columns))
        self.n_own = sum(at >= n_terms for at in by_visit)
        """The terms of the visit covariates."""
        self.of_time = [bool(x.expression.reads("time")) for x in columns]
        self.of_visit = [any(at >= n_terms for at in x.expression.reads("column")) for x in columns]
        self.legendre = torch.block_diag(self.legendre, self.scale.spread.diag())
        self.register_buffer("average_covariates", self.knots.new_zeros(n_terms))
        self.widen()

    @full_precision
    def forward(self, time: Tensor) -> Tensor:
        time = time.to(self.knots.dtype)
        values = self._recorded(time, self._covariates(time))
        refuse_undefined(
            values,
            self.labels,
            values.isnan() | (values.isinf() & ~values.new_tensor(self.of_time).bool()),
        )
        return torch.cat(
            [super().forward(time), self.scale(values).nan_to_num(0, FURTHEST, -FURTHEST)], -1
        )

    def slope(self, time: Tensor) -> Tensor:
        """A covariate that changes moves the curve in steps, which add nothing to its slope."""
        start, end = self.domain
        inside = (time >= start) & (time <= end) | self.extrapolate
        found = [self._b_splines(self._to_unit(time), 1) @ self.whitening * inside[..., None]]
        tracks = torch.is_grad_enabled() and self._covariates(time).requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            at = time.detach().to(start).clone().requires_grad_()
            given = Variables(at, self._covariates(at).clone())
            for column in self.columns:
                if (value := column(given)).requires_grad:
                    how: Any = {"create_graph": tracks, "materialize_grads": True}
                    found.append(torch.autograd.grad(value.sum(), at, **how)[0][..., None])
                else:
                    found.append(torch.zeros_like(at)[..., None])
        units = pad((end - start) / self.scale.spread, (self.n_splines, 0), value=1.0)
        return (torch.cat(found, -1) * units).nan_to_num(0, FURTHEST, -FURTHEST)

    def average(self, origin: Tensor, time: Tensor) -> Tensor:
        return weighted_average(self, origin, time, 0.0)

    def roughness(self, order: int) -> Tensor:
        return pad(self._splines().roughness(order), (0, len(self.columns)) * 2)

    def roughness_root(self, order: int, most: float = 1e6) -> Tensor:
        return pad(self._splines().roughness_root(order, most), (0, len(self.columns)) * 2)

    def _kinks(self) -> list[Tensor]:
        own = {x for column in self.columns for x in column.kinks()}
        return [*super()._kinks(), *map(self.knots.new_tensor, own)]

    def variables(self, batch: Batch, visits: Tensor | slice) -> Variables:
        """What the formulas read at some of the batch's visits."""
        covariates = pad(batch.covariates[batch.subject[visits]], (0, self.n_own)).to(self.knots)
        if self.by_visit:
            if batch.visit_covariates is None:
                raise ValueError("This model's formulas need the batch's visit_covariates.")
            covariates[:, self.by_visit] = batch.visit_covariates[visits].to(covariates)
        return Variables(batch.time[visits].to(covariates), covariates)

    def coordinates(self) -> Tensor:
        """Each column in the user's units, and last the constant, in this basis: (basis, any)."""
        own = pad(self.scale.spread.diag(), (0, 1, self.n_splines, 0))
        return own + self.legendre[:, :1] * pad(self.scale.center, (0, 1), value=1.0)

    def _at_visits(self, batch: Batch, visits: Tensor | slice) -> Tensor:
        given = self.variables(batch, visits)
        values = side_by_side(self.columns, given)
        refuse_undefined(values, self.labels, ~values.isfinite())
        return torch.cat([super().forward(given.time), self.scale(values)], -1)

    def _covariates(self, time: Tensor) -> Tensor:
        found = self.paths.at(time) if self.paths else self.average_covariates
        return pad(found, (0, self.n_own))

    def _recorded(self, time: Tensor, covariates: Tensor) -> Tensor:
        """A term that is not defined where a visit covariate is 0, as its log, is left out."""
        values = side_by_side(self.columns, Variables(time, covariates))
        return values.masked_fill(~values.isfinite() & values.new_tensor(self.of_visit).bool(), 0)

    def _splines(self) -> SplineBasis:
        with torch.device("cpu"):
            return SplineBasis(self.n_splines).to(self.knots)
