"""The one table of the changes that warnings and checks suggest.

A remedy is None where the fit has it already, ignores its key, or would be refused with it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchfjm.data.cohort import Cohort
from torchfjm.data.options import Transform
from torchfjm.data.transforms import recorded
from torchfjm.errors import InputError
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.specify.bursts import find_burst
from torchfjm.specify.families import serial_outcomes
from torchfjm.specify.resolve import resolve

Remedy = str | None
_OF_THE_PAPER = ("method", "start", "e_step", "standard_errors")
"""The keys of `fit` whose other values rule out every richer model."""
MANY_MARKERS = 10


def advise(*remedies: Remedy, otherwise: str = "") -> str:
    """One sentence that offers the remedies which apply, or `otherwise` if none does."""
    text = ", or ".join(filter(None, remedies)) or otherwise
    return f"{text[0].upper()}{text[1:]}." if text else ""


@dataclass(frozen=True)
class Remedies:
    """For one fit, whose options have been resolved. Each method gives a clause for `advise`."""

    cohort: Cohort
    model: ModelOptions
    fit: FitOptions

    # The curves

    def lower_ranks(self) -> Remedy:
        room = self.model.shared_rank > 1 or self.model.specific_rank > 1
        return "lower the ranks" if self.model.has_splines and room else None

    def richer_curves(self) -> Remedy:
        if self.model.formulas and not self.model.has_splines:
            return "give it more random terms in model.formulas, such as a spline of time"
        if not self.model.has_splines:
            rank = int(len(self.cohort.schema.outcomes) > 1)
            text = self._set(kind="mfmm", n_basis="auto", smoothing="auto", specific_rank=rank)
            return text and text + " with model.specific_rank: 0" * (not rank)
        has_specific = "specific_rank" in self.model.traits.rank_keys and self.model.specific_rank
        key = "specific_rank" if has_specific else "shared_rank"
        return self._set(**{key: 1 + getattr(self.model, key)})

    def smaller_basis(self) -> Remedy:
        least = max(2, self.model.shared_rank, self.model.specific_rank)
        room = self.model.n_basis != "auto" and self.model.n_basis > least
        return "lower model.n_basis" if self.model.has_splines and room else None

    def automatic_smoothing(self) -> Remedy:
        heeded = self.model.has_two_processes and self.fit.method == "joint"
        return self._set(smoothing="auto") if heeded else None

    # The measurements

    def family(self, outcome: str, family: str) -> Remedy:
        """A discrete family takes the place of any transform."""
        schema, text = self.cohort.schema, f"set model.families: {{{outcome}: {family}}}"
        if self.model.families.get(outcome) == family:
            return None
        data = {}
        if family != "student" and outcome in schema.transforms:
            data["transforms"] = {k: x for k, x in schema.transforms.items() if k != outcome}
            text += f" and take {outcome} out of data.transforms"
        return self._offer(text, {"families": self.model.families | {outcome: family}}, data)

    def counts(self, outcome: str) -> Remedy:
        """For whole numbers that are often 0 and have a long tail, which a score has not."""
        schema = self.cohort.schema
        values = recorded(self.cohort.values[:, schema.outcomes.index(outcome)], outcome, schema)
        values = values[~np.isnan(values)].round(6)
        is_count = values.min() == 0 and not (values % 1).any() and (values == 0).mean() > 0.01
        has_tail = (
            values > 0.75 * values.max()
        ).mean() < 0.005 and values.mean() < values.max() / 4
        return self.family(outcome, "negative_binomial") if is_count and has_tail else None

    def serial(self, outcome: str) -> Remedy:
        listed = serial_outcomes(self.cohort.schema, self.model)
        text = f"add {outcome} to model.serial"
        return None if outcome in listed else self._offer(text, {"serial": [*listed, outcome]})

    def transform(self, outcome: str, transform: Transform | None) -> Remedy:
        if transform == self.cohort.schema.transforms.get(outcome):
            return None
        if transform is None:
            return f"take {outcome} out of data.transforms"
        power = "" if isinstance(transform, str) else ", which is a Box-Cox power"
        return f"set data.transforms: {{{outcome}: {transform}}}{power}"

    def bounds(self, outcome: str, ends: list[float | None]) -> Remedy:
        written = ", ".join("null" if x is None else f"{x:.10g}" for x in ends)
        censored = [*self.cohort.schema.censored, outcome]
        return self._offer(
            f"set data.bounds: {{{outcome}: [{written}]}}", {}, {"censored": censored}
        )

    # The hazard

    def baseline(self, name: str) -> Remedy:
        return self._set(baseline=name)

    def freer_baseline(self) -> Remedy:
        if self.model.baseline == "weibull" and not find_burst(self.cohort, self.model):
            return self.baseline("spline")
        return self.baseline("piecewise") or self.baseline("breslow")

    def time_effect(self, term: str) -> Remedy:
        listed, text = self.model.time_effects, f"add {term} to model.time_effects"
        return None if term in listed else self._offer(text, {"time_effects": [*listed, term]})

    def spline(self, covariate: str) -> Remedy:
        schema = self.cohort.schema
        is_straight = covariate not in (*schema.levels, *schema.splines)
        if self.model.hazard is not None:
            is_straight &= f"s({covariate}" not in str(self.model.hazard)
            return f"write ns({covariate}, df=3) in model.hazard" if is_straight else None
        return f"set data.splines: {{{covariate}: 3}}" if is_straight else None

    def other_association(self) -> Remedy:
        if self.model.hazard is not None:
            return "try a spline of a marker, or its slope, in model.hazard"
        features = {
            x for y in self.model.curve_features(self.cohort.schema.outcomes).values() for x in y
        }
        if not features:
            return self._set(association="value")
        return None if "slope" in features else self._set(association=["value", "slope"])

    def fewer_associations(self) -> Remedy:
        reducible = self.model.has_two_processes and self.model.specific_rank
        return (
            self._set(association="shared")
            if reducible and self.model.association == "full"
            else None
        )

    def shrinkage(self) -> Remedy:
        is_wide = len(self.cohort.schema.outcomes) >= MANY_MARKERS and self.fit.method == "joint"
        is_open = self.model.kind in ("mfmm", "linear") and self.model.association != "none"
        is_open &= not self.model.shrinkage and self.fit.e_step == "quadrature"
        return self._set(shrinkage="auto") if is_wide and is_open else None

    def ties(self) -> Remedy:
        several = self.cohort.schema.n_causes > 1
        return "share more coefficients with model.tie" if several else None

    # The climb

    def stricter_stop(self) -> Remedy:
        """A climb that stops short at the default tolerance has stalled, whatever that is."""
        if self.fit.e_step == "monte_carlo":
            return "lower the fit.monte_carlo limits"
        return "leave fit.tolerance out" if self.fit.tolerance > FitOptions().tolerance else None

    def more_starts(self) -> Remedy:
        return "raise fit.starts"

    def _set(self, **changes: Any) -> Remedy:
        """The first of these keys of `model` is the user's to set. Any others follow from it."""
        key, value = next(iter(changes.items()))
        text = f"use model.{key}: {value}".replace("'", "")
        return None if getattr(self.model, key) == value else self._offer(text, changes)

    def _offer(self, text: str, changes: Mapping[str, Any], data: Mapping[str, Any] = {}) -> Remedy:
        """`text`, if a fit with these changes would be accepted, with any more that it needs."""
        cohort = replace(self.cohort, schema=self.cohort.schema.model_copy(update=data))
        # What was chosen automatically is not the user's to undo.
        model = self.model.model_copy(update={"baseline": "auto", "domain": None, **changes})
        usual = FitOptions()
        undone = {
            x: getattr(usual, x) for x in _OF_THE_PAPER if getattr(usual, x) != getattr(self.fit, x)
        }
        for more in ({}, undone)[: 1 + bool(undone)]:
            try:
                resolve(cohort, model, self.fit.model_copy(update=more))
            except InputError:
                continue
            return text + "".join(f" and set fit.{key}: {x}" for key, x in more.items())
        return None
