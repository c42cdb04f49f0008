"""A cohort small enough to check by eye."""

import contextlib

import numpy as np
import pandas as pd

from torchfjm.data.cohort import Cohort

KEYS = {
    "id": "id",
    "time": "year",
    "outcomes": ["bili", "albumin"],
    "duration": "followup",
    "event": "death",
    "covariates": ["age", "sex"],
}


def visits():
    return pd.DataFrame(
        [
            (1, 0.0, 1.5, 3.5, 2.0, 1, 50.5, "f"),
            (1, 1.0, 2.5, np.nan, 2.0, 1, 50.5, "f"),
            (2, 0.0, 0.5, 4.0, 3.0, 0, 61.0, "m"),
            (2, 0.5, np.nan, 3.75, 3.0, 0, 61.0, "m"),
            (2, 3.0, 1.25, 3.0, 3.0, 0, 61.0, "m"),
            (3, 0.0, 4.0, np.nan, 2.0, 1, 47.0, "m"),
            (10, 0.0, 1200.0, 2.5, 4.0, 0, 70.0, "f"),
            (10, 2.0, 3.0, 2.25, 4.0, 0, 70.0, "f"),
        ],
        columns=["id", "year", "bili", "albumin", "followup", "death", "age", "sex"],
    )


def read(frame=None, **keys):
    return Cohort.from_frame(visits() if frame is None else frame, **{**KEYS, **keys})


def read_file(path, **keys):
    return Cohort.from_file(path, **{**KEYS, **keys})


def read_in(folder, options):
    with contextlib.chdir(folder):
        return Cohort.from_options(options)


def with_cells(column, rows, value):
    frame = visits().astype({column: object})
    frame.loc[rows, column] = value
    return frame


def with_rows(*rows):
    frame = visits()
    return pd.DataFrame([*frame.itertuples(index=False), *rows], columns=frame.columns)


def assert_same(found, expected):
    assert found.ids.tolist() == expected.ids.tolist()
    assert found.schema.terms == expected.schema.terms
    for name in ("covariates", "duration", "event", "subject", "time", "values"):
        if hasattr(found, name):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-12)


def counts(cohort):
    return [(each.reason, each.n_rows, each.n_subjects, each.ids) for each in cohort.exclusions]
