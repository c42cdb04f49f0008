"""Which markers shrinkage kept, and which are shown when there are too many to read."""

import math

import pandas as pd

from torchfjm.estimation.penalty import LEAST_COMMON_PRECISION
from torchfjm.nn.joint import JointModel
from torchfjm.results.record import Record

MOST_SHOWN = 12
"""Markers in a summary's tables, if the fit has over twice as many."""


def kept_by_shrinkage(precisions: dict[str, float]) -> list[str]:
    """Those that are not kept share the highest precision."""
    common = max([LEAST_COMMON_PRECISION, *precisions.values()])
    return [name for name, x in precisions.items() if x < common]


def term_owners(model: JointModel, record: Record) -> list[str | None]:
    """The marker, if there is one, that each row of the coefficients is for."""
    patterns = dict(zip(model.mfmm.outcome_names, record.data.outcomes, strict=True))
    names = (model.terms.names[term] for _, term in model.terms.places)
    return [next((y for x, y in patterns.items() if x in name), None) for name in names]


def leading_outcomes(
    outcomes: list[str], owners: list[str | None], p_values: pd.Series, kept: list[str] | None
) -> list[str]:
    """All of a few. Of many, any that were kept, or else those with the lowest p values."""
    if len(outcomes) <= 2 * MOST_SHOWN:
        return outcomes
    if chosen := [x for x in kept or () if x in outcomes]:
        return chosen
    least = p_values.fillna(1).groupby(pd.Series(owners, p_values.index, object)).min()
    return sorted(outcomes, key=lambda x: least.get(x, math.inf))[:MOST_SHOWN]
