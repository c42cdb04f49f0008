"""Checks of the values that an outcome takes, for those that are modelled as continuous."""

import math
from collections.abc import Iterator

import numpy as np

from torchfjm.data.cohort import Cohort
from torchfjm.data.transforms import recorded
from torchfjm.nn.joint import JointModel
from torchfjm.results.checks.finding import Check

FEW_VALUES = 7
PILE, LEAST_IN_PILE = 0.05, 10


def value_checks(model: JointModel, cohort: Cohort) -> Iterator[Check]:
    for at, (name, family) in enumerate(
        zip(cohort.schema.outcomes, model.mfmm.family.each, strict=True)
    ):
        seen = ~np.isnan(cohort.values[:, at])
        exact = seen if cohort.censored is None else seen & (cohort.censored[:, at] == 0)
        if not family.is_continuous or not exact.any():
            continue
        values, counts = np.unique(cohort.values[exact, at], return_counts=True)
        few = len(values) <= FEW_VALUES and counts.sum() >= 3 * len(values)
        yield Check(
            "few distinct values",
            name,
            len(values),
            math.nan,
            few,
            f"{name!r} takes {len(values):,} distinct values, and is modelled as continuous.",
            f"Set model.families: {{{name}: {'bernoulli' if len(values) < 3 else 'ordinal'}}}.",
        )
        if not few:
            yield _pile_up(cohort, name, values[[0, -1]], counts[[0, -1]], seen.sum())


def _pile_up(cohort: Cohort, name: str, ends: np.ndarray, counts: np.ndarray, total: int) -> Check:
    ends = recorded(ends, name, cohort.schema)
    ends, counts = ends[ends.argsort()], counts[ends.argsort()]
    piled = (counts >= PILE * total) & (counts >= LEAST_IN_PILE)
    known = cohort.schema.bounds.get(name, (None, None))
    bounds = [
        end if is_piled else old for end, is_piled, old in zip(ends, piled, known, strict=True)
    ]
    worst, written = counts.argmax(), ("null" if x is None else f"{x:.10g}" for x in bounds)
    return Check(
        "pile-up at a bound",
        name,
        counts[worst] / total,
        math.nan,
        bool(piled.any()),
        f"{counts[worst] / total:.1%} of the values of {name!r} are at its "
        f"{'highest' if worst else 'lowest'}, {ends[worst]:.6g}.",
        f"Set data.bounds: {{{name}: [{', '.join(written)}]}}.",
    )
