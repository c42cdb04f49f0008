"""What reaches Python when R converts a data frame in memory."""

import warnings

import numpy as np
import pytest

from tests.data.example import read, visits
from torchfjm.errors import DataWarning, InputError


@pytest.mark.parametrize("column", ["bili", "age"])
def test_rs_missing_integer_is_refused_unless_it_is_named_as_missing(column):
    frame = visits()
    frame.loc[frame.id == 10, column] = -(2**31)
    with pytest.raises(InputError, match=rf"'{column}' has '-2147483648.*\.rds file"):
        read(frame)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        cohort = read(frame, missing_values=[-(2**31)])
    assert min(np.nanmin(cohort.values), cohort.covariates.min()) >= 0
