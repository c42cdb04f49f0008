"""Checks of the values that an outcome takes, for those that are modelled as continuous."""

import math
from collections.abc import Iterator

import numpy as np

from torchfjm.data.gate.codes import remedy_for
from torchfjm.data.gate.ranges import find_codes
from torchfjm.data.transforms import recorded
from torchfjm.diagnostics.checks.finding import Check
from torchfjm.diagnostics.remedies import Remedies, advise
from torchfjm.nn.joint import JointModel

FEW_VALUES = 7
PILE, LEAST_IN_PILE = 0.05, 10


def value_checks(model: JointModel, remedies: Remedies) -> Iterator[Check]:
    cohort = remedies.cohort
    for at, (name, family) in enumerate(
        zip(cohort.schema.outcomes, model.mfmm.family.each, strict=True)
    ):
        seen = ~np.isnan(cohort.values[:, at])
        exact = seen if cohort.censored is None else seen & (cohort.censored[:, at] == 0)
        exact = exact & (cohort.values[:, at] != 0) if family._has_mass_at_zero else exact
        if family.is_continuous and exact.any():
            yield from _of_one(name, cohort.values[exact, at], int(seen.sum()), remedies)


def _of_one(name: str, exact: np.ndarray, total: int, remedies: Remedies) -> Iterator[Check]:
    schema = remedies.cohort.schema
    codes, is_code = find_codes(name, exact, schema)
    if len(codes):
        yield Check(
            "missing-value codes",
            name,
            is_code.sum() / total,
            math.nan,
            True,
            f"{is_code.sum() / total:.1%} of the values of {name!r} look like codes.",
            lambda: advise(f"set {remedy_for(name, codes, schema)}"),
        )
    values, counts = np.unique(recorded(exact[~is_code], name, schema), return_counts=True)
    few = len(values) <= FEW_VALUES and counts.sum() >= 3 * len(values)
    yield Check(
        "few distinct values",
        name,
        len(values),
        math.nan,
        few,
        f"{name!r} takes {len(values):,} distinct values, and is modelled as continuous.",
        lambda: advise(
            remedies.family(name, "bernoulli" if len(values) < 3 else "ordinal"),
            otherwise="a discrete family would suit it, but not with its other settings",
        ),
    )
    if few or None not in schema.bounds.get(name, [None]):
        return
    known = schema.bounds.get(name, (None, None))
    is_open = [bound is None for bound in known]  # at a bound, the pile is modelled already
    ends, counts = values[[0, -1]], counts[[0, -1]] * is_open
    piled, worst = (counts >= PILE * total) & (counts >= LEAST_IN_PILE), counts.argmax()
    bounds = [
        end if is_piled else old for end, is_piled, old in zip(ends, piled, known, strict=True)
    ]
    yield Check(
        "pile-up at a bound",
        name,
        counts[worst] / total,
        math.nan,
        bool(piled.any()),
        f"{counts[worst] / total:.1%} of the values of {name!r} are at its "
        f"{'highest' if worst else 'lowest'}, {ends[worst]:.6g}.",
        lambda: advise(
            remedies.counts(name) or remedies.bounds(name, bounds),
            otherwise="bounds would suit it, but not with its other settings",
        ),
    )
