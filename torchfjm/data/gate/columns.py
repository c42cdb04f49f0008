"""The numbers that some subjects have, by the user's own column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfjm.data.arrays import Floats, Indices
from torchfjm.data.panel import Panel


class Column(NamedTuple):
    name: str
    subject: Indices
    values: Floats
    """After any transform. None is missing or censored. An outcome's are in order of time."""
    is_outcome: bool


def numeric_columns(panel: Panel) -> Iterator[Column]:
    """Each outcome and covariate that has no levels, and has a value."""
    schema = panel.schema
    for at, name in enumerate(schema.outcomes):
        exact = ~np.isnan(values := panel.values[:, at])
        exact &= True if panel.censored is None else panel.censored[:, at] == 0
        if name not in schema.levels and name not in schema.value_labels and exact.any():
            yield Column(name, panel.subject[exact], values[exact], True)
    terms = schema.terms
    for name in schema.covariates:
        if name not in (*schema.levels, *schema.groups) and panel.n_subjects:
            subject, values = np.arange(panel.n_subjects), panel.covariates[:, terms.index(name)]
            if panel.changes is not None and name in schema.time_varying:
                subject = np.append(subject, panel.changes.subject)
                values = np.append(values, panel.changes.covariates[:, terms.index(name)])
            yield Column(name, subject, values, False)
    for name in (name for name in schema.visit_covariates if name not in schema.levels):
        if panel.visit_covariates is not None and panel.n_visits:
            values = panel.visit_covariates[:, schema.visit_terms.index(name)]
            yield Column(name, panel.subject, values, False)
