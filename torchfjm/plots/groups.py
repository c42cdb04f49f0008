"""Splitting a cohort by a covariate or by its strata."""

from itertools import pairwise

import numpy as np

from torchfjm.data.cohort import Cohort
from torchfjm.plots.choices import choose

MOST_VALUES = 4
"""A numeric covariate with more values than this is cut into thirds."""


def groups_of(cohort: Cohort, by: str | None, start: float = 0.0) -> tuple[np.ndarray, list[str]]:
    """Each subject's group (subject), and the groups' names.

    A covariate that changes is taken at `start`, the time that the curves start from. To group
    by a later value would credit a treatment with the time survived before it.
    """
    schema = cohort.schema
    if by is None:
        return np.zeros(cohort.n_subjects, int), [""]
    choose("covariate or stratum", by, [*schema.covariates, *filter(None, [schema.strata])])
    if by == schema.strata and cohort.stratum is not None:
        return cohort.stratum, schema.stratum_names
    terms = [schema.terms.index(term) for term in schema.terms_of(by)]
    columns = cohort.covariates_at(start)[:, terms]
    if by in schema.levels:
        return (columns @ np.arange(1, 1 + columns.shape[1])).astype(int), schema.levels[by]
    values = columns[:, 0]
    if len(distinct := np.unique(values)) <= MOST_VALUES:
        return np.searchsorted(distinct, values), [f"{value:g}" for value in distinct]
    cuts = np.unique(np.quantile(values, [1 / 3, 2 / 3], method="lower"))
    between = [f"{low:.4g} to {high:.4g}" for low, high in pairwise(cuts)]
    return np.searchsorted(cuts, values), [f"≤ {cuts[0]:.4g}", *between, f"> {cuts[-1]:.4g}"]
