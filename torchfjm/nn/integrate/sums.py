"""Gaussian measurements, whose visits reduce to a few sums."""

from typing import NamedTuple

from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.standardise import Standardise

VALUES_AT_ONCE = 2**14


class VisitSums(NamedTuple):
    """All that the likelihood needs of each subject's measurements y, with B the basis there."""

    gram: Tensor
    """B'B as its band: (outcome, band, subject)."""
    cross: Tensor
    """B'y: (outcome, basis, subject)."""
    square: Tensor
    """y'y: (outcome, subject)."""
    size: Tensor
    """The number of measurements: (outcome, subject)."""
    fixed: Tensor
    """1, then the standardised mean covariates or the centre's effects: (fixed, subject)."""


def sum_visits(batch: Batch, basis: SplineBasis, outcomes: Standardise, fixed: Tensor) -> VisitSums:
    """Of all the batch's values. `fixed` (subject, fixed) is 1 and the mean covariates."""
    n_outcomes, shapes = len(outcomes.center), [basis.band.shape[1:], (basis.n_basis,), (), ()]
    totals = [outcomes.center.new_zeros(batch.n_subjects, n_outcomes, *x) for x in shapes]
    size, has_terms = 1 + VALUES_AT_ONCE // n_outcomes, basis.n_basis > basis.n_splines
    for some in (slice(start, start + size) for start in range(0, len(batch.time), size)):
        subject, values = batch.subject[some], batch.values[some]
        known = basis._at_visits(batch, some) if has_terms else None
        functions, products = basis.with_products(batch.time[some], known)
        seen = (~values.isnan()).to(functions.dtype)
        values = outcomes(values.masked_fill(values.isnan(), 0)) * seen
        terms = (seen[..., None] * products[:, None], values[..., None] * functions[:, None])
        for total, term in zip(totals, (*terms, values.square(), seen), strict=True):
            total.index_add_(0, subject, term)
    return VisitSums(*(total.movedim(0, -1).contiguous() for total in (*totals, fixed)))
