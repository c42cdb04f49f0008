"""The columns that say how the subjects were sampled: their centres and their weights."""

import numpy as np

from torchfjm.data.arrays import Floats
from torchfjm.data.covariates.columns import Covariate
from torchfjm.data.options import MAX_LEVELS, Layout
from torchfjm.data.reading.records import Records
from torchfjm.errors import InputError

LEAST_CENTRES = 8
"""With fewer levels, a covariate that hides another is more likely a slip than a cluster trial."""


def find_centres(
    covariates: list[Covariate], levels: dict[str, list[str]], options: Layout
) -> dict[str, list[str]]:
    """The labels of `data.groups`, and of any column that could only be fitted as one of those.

    Such a column has too many levels for a coefficient each, or has another covariate nested in it.
    """

    def holds(outer: Covariate, inner: Covariate) -> bool:
        pairs = np.unique(outer.values + 1j * inner.values)
        return (
            inner is not outer and inner.changes is None and len(pairs) == len(levels[outer.name])
        )

    def only_groups(each: Covariate) -> bool:
        count, is_fixed = len(levels[each.name]), each.changes is None
        hides = count >= LEAST_CENTRES and any(holds(each, x) for x in covariates)
        return is_fixed and each.name in options.covariates and (count > MAX_LEVELS or hides)

    labelled = [x for x in covariates if x.name in levels]
    return {x.name: levels[x.name] for x in labelled if x.name in options.groups or only_groups(x)}


def read_weights(records: Records) -> Floats | None:
    """(subject) The sampling weights. Subjects with none, or with 0, are left out."""
    if not (name := records.options.weights):
        return None
    weights = records.per_subject(name, lambda rows: records.numbers(rows.table, name))
    if (wrong := (weights < 0) & records.ledger.kept).any():
        raise InputError(
            f"Subject {records.ids[wrong][0]} has the weight {weights[wrong][0]:g} in {name!r}. "
            "A weight is above 0, so correct the cell or list it in data.missing_values."
        )
    records.drop_subjects(np.isnan(weights), f"missing {name}")
    records.drop_subjects(weights == 0, f"{name} is 0")
    return weights
