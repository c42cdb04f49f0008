"""The tables of the markers' fixed effects and of the centres' effects."""

import math

import pandas as pd
import torch
from torch import Tensor

from torchfjm.data.schema import Schema
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.formulas.fixed_effects import fixed_effects
from torchfjm.metrics.survival import Z_95
from torchfjm.nn.joint import JointModel
from torchfjm.results.laws import erfc
from torchfjm.specify.naming import fill


@torch.no_grad()
def fixed_effect_table(model: JointModel, schema: Schema, covariance: Covariance) -> pd.DataFrame:
    """See `Fit.fixed_effects`."""
    parameters, (forms, constant, outcomes, terms) = balanced(model), fixed_effects(model.mfmm)
    root = covariance.root.to(forms)[parameters.places()["mean"].flatten()]
    labels = [[schema.outcomes[at] for at in outcomes], fill(terms, schema)]
    table = _with_limits(forms @ parameters["mean"].flatten() + constant, forms @ root)
    table["p_value"] = erfc(table.estimate.abs() / table.std_error / math.sqrt(2))
    return table.set_axis(pd.MultiIndex.from_arrays(labels, names=["outcome", "term"]))


@torch.no_grad()
def centre_table(model: JointModel, schema: Schema, covariance: Covariance) -> pd.DataFrame:
    """See `Fit.centre_effects`."""
    if (centres := model.mfmm.centres) is None:
        table = _with_limits(*[model.last_time.new_zeros(shape) for shape in (0, (0, 1))])
        return table.set_axis(pd.MultiIndex.from_arrays([[], []], names=["term", "centre"]))
    (group,) = (x for x in schema.groups if schema.terms[centres.columns[0]] in schema.terms_of(x))
    levels = schema.centres.get(group) or schema.levels.get(group)
    labels = [levels[int(x)] if levels else f"{x:.15g}" for x in centres.codes.tolist()]
    units = torch.nn.functional.pad(model.mfmm.outcomes.spread, (0, 1), value=1.0)[centres.outcomes]
    root = covariance.root.to(units)[balanced(model).places()["centres"].T] * units[:, None, None]
    table = _with_limits((centres.effects * units).T.flatten(), root.flatten(0, 1))
    index = pd.MultiIndex.from_product(
        [fill(centres.names, schema), labels], names=["term", "centre"]
    )
    return table.set_axis(index)


def _with_limits(values: Tensor, root: Tensor) -> pd.DataFrame:
    """An error of 0 is that of a fit which gives none."""
    errors = root.norm(dim=1)
    estimate, error = (x.cpu().numpy() for x in (values, errors.masked_fill(errors == 0, math.nan)))
    limits = {"lower": estimate - Z_95 * error, "upper": estimate + Z_95 * error}
    return pd.DataFrame({"estimate": estimate, "std_error": error, **limits})
