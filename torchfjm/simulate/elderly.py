"""A simulated ageing cohort on an age clock, whose dementia is seen only at visits."""

import numpy as np
import pandas as pd

FIRST_AGE, LAST_AGE, STEP = 65.0, 100.0, 0.02
YEARS, BETWEEN_VISITS = 20.0, 3.0


def ageing(n_subjects: int = 500, seed: int = 0) -> pd.DataFrame:
    """Simulate an ageing cohort, in which some fall ill and die between two visits.

    Subjects enter well at 65 to 80, and are seen about every three years for up to 20. Their
    cognition is a line in age, which falls by 1.2 in a decade and is 0.8 higher in the `educated`.
    One unit less of it adds 0.5 to the log hazard of dementia. Being `male` has no effect on that,
    but adds 0.4 to the log hazard of death without dementia, and 0.8 to that of death with it.

    Args:
        n_subjects: The number of subjects.
        seed: The same seed gives the same cohort.

    Returns:
        A frame with a row for each visit. It has the `id`, the `age`, the `cognition` with standard
        normal noise, a skewed score `mmse` of that from 0 to 30, and the diagnosis `dementia`. Each
        subject's `entry_age`, `last_age`, `died`, `male` and `educated` are on all their rows.

    Examples:
        >>> torchfjm.simulate.ageing(100).id.nunique()
        100
    """
    random, count = np.random.default_rng(seed), 3 * n_subjects + 20
    male, educated = random.integers(2, size=(2, count))
    level, slope = [[1.2, 0], [0.1, 0.5]] @ random.normal(size=(2, count))
    level, slope, entry = level + 0.8 * educated, slope - 1.2, random.uniform(FIRST_AGE, 80, count)
    ages = np.arange(FIRST_AGE, LAST_AGE, STEP) + STEP / 2

    def cognition(subject: np.ndarray, age: np.ndarray) -> np.ndarray:
        return level[subject] + slope[subject] * (age - 75) / 10

    def first_time(
        at_85: float, shape: float, log_ratio: np.ndarray, since: np.ndarray
    ) -> np.ndarray:
        hazards = at_85 * (ages / 85) ** (shape - 1) * np.exp(log_ratio) * (ages > since[:, None])
        has_come = STEP * hazards.cumsum(1) > random.exponential(size=(count, 1))
        return np.where(
            has_come[:, -1], ages[has_come.argmax(1)] + random.uniform(0, STEP / 2, count), np.inf
        )

    onset = first_time(0.025, 8, -0.5 * cognition(np.arange(count)[:, None], ages), 0 * entry)
    death = first_time(0.04, 10, 0.4 * male[:, None], 0 * entry)
    onset[death < onset] = np.inf
    death = np.where(onset < death, first_time(0.2, 6, 0.8 * male[:, None], onset), death)
    kept = np.flatnonzero(np.minimum(onset, death) > entry)[:n_subjects]
    end, waves = (
        np.minimum(death, np.minimum(entry + YEARS, LAST_AGE)),
        np.arange(0, YEARS, BETWEEN_VISITS),
    )
    planned = (
        entry[kept, None] + waves + random.uniform(-0.4, 0.4, (len(kept), len(waves))) * (waves > 0)
    )
    number, wave = np.nonzero(planned < end[kept, None])
    who, age = kept[number], planned[number, wave]
    measured = cognition(who, age) + random.normal(size=len(age))
    columns = {"id": 1 + number, "age": age, "cognition": measured}
    columns |= {
        "mmse": np.round(30.4 / (1 + np.exp(-1.8 - 0.5 * measured))),
        "dementia": 1 * (age >= onset[who]),
    }
    by_subject = {
        "entry_age": entry,
        "last_age": end,
        "died": 1 * (death == end),
        "male": male,
        "educated": educated,
    }
    return pd.DataFrame(columns | {name: values[who] for name, values in by_subject.items()})
