"""An external treatment that starts during the study."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd


class Treatment(NamedTuple):
    """A covariate that is 0 until a random time, and 1 after it. It acts only on the hazard."""

    name: str
    start: Callable[[np.random.Generator, int], np.ndarray]
    """Draws the positive times at which so many subjects start. Infinity is never."""

    def write(self, visits: pd.DataFrame, time: str, outcomes: list[str]) -> pd.DataFrame:
        """From visits whose column `name` holds the start, to the rows that a user would have.

        A start during follow-up has a row of its own, with blank outcomes.
        """
        first = visits.drop_duplicates("id").assign(**dict.fromkeys(outcomes, np.nan))
        started = first[first[self.name] < first["followup"]]
        # A first row's value also holds before it, so a start before entry needs an earlier row.
        untreated = started[started[self.name] <= started[time]].assign(**{time: 0.0})
        rows = pd.concat([visits, untreated, started.assign(**{time: started[self.name]})])
        rows[self.name] = (rows[time] >= rows[self.name]).astype(np.int64)
        return rows.sort_values(["id", time], ignore_index=True)
