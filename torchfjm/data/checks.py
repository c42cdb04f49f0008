"""What makes a cohort impossible to fit."""

import numpy as np

from torchfjm.data.arrays import Floats
from torchfjm.data.cells import listing
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError

_CONSTANT = 1e-12  # range, relative to size
_COLLINEAR = 1e-5  # the share of a term's standard deviation that earlier terms leave unexplained


def check_outcomes(values: Floats, schema: Schema) -> None:
    for name, column in zip(schema.outcomes, values.T, strict=True):
        measured = column[~np.isnan(column)]
        if not measured.size:
            raise InputError(
                f"The outcome {name!r} is never measured during follow-up. Take it out of "
                "data.outcomes, or check that its visits have times, on the duration's clock."
            )
        if _is_constant(measured):
            raise InputError(
                f"The outcome {name!r} is constant, at {measured[0]:g}. "
                "Take it out of data.outcomes."
            )


def check_covariates(covariates: Floats, schema: Schema) -> None:
    columns = dict(zip(schema.terms, covariates.T, strict=True))
    for name in schema.covariates:
        constant = [term for term in schema.terms_of(name) if _is_constant(columns[term])]
        if constant == schema.terms_of(name):
            raise InputError(
                f"The covariate {name!r} is constant: every subject has the same value. "
                "Take it out of data.covariates."
            )
        if constant:
            raise InputError(
                f"The term {constant[0]!r} is constant: no subject has that level. "
                f"Merge the rare levels of {name!r}."
            )
    if columns:
        _check_rank(covariates, schema.terms)


def _check_rank(covariates: Floats, terms: list[str]) -> None:
    centred = covariates - covariates.mean(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)
    if dependent.size:
        at = dependent[0]
        weights = np.linalg.solve(triangle[:at, :at], triangle[:at, at])
        partners = [repr(terms[other]) for other in np.flatnonzero(np.abs(weights) > 1e-3)]
        raise InputError(
            f"The covariate {terms[at]!r} is collinear with {listing(partners)}, so their effects "
            "cannot be told apart. Take one of them out of data.covariates."
        )


def _is_constant(values: Floats) -> bool:
    return bool(np.ptp(values) <= _CONSTANT * np.abs(values).max())
