import pytest
from matplotlib.figure import Figure

from tests import cohorts


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="session")
def fit():
    return cohorts.fitted("pbc3")
