"""Numeric covariates that are added to subjects who have been read, such as a network's outputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Floats
from torchfjm.data.covariates.log_risk import by_id
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError, suggest


def with_covariates(panel: Any, table: pd.DataFrame) -> Any:
    """See `Cohort.with_covariates`."""
    if not isinstance(table, pd.DataFrame):
        raise InputError("Give the covariates as a pandas DataFrame whose index holds the ids.")
    schema, names = panel.schema, list(map(str, table.columns))
    added = [name for name in names if name not in schema.covariates]
    for name in set(added) & {*schema.columns, *schema.terms}:
        raise InputError(f"{name!r} already has another role in these data. Choose another name.")
    wider = schema.model_copy(update={"covariates": schema.covariates + added})
    return under_schema(panel, wider, names, by_id(table, panel.ids, "The table of covariates"))


def plain_terms(schema: Schema, names: Sequence[str]) -> list[int]:
    """The positions among the terms of covariates that are each one number, as it was given."""
    special = {*schema.levels, *schema.knots, *schema.transforms, *schema.time_varying}
    special |= {*schema.groups, *(x for each in schema.interactions for x in each.split("*"))}
    for name in names:
        if name not in schema.covariates:
            advice = suggest(name, schema.covariates) if schema.covariates else ""
            raise InputError(
                f"{name!r} is not a covariate. Add it with cohort.with_covariates. {advice}".strip()
            )
        if name in special:
            raise InputError(
                f"The covariate {name!r} has levels, knots, a transform or an interaction, or it "
                "changes in time, so it cannot be replaced by numbers. Choose another name."
            )
    return [schema.terms.index(name) for name in names]


def without_covariates(schema: Schema, names: Sequence[str]) -> Schema:
    """The schema by which to read tables that lack these."""
    return schema.model_copy(
        update={"covariates": [name for name in schema.covariates if name not in names]}
    )


def under_schema(panel: Any, schema: Schema, names: Sequence[str], values: Floats) -> Any:
    """With the `values` (subject, name) of some of the `schema`'s covariates, which it may lack."""
    places, before = plain_terms(schema, names), panel.schema
    kept = [schema.terms.index(term) for term in before.terms]

    def widened(covariates: Floats, rows: Any) -> Floats:
        found = np.zeros((len(covariates), len(schema.terms)))
        found[:, kept], found[:, places] = covariates, values[rows]
        return found

    if changes := panel.changes:
        changes = changes._replace(covariates=widened(changes.covariates, changes.subject))
    moved = np.array([*map(schema.baseline_columns.index, before.baseline_columns), 0])
    ranges = {name: x for name, x in schema.ranges.items() if name not in names}
    return replace(
        panel,
        schema=schema.model_copy(update={"ranges": ranges}),
        covariates=widened(panel.covariates, slice(None)),
        changes=changes,
        known_last=moved[panel.known_last],
    )
