"""The result of one check, and the rule for when it counts as a finding."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

FALSE_ALARMS = 0.02
"""The most often that a right model has any finding by chance. Each test gets an equal share."""
COLUMNS = ["check", "about", "size", "p_value", "flagged", "finding", "remedy"]
OF_THE_HAZARD = ("proportional hazards", "events by risk", "events over time")
OF_THE_CURVES = (
    "serial correlation",
    "pile-up at a bound",
    "few distinct values",
    "overdispersion",
    "missing-value codes",
)
"""These faults bend a marker's curves, and so any hazard ratios of it. So does a wrong scale."""


class Check(NamedTuple):
    name: str
    about: str
    """An outcome, a term or an event."""
    size: float
    p_value: float
    """NaN for a fact about the data, which needs no test."""
    matters: bool
    """Whether the size is large enough to act on."""
    finding: str
    """A sentence that says what the size is."""
    remedy: Callable[[], str]
    """What to change. It is worked out only if the check is flagged."""


def as_table(checks: Sequence[Check], in_hazard: Collection[str] = ()) -> pd.DataFrame:
    """A check is flagged if its size matters, and Bonferroni's rule says that it is not chance.

    `in_hazard` are the outcomes that have hazard ratios.
    """
    table = pd.DataFrame(list(checks), columns=COLUMNS).astype({"size": float, "p_value": float})
    level = FALSE_ALARMS / max(1, table.p_value.count())
    table["flagged"] = table.flagged.astype(bool) & ~(table.p_value >= level)
    table["remedy"] = [
        x.remedy() if flagged else "" for x, flagged in zip(checks, table.flagged, strict=True)
    ]
    bends = table.check.isin(OF_THE_CURVES) | np.array(
        ["data.transforms" in x for x in table.remedy], bool
    )
    bears = table.check.isin(OF_THE_HAZARD) | (bends & table.about.isin(in_hazard))
    table["bears_on_hazard_ratios"] = table.flagged & bears
    order = np.lexsort((pd.factorize(table.about)[0], ~table.flagged))
    return table.iloc[order].reset_index(drop=True)


def two_sided(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2)) if math.isfinite(z) else 1.0


def clustered_z(terms: np.ndarray, subject: np.ndarray) -> float:
    """The mean of `terms` (draw, item) over its standard error, with subjects as clusters."""
    totals = np.bincount(subject, terms.mean(0))
    spread = math.sqrt(np.square(totals - terms.mean() * np.bincount(subject)).sum())
    # A few clusters give too small an error by chance, as in Student's t.
    n = len(np.unique(subject))
    t = totals.sum() / spread if spread and n > 2 else 0.0
    return math.copysign(math.sqrt(max(n - 2, 0) * math.log1p(t * t / n)), t)
