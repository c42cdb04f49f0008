"""The priors that the options put on coefficients: shrinkage, and those on named terms."""

from typing import Any, NamedTuple

import torch

from torchfjm.data.schema import Schema
from torchfjm.errors import InputError, suggest
from torchfjm.formulas.fixed_effects import fixed_effects
from torchfjm.nn.joint import JointModel
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.parameters import GaussianPrior
from torchfjm.options import ModelOptions
from torchfjm.specify.formulas import canonical
from torchfjm.specify.naming import fill, term_owners


class _Named(NamedTuple):
    is_fixed_effect: bool
    position: int
    mean: float
    deviation: float


class CoefficientPriors:
    """A model's `more_priors`. Their roots are made at the call, once the data have set units."""

    def __init__(self, model: JointModel, schema: Schema, options: ModelOptions) -> None:
        self.shrinkage, self.groups = options.shrinkage, dict[str, list[int]]()
        terms, mixed = model.terms, model.mfmm
        pairs = zip(terms.places, term_owners(model), strict=True) if options.shrinkage else ()
        for place, owner in pairs:
            at, is_score = terms.positions(place)[0], terms.names[place[1]] in mixed.score_names
            if (owner is not None or is_score) and at in terms.free:
                group = "shared" if owner is None else mixed.outcome_names[owner]
                self.groups.setdefault(group if self.shrinkage == "auto" else "all", []).append(at)
        if options.shrinkage and not self.groups:
            raise InputError(
                "model.shrinkage is for the markers' terms in the hazard, and there are none. "
                "Leave it out."
            )
        self.named = [_find(model, schema, name, *prior) for name, prior in options.priors.items()]

    def __call__(self, model: ModelParts) -> list[GaussianPrior]:
        with torch.no_grad():
            parameters = model.working_parameters()
            rows = parameters.weight.new_ones(parameters.weight.numel()).diag()
            units = model.feature_units(parameters).repeat(model.n_causes)
        precision: Any = None if self.shrinkage == "auto" else self.shrinkage
        kind = "ridge" if precision else "shrinkage"
        found = [
            GaussianPrior("weight", rows[at], True, (kind, x), precision)
            for x, at in self.groups.items()
        ]
        for is_fixed_effect, at, mean, deviation in self.named:
            name, root, wanted = "weight", rows[:1], rows.new_tensor(mean)
            if is_fixed_effect:
                effects = fixed_effects(model.mfmm)
                name, root, wanted = "mean", effects.forms[at, None], mean - effects.constant[at]
            else:
                root = rows[at, None] / units[at]
            found.append(
                GaussianPrior(name, root / deviation, True, ("named", ""), 1.0, wanted / deviation)
            )
        return found


def _find(model: JointModel, schema: Schema, name: str, mean: float, deviation: float) -> _Named:
    terms, effects = model.terms, fixed_effects(model.mfmm)
    of_hazard = fill(map(model.term_name, terms.places), schema)
    of_markers = [
        f"{schema.outcomes[at]}~{x}"
        for at, x in zip(effects.outcomes, fill(effects.terms, schema), strict=True)
    ]

    def key(label: str) -> list[str]:
        return list(map(canonical, label.split("~")))

    known = list(map(key, of_hazard + of_markers))
    if key(name) not in known:
        raise InputError(
            f"model.priors names {name!r}, which is no term. "
            f"{suggest(name, of_hazard + of_markers)}"
        )
    if (at := known.index(key(name))) >= len(of_hazard):
        return _Named(True, at - len(of_hazard), mean, deviation)
    if terms.names[terms.places[at][1]] in model.mfmm.score_names:
        raise InputError(
            f"model.priors names the score {name!r}, whose scale and sign are estimated. Use "
            "model.shrinkage for scores."
        )
    return _Named(False, terms.positions(terms.places[at])[0], mean, deviation)
