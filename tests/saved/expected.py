"""Holding today's numbers to those that a release wrote down."""

import json

import numpy as np
import pandas as pd
import pytest

LIMITS, MARKER_LIMITS = 0.02, 3e-3
"""The release sampled a chance's limits, with errors of up to 0.03. They may move within that. A
marker's limits move by about a thousandth of the interval's width."""


STORED = ("parameters", "mean_bands")
CHANCES = ("survival", "incidence", "states", "recurrences", "levels")


def assert_tables(found, path, atol=1e-9, chances=1e-9, limits=LIMITS, marker_limits=MARKER_LIMITS):
    expected = json.loads(path.read_text())
    assert found.keys() == expected.keys()
    for name, content in expected.items():
        known, table = pd.DataFrame(content["data"], columns=content["columns"]), found[name]
        assert json.loads(json.dumps(table.index.tolist())) == content["index"]
        for column, values in known.items():
            if values.dtype.kind == "f":
                slack = limits if str(column).endswith(("lower", "upper")) else chances
                slack = slack if name in CHANCES else atol
                slack = 1e-9 if name in STORED else slack
                if name == "outcomes" and column.endswith(("lower", "upper")):
                    slack = marker_limits
                np.testing.assert_allclose(
                    table[column], values, rtol=1e-6, atol=slack, err_msg=f"{name}: {column}"
                )
            else:
                assert table[column].tolist() == values.tolist()


def assert_holds(found, expected):
    """Later releases may add keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(expected) if isinstance(expected, float) else expected)
