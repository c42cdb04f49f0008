import warnings

import pytest

from torchfjm.errors import DataWarning


@pytest.fixture(autouse=True)
def _no_unexpected_exclusions():
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        yield
