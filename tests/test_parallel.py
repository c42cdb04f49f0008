"""Work that is shared among threads or processes gives what it gives in turn."""

import multiprocessing
import os
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests.cohorts import courses
from torchfjm import simulate
from torchfjm.estimation.engines.exact import engine, sample
from torchfjm.estimation.engines.exact.engine import ExactEngine
from torchfjm.estimation.engines.general import engine as general
from torchfjm.parallel import cores, forking, workers
from torchfjm.parallel.processes import in_processes
from torchfjm.parallel.threads import in_threads

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchfjm.FitWarning", "ignore::torchfjm.DataWarning"),
    pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux forks"),
]
SMALL = {"n_basis": 4, "smoothing": 0, "shared_rank": 1, "specific_rank": 1}


@pytest.fixture
def on_two_cores(monkeypatch):
    """Runs a function as if on one core, and then as if on two."""

    def run(work):
        first, own = work(), os.getpid()
        with monkeypatch.context() as patch:
            patch.setattr(cores, "allowed_cores", lambda: 2 if os.getpid() == own else 1)
            patch.setattr(workers, "SECONDS_BEFORE_FORKING", 0)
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


def test_processes_pass_on_warnings_errors_and_their_own_death(monkeypatch):
    monkeypatch.setattr(cores, "allowed_cores", lambda: 2)

    def work(number):
        warnings.warn(f"from {number}", torchfjm.FitWarning, stacklevel=1)
        if number == 3:
            raise torchfjm.InputError("three")
        return os._exit(1) if number == 4 else os.getpid()

    with pytest.warns(torchfjm.FitWarning, match="from [01]"):
        assert os.getpid() not in list(in_processes(work, [0, 1]))
    with pytest.raises(torchfjm.InputError, match="three"):
        list(in_processes(work, [0, 3]))
    with pytest.raises(MemoryError, match="killed"):
        list(in_processes(work, [4, 4]))


class Owner:
    """Its first item in each process waits for the other process, so that both take part."""

    def __init__(self, factor, mishap=None):
        self.factor, self.mishap, self.parent = factor, mishap, os.getpid()
        self.meeting, self.has_met = multiprocessing.Barrier(2, timeout=60), False

    def times(self, vector):
        def work(item):
            if not self.has_met:
                self.has_met = self.meeting.wait() >= 0
            if self.mishap:
                self.mishap(item, os.getpid() != self.parent)
            return self.factor * item * vector, os.getpid()

        return work

    def run(self, vector):
        found, processes = zip(
            *workers.in_workers(self, Owner.times, (vector,), range(30)), strict=True
        )
        assert torch.stack(found).equal(self.factor * torch.arange(30)[:, None] * vector)
        return set(processes)


@pytest.fixture
def with_a_worker(monkeypatch):
    monkeypatch.setattr(cores, "allowed_cores", lambda: 2)
    monkeypatch.setattr(workers, "SECONDS_BEFORE_FORKING", 0)
    with cores.sharing_cores():
        yield
    assert not multiprocessing.active_children()


@pytest.mark.usefixtures("with_a_worker")
def test_a_worker_follows_new_arguments_and_new_owners():
    for factor in (2, 3):
        owner = Owner(factor)
        assert len(owner.run(torch.ones(3))) == 2
        owner.run(torch.arange(200_000.0)[5::2])


@pytest.mark.usefixtures("with_a_worker")
def test_the_work_of_a_killed_worker_is_done_again():
    owner = Owner(2, lambda _, in_worker: in_worker and os._exit(1))
    assert owner.run(torch.ones(3)) == {os.getpid()}


@pytest.mark.usefixtures("with_a_worker")
def test_a_worker_passes_on_warnings_and_errors():
    def warn(_, in_worker):
        if in_worker:
            warnings.warn("from the worker", torchfjm.FitWarning, stacklevel=1)

    def refuse(item, _):
        raise torchfjm.InputError(f"not {item}")

    with pytest.warns(torchfjm.FitWarning, match="from the worker"):
        Owner(2, warn).run(torch.ones(3))
    with pytest.raises(torchfjm.InputError, match=r"not [01]"):
        Owner(2, refuse).run(torch.ones(3))


@pytest.mark.usefixtures("with_a_worker")
def test_a_users_time_limit_is_not_taken_for_a_lost_worker():
    raised = []

    def ring_once(_, in_worker):
        if not in_worker and not raised:
            raised.append(True)
            raise TimeoutError

    with pytest.raises(TimeoutError):
        Owner(2, ring_once).run(torch.ones(3))


def test_ctrl_c_waits_for_the_end_of_a_fork():
    reached = []

    def interrupted():
        with forking.while_forking():
            signal.raise_signal(signal.SIGINT)
            reached.append(True)

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert reached


def test_nothing_is_forked_beside_a_users_daemon_thread():
    finish = threading.Event()
    (thread := threading.Thread(target=finish.wait, daemon=True)).start()
    beside = forking.can_fork()
    finish.set()
    thread.join()
    assert (beside, forking.can_fork()) == (False, True)


def test_a_data_loaders_handler_of_children_does_not_stop_forks():
    before = signal.signal(signal.SIGCHLD, lambda *_: None)
    try:
        assert forking.can_fork()
    finally:
        signal.signal(signal.SIGCHLD, before)


def test_a_search_in_processes_shows_none_of_lightnings_warnings(pbc, monkeypatch):
    monkeypatch.setattr(cores, "allowed_cores", lambda: 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        torchfjm.select(pbc, [1, 2], [0, 1], n_basis=4, smoothing=0)
    assert [x.message for x in caught if not x.category.__module__.startswith("torchfjm")] == []


@pytest.mark.parametrize(
    "options",
    [SMALL | {"starts": 3}, courses.LINES, courses.LINES | {"families": {"bili": "student"}}],
    ids=["exact", "general", "sampled"],
)
@pytest.mark.usefixtures("few_draws")
def test_a_fit_and_its_forecasts_do_not_depend_on_the_cores(on_two_cores, monkeypatch, options):
    monkeypatch.setattr(engine, "CHUNK", 100)
    cohort = courses.cohort(**courses.DEATH)

    def work():
        fit = torchfjm.fit(cohort, **options)
        return fit.to_dict(), fit.predict_survival(cohort, 2, [5], intervals="kind" not in options)

    (first, forecast), (second, other) = on_two_cores(work)
    assert first == second
    pd.testing.assert_frame_equal(forecast, other, check_exact=True)


def test_folds_resamples_and_grid_cells_do_not_depend_on_the_cores(on_two_cores):
    cohort = courses.cohort(**courses.DEATH)

    def work():
        scores = torchfjm.evaluate(cohort, [2], [3], folds=2, resamples=20, **SMALL)
        table, best = torchfjm.select(cohort, [1, 2], [1, 2], n_basis=4, smoothing=0)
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
