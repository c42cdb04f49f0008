"""A model's estimates under the user's column names."""

from collections.abc import Iterable

import torch

from torchfjm.data.schema import Schema
from torchfjm.nn.joint import JointModel


def fill(patterns: Iterable[str], schema: Schema) -> list[str]:
    """The model's patterns for names, such as `{outcomes[0]}_value`, with the user's names in."""
    names = {"outcomes": schema.outcomes, "terms": schema.terms, "causes": schema.cause_names}
    names["events"] = schema.event_names
    names["time"] = [schema.time]
    names["strata"] = [f"{schema.strata}_{name}" for name in schema.stratum_names]
    return [pattern.format_map(names) for pattern in patterns]


def term_owners(model: JointModel) -> list[int | None]:
    """For each of the hazards' coefficients, the first outcome that its term reads, if any."""
    outcomes = list(enumerate(model.mfmm.outcome_names))
    names = (model.terms.names[term] for _, term in model.terms.places)
    return [next((at for at, x in outcomes if x in name), None) for name in names]


@torch.no_grad()
def named_estimates(model: JointModel, schema: Schema) -> dict[str, dict[str, float]]:
    """The model's estimates by group, such as `coefficients`, and then by name."""
    return {
        title: dict(zip(fill(group.names, schema), group.values.tolist(), strict=True))
        for title, group in model.estimates(model.working_parameters()).items()
    }
