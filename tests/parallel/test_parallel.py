"""Work that is shared among threads or processes gives what it gives in turn."""

import os
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests.cohorts import courses
from torchfjm import simulate
from torchfjm.estimation.em import passes, sample
from torchfjm.estimation.em.engine import ExactEngine
from torchfjm.estimation.objective import engine as general
from torchfjm.parallel import cores, jobs
from torchfjm.parallel.jobs import in_processes
from torchfjm.parallel.threads import in_threads

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchfjm.FitWarning", "ignore::torchfjm.DataWarning"),
    pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux's affinity"),
]
SMALL = {"n_basis": 4, "smoothing": 0, "shared_rank": 1, "specific_rank": 1}


@pytest.fixture
def on_two_cores(monkeypatch):
    """Runs a function as if on one core, and then as if on two."""

    def run(work):
        first = work()
        with monkeypatch.context() as patch:
            patch.setattr(cores, "allowed_cores", lambda: 2)
            patch.setattr(jobs, "allowed_cores", lambda: 2)
            patch.setattr(jobs, "SECONDS_TO_START", 0)
            return first, work()

    return run


def test_threads_keep_the_order_and_the_callers_settings(on_two_cores):
    def work():
        with torch.no_grad(), cores.sharing_cores():
            found = in_threads(
                lambda x: (x, torch.is_grad_enabled(), threading.get_ident()), range(20)
            )
            return list(zip(*found, strict=True))

    for (numbers, tracking, threads), shared in zip(on_two_cores(work), (False, True), strict=True):
        assert (numbers, any(tracking)) == (tuple(range(20)), False)
        assert (threading.get_ident() not in threads) == shared


def test_the_cores_are_no_more_than_the_process_may_use(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3})
    assert cores.allowed_cores() == 1


@pytest.fixture
def eager_jobs(monkeypatch):
    monkeypatch.setattr(jobs, "allowed_cores", lambda: 2)
    monkeypatch.setattr(jobs, "SECONDS_TO_START", 0)


def test_short_work_starts_no_process():
    assert set(in_processes(lambda _: os.getpid(), range(5))) == {os.getpid()}


@pytest.mark.usefixtures("eager_jobs")
def test_processes_pass_on_warnings_and_errors_and_have_the_users_parts(monkeypatch):
    monkeypatch.setitem(jobs.OWN_FEATURES, "mine", 7)

    def work(number):
        warnings.warn(f"from {number}", torchfjm.FitWarning, stacklevel=1)
        if number == 3:
            raise torchfjm.InputError("three")
        return os.getpid(), jobs.OWN_FEATURES.pop("mine") if number else None

    with pytest.warns(torchfjm.FitWarning, match="from 2"):
        _, *others = in_processes(work, [0, 1, 2])
    assert all(process != os.getpid() and part == 7 for process, part in others)
    with pytest.raises(torchfjm.InputError, match="three"):
        list(in_processes(work, [0, 1, 3]))


@pytest.mark.usefixtures("eager_jobs")
def test_work_that_cannot_be_sent_is_done_here():
    lock = threading.Lock()
    assert list(in_processes(lambda x: x + lock.locked(), range(3))) == [0, 1, 2]


@pytest.mark.usefixtures("eager_jobs")
def test_a_search_in_processes_shows_none_of_lightnings_warnings(pbc):
    with warnings.catch_warnings(record=True, action="always") as caught:
        torchfjm.select(pbc, [1, 2, 3], [0, 1], n_basis=4, smoothing=0)
    assert [x.message for x in caught if not x.category.__module__.startswith("torchfjm")] == []


@pytest.mark.parametrize(
    "options",
    [SMALL | {"starts": 3}, courses.LINES, courses.LINES | {"families": {"bili": "student"}}],
    ids=["exact", "general", "sampled"],
)
@pytest.mark.usefixtures("few_draws")
def test_a_fit_and_its_forecasts_do_not_depend_on_the_cores(on_two_cores, monkeypatch, options):
    monkeypatch.setattr(passes, "CHUNK", 100)
    cohort = courses.cohort(**courses.DEATH)

    def work():
        fit = torchfjm.fit(cohort, **options)
        return fit.to_dict(), fit.predict_survival(cohort, 2, [5], intervals="kind" not in options)

    (first, forecast), (second, other) = on_two_cores(work)
    assert first == second
    pd.testing.assert_frame_equal(forecast, other, check_exact=True)


def test_folds_resamples_and_grid_cells_do_not_depend_on_the_cores(on_two_cores):
    cohort = courses.cohort(**courses.DEATH).subset(np.arange(150))

    def work():
        scores = torchfjm.evaluate(cohort, [2], [3], folds=3, resamples=5, **SMALL)
        table, best = torchfjm.select(cohort, [1, 2], [0, 1], n_basis=4, smoothing=0)
        return scores.table, scores.markers, table, best.coefficients

    for first, second in zip(*on_two_cores(work), strict=True):
        pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.parametrize("feature", ["causes", "strata", "entry", "lines"])
def test_a_start_from_a_sample_ends_at_the_same_maximum(monkeypatch, feature):
    simulation = simulate.extended(feature, 900 if feature == "causes" else 2000)
    options = simulation.model_options if feature == "lines" else SMALL
    cohort = simulation.cohort()
    whole = torchfjm.fit(cohort, **options)
    for name, value in {
        "LEAST_COHORT": 800,
        "SAMPLE_SIZES": (400, 400),
        "EVENTS_A_TERM": 5,
    }.items():
        monkeypatch.setattr(sample, name, value)
    monkeypatch.setattr(general, "SAMPLE", 400)
    sampled = torchfjm.fit(cohort, **options)
    assert sampled.converged
    assert sampled.history.log_likelihood.iloc[0] > whole.history.log_likelihood.iloc[0]
    moved = (sampled.coefficients.estimate - whole.coefficients.estimate).abs()
    assert (moved < 0.01 * whole.coefficients.std_error).all()
    np.testing.assert_allclose(sampled.coefficients.std_error, whole.coefficients.std_error, 2e-3)


@pytest.mark.parametrize(("n_distinct", "has_sample"), [(2000, True), (100, False)])
def test_a_sample_needs_distinct_subjects(monkeypatch, n_distinct, has_sample):
    limits = {"LEAST_COHORT": 800, "SAMPLE_SIZES": (600, 600), "EVENTS_A_TERM": 5}
    for name, value in limits.items():
        monkeypatch.setattr(sample, name, value)
    cohort = simulate.dementia(n_distinct, 2).cohort().subset(np.arange(2000) % n_distinct)
    engine = ExactEngine(
        torchfjm.training.build_model(cohort), torchfjm.nn.Batch.from_cohort(cohort)
    )
    assert (engine.sample is not None) == has_sample
