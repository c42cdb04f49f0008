"""Which markers are shown when there are too many to read."""

import math

import numpy as np
import pandas as pd

from torchfjm.nn.joint import JointModel
from torchfjm.results.record import Record
from torchfjm.results.tables import coefficient_table, kept_markers
from torchfjm.specify.naming import term_owners

MOST_SHOWN = 12
"""Markers in a summary's tables, if the fit has over twice as many."""


def shown_outcomes(model: JointModel, record: Record) -> list[str]:
    """All of a few. Of many, any that were kept, or else those with the lowest p values."""
    outcomes = record.data.outcomes
    if len(outcomes) <= 2 * MOST_SHOWN:
        return outcomes
    if chosen := [x for x in kept_markers(model, record) or () if x in outcomes]:
        return chosen
    p_values = coefficient_table(model, record).p_value.fillna(1)
    least = p_values.groupby(pd.Series(term_owners(model), p_values.index, object)).min()
    order = sorted(range(len(outcomes)), key=lambda at: least.get(at, math.inf))
    return [outcomes[at] for at in order[:MOST_SHOWN]]


def shown_terms(model: JointModel, record: Record, shown: list[str]) -> np.ndarray:
    """For each row of the coefficients, whether it is for no marker or for one that is `shown`."""
    outcomes = record.data.outcomes
    return np.array([at is None or outcomes[at] in shown for at in term_owners(model)], bool)
