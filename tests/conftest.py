import os

import pytest
import torch

import torchfjm
from tests import cohorts

# The tests run in parallel, and threads that fight over a core are very slow.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture
def no_figures(monkeypatch):
    """A run's report is left empty. Drawing it would take most of the time of a small run."""
    monkeypatch.setattr("torchfjm.api.run_folder.report_with", lambda *_: "")
    monkeypatch.setattr("torchfjm.api.run_folder.curve_images", lambda _: {})


@pytest.fixture
def few_draws(monkeypatch):
    """Intervals repeat a forecast for each draw, so a test that does not read them takes few."""
    monkeypatch.setattr("torchfjm.results.uncertainty.PARAMETER_DRAWS", 6)


@pytest.fixture(scope="session")
def ragged():
    visits, columns = cohorts.ragged()
    return torchfjm.Cohort.from_frame(visits, **columns)


@pytest.fixture(scope="session")
def pbc():
    return cohorts.cohort("pbc3")
