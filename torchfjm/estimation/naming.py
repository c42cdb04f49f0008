"""A model's estimates under the user's column names."""

from collections.abc import Iterable

import torch

from torchfjm.data.schema import Schema
from torchfjm.nn.joint import JointModel
from torchfjm.nn.mixed import Estimates


def fill(patterns: Iterable[str], schema: Schema) -> list[str]:
    names = {"outcomes": schema.outcomes, "terms": schema.terms, "causes": schema.cause_names}
    return [pattern.format_map(names) for pattern in patterns]


@torch.no_grad()
def named_estimates(model: JointModel, schema: Schema) -> dict[str, dict[str, float]]:
    return name_all(model.estimates(model.working_parameters()), schema)


def name_all(groups: dict[str, Estimates], schema: Schema) -> dict[str, dict[str, float]]:
    """By group, and then by name."""
    values = iter(torch.cat([group.values for group in groups.values()]).tolist())
    return {
        title: dict(zip(fill(group.names, schema), values, strict=False))
        for title, group in groups.items()
    }
