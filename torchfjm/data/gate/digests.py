"""Digests of a cohort's parts, which tell whether two fits had the same data.

A hash would change with a unit, a rounding error or the order of the subjects, and none of those
changes a comparison. So a digest is a few sums over the rows, of waves in their standardised
numbers. Moving one number by a thousandth of its column's spread shows in them.
"""

import numpy as np
from pydantic import Field

from torchfjm.data.arrays import Floats, Indices
from torchfjm.data.cohort import Cohort
from torchfjm.data.transforms import function_of, recorded
from torchfjm.section import Section

_FREQUENCIES = np.sqrt([[2, 3, 5], [13, 7, 11]])
_TOLERANCE = 1e-3
Digest = list[float]


class Digests(Section):
    """Each is the same whatever the units, the transforms, and the labels of causes and strata."""

    whole: str
    """Unlike the rest, this changes with anything that a fit reads."""
    follow_up: Digest
    strata: Digest
    weights: Digest = Field(default=[])
    outcomes: dict[str, Digest]
    terms: dict[str, Digest]
    """After any transform, and without the terms that depend on a spline's knots."""
    spreads: dict[str, float]
    """Each outcome's standard deviation as recorded, which shows its unit."""
    log_jacobian: float | None
    """What takes the log likelihood from the transformed outcomes to the recorded ones.

    None where a transform has no finite slope, as the square root has none at 0."""

    @classmethod
    def of(cls, cohort: Cohort) -> "Digests":
        schema, unit = cohort.schema, np.abs(cohort.duration).mean() or 1.0
        end, everybody = cohort.duration / unit, np.arange(cohort.n_subjects)

        def waves(subject: Indices, *columns: Floats) -> Floats:
            """(frequency, row)"""
            return np.sin(_FREQUENCIES[:, : 1 + len(columns)] @ np.stack([end[subject], *columns]))

        def by_group(found: Floats, group: Indices) -> Digest:
            return [x for row in found for x in np.sort(np.bincount(group, row)).tolist()]

        def of_values(subject: Indices, time: Floats, values: Floats) -> Digest:
            sizes = np.abs(values - values.mean()) / (values.std() or 1)  # either way up
            return waves(subject, time / unit, sizes).sum(1).tolist()

        after = cohort.duration if (clear := cohort.clear_until(1)) is None else clear
        spells = waves(everybody, cohort.start / unit, after / unit)
        subject, time, cause = cohort.events()
        follow_up = [*spells.sum(1), *by_group(waves(subject, time / unit), cause - 1)]
        if (steps := cohort.steps) is not None:
            dated = np.isfinite(steps.time)
            follow_up += waves(steps.subject[dated], steps.time[dated] / unit).sum(1).tolist()
        outcomes, spreads, log_jacobian = {}, {}, 0.0
        for at, name in enumerate(schema.outcomes):
            seen = ~np.isnan(cohort.values[:, at])
            values = recorded(cohort.values[seen, at], name, schema)
            outcomes[name] = of_values(cohort.subject[seen], cohort.time[seen], values)
            spreads[name] = float(values.std())
            exact = values if cohort.censored is None else values[cohort.censored[seen, at] == 0]
            with np.errstate(divide="ignore"):
                log_jacobian += function_of(schema.transforms.get(name)).log_slope(exact).sum()

        def of_term(at: int) -> Digest:
            """Its first values and its own changes, without the rows that other terms add."""
            rows = [(everybody, 0 * end, first := cohort.covariates[:, at])]
            if (changes := cohort.changes) is not None:
                own = changes._replace(covariates=changes.covariates[:, [at]])
                own = own.without_repeats(first[:, None])
                rows.append((own.subject, own.time, own.covariates[:, 0]))
            return of_values(*map(np.concatenate, zip(*rows, strict=True)))

        return cls(
            whole=cohort.portable_digest(),
            follow_up=follow_up,
            strata=[] if cohort.stratum is None else by_group(spells, cohort.stratum),
            weights=[] if cohort.weights is None else (spells @ cohort.weights).tolist(),
            outcomes=outcomes,
            terms={
                name: of_term(at)
                for at, name in enumerate(schema.term_labels)
                if "_spline_" not in name
            },
            spreads=spreads,
            log_jacobian=log_jacobian if np.isfinite(log_jacobian) else None,
        )


def same(first: Digest, second: Digest) -> bool:
    return len(first) == len(second) and bool(np.allclose(first, second, 1e-7, _TOLERANCE))
