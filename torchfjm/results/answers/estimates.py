"""All a fit's estimates under one set of labels, their covariance, and what follows from that."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfjm.data.schema import Schema
from torchfjm.errors import InputError, suggest
from torchfjm.estimation.derivatives import jacobian
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.formulas.fixed_effects import fixed_effects
from torchfjm.levels import at_level, deviate
from torchfjm.nn.joint import JointModel
from torchfjm.results.fixed_effects import fixed_effect_table
from torchfjm.results.laws import chi_square_tail, erfc
from torchfjm.results.record import Record
from torchfjm.results.tables import coefficient_table, parameter_table

STEP = 1e-4
"""Of a central difference, in standard errors."""


def estimate_table(
    model: JointModel, record: Record, covariance: Covariance, level: float
) -> pd.DataFrame:
    """See `Fit.estimates`."""
    hazard, fixed = (
        coefficient_table(model, record),
        fixed_effect_table(model, record.data, covariance),
    )
    fixed.index = pd.Index([f"{outcome}~{term}" for outcome, term in fixed.index])
    others = parameter_table(model, record, level)
    others.index = pd.Index([f"{group}[{name}]" for group, name in others.index])
    terms = wald_table(pd.concat([x[["estimate", "std_error"]] for x in (hazard, fixed)]), level)
    return at_level(pd.concat([terms, others]).rename_axis("term"), level)


def wald_table(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """From each `estimate` and `std_error`."""
    margin, z = deviate(level) * table.std_error, table.estimate.abs() / table.std_error
    limits = {"lower": table.estimate - margin, "upper": table.estimate + margin}
    return at_level(table.assign(**limits, p_value=erfc(z / math.sqrt(2))), level)


@torch.no_grad()
def covariance_table(model: JointModel, covariance: Covariance, errors: pd.Series) -> pd.DataFrame:
    """Its diagonal is that of the reported `errors`, which are in the order of `estimate_table`."""
    parameters, forms = balanced(model), fixed_effects(model.mfmm)[0]
    theta = parameters.to_theta()

    def estimates(theta: Tensor) -> Tensor:
        there = parameters.from_theta(theta)
        hazard, *others = (group.values for group in model.estimates(there).values())
        return torch.cat([hazard, forms.clone() @ there["mean"].flatten(), *others])

    root = jacobian(estimates, theta) @ covariance.root[: len(theta)].to(theta)
    directions = torch.nn.functional.normalize(root, dim=1, eps=1e-300).cpu().numpy()
    correlation = directions @ directions.T
    np.fill_diagonal(correlation, 1)
    return pd.DataFrame(correlation * np.outer(errors, errors), errors.index, errors.index)


def wald_tests(
    estimates: pd.Series,
    covariance: pd.DataFrame,
    schema: Schema,
    tests: Mapping[str, Sequence[str]],
) -> pd.DataFrame:
    """See `Fit.wald_test`."""
    rows = []
    for names in tests.values():
        terms = [
            x
            for name in ([names] if isinstance(names, str) else names)
            for x in _terms(str(name), estimates.index, schema)
        ]
        if not (terms := list(dict.fromkeys(terms))):
            raise InputError("A Wald test needs a term or more. Name some from fit.estimates().")
        block = covariance.loc[terms, terms].to_numpy()
        if not (errors := np.sqrt(block.diagonal())).all() or np.isnan(block).any():
            lacking = next(x for x, error in zip(terms, errors, strict=True) if not error > 0)
            raise InputError(f"{lacking} has no standard error, so it cannot be tested.")
        sizes, axes = np.linalg.eigh(block / np.outer(errors, errors))
        kept = sizes > 1e-10 * sizes[-1]  # a tie repeats a coefficient
        statistic = (
            (estimates[terms].to_numpy() / errors @ axes[:, kept]) ** 2 / sizes[kept]
        ).sum()
        rows.append((statistic, kept.sum(), chi_square_tail(kept.sum(), statistic)))
    return pd.DataFrame(rows, pd.Index(list(tests), name="test"), ["statistic", "df", "p_value"])


def delta_method(
    estimates: pd.Series,
    covariance: pd.DataFrame,
    function: Callable[[pd.Series], Any],
    level: float,
) -> pd.DataFrame:
    """See `Fit.delta_method`."""
    try:
        values = as_numbers(function(estimates.copy()))
    except KeyError as error:
        raise InputError(
            f"There is no term {error}. {suggest(str(error.args[0]), estimates.index)}"
        ) from None
    errors = np.sqrt(covariance.to_numpy().diagonal())
    steps = STEP * np.where(errors > 0, errors, np.abs(estimates) + STEP)
    slope = np.transpose(
        [
            (as_numbers(function(estimates + x)) - as_numbers(function(estimates - x)))
            / (2 * x.sum())
            for x in np.diag(steps)
        ]
    )
    variance = (slope @ covariance.fillna(0).to_numpy() * slope).sum(1).clip(min=0)
    variance[(slope[:, np.isnan(errors)] != 0).any(1)] = math.nan
    return wald_table(pd.DataFrame({"estimate": values, "std_error": np.sqrt(variance)}), level)


def as_numbers(found: Any) -> pd.Series:
    """What a user's function gave, by name. A table of answers gives its estimates."""
    if isinstance(found, pd.DataFrame):
        names = ("estimate", "survival", "incidence", "probability", "mean")
        if column := next((name for name in names if name in found), None):
            labels = list(found.columns[: list(found.columns).index(column)])
            found = (found.set_index(labels) if labels else found)[column]
    try:
        is_one = isinstance(found, int | float | np.number | Tensor) and not np.ndim(found)
        return pd.Series({"value": float(found)} if is_one else found, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"The function gave {found!r:.60}. It must give a number, a dictionary or a Series of "
            "them, or a table with a column `estimate`."
        ) from None


def _terms(name: str, known: pd.Index, schema: Schema) -> list[str]:
    """A covariate stands for all its own terms, in all the hazards."""
    if name in schema.predictors:
        prefixes = ["", *(f"{cause}:" for cause in schema.cause_names)]
        every = (prefix + term for prefix in prefixes for term in schema.terms_of(name))
        if found := [term for term in every if term in known]:
            return found
    if name not in known:
        raise InputError(f"There is no term {name!r}. {suggest(name, known)}")
    return [name]
