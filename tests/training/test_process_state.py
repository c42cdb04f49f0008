"""A fit leaves its caller's process as it was, even when interrupted or beside another fit."""

import logging
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.utilities import rank_zero_only

import torchfjm
from torchfjm import training
from torchfjm.api import run_folder

QUICK = {"shared_rank": 1, "specific_rank": 0, "n_basis": 4, "smoothing": 0}


def state():
    with ThreadPoolExecutor(1) as pool:
        for_new_threads = pool.submit(torch.get_num_threads).result()
    return {
        "levels": [logging.getLogger(x).level for x in ("pytorch_lightning", "lightning_fabric")],
        "filters": list(warnings.filters),
        "variables": dict(os.environ),
        "rank": rank_zero_only.rank,
        "threads": (torch.get_num_threads(), for_new_threads),
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "dtype": torch.get_default_dtype(),
        "generator": torch.get_rng_state().tolist(),
        "handlers": [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)],
    }


def calling(hook, action):
    callback = Callback()
    setattr(callback, hook, lambda *_, **__: action())
    return {"callbacks": [callback]}


@pytest.mark.parametrize("hook", ["setup", "on_fit_start", "on_train_start", "on_fit_end"])
def test_ctrl_c_at_any_stage_leaves_the_process_as_it_was(pbc, hook):
    def interrupt():
        raise KeyboardInterrupt

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        before = state()
        with pytest.raises(KeyboardInterrupt):
            torchfjm.fit(pbc, **QUICK, trainer=calling(hook, interrupt))
        assert state() == before
    finally:
        signal.signal(signal.SIGINT, handler)


def test_overlapping_fits_give_what_they_give_in_turn_and_leave_all_as_it_was(pbc, monkeypatch):
    options = [QUICK, QUICK | {"shared_rank": 2}]
    in_turn = [torchfjm.fit(pbc, **each).to_dict() for each in options]
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    meanwhile = []

    def fit(index, arrived, awaited):
        def wait():
            arrived.set()
            assert awaited.wait(60)
            meanwhile.append((torch.get_num_threads(), state()["threads"][1], state()["dtype"]))

        trainer = calling("on_train_start", wait) | {"deterministic": True, "precision": 64}
        return torchfjm.fit(pbc, **options[index], trainer=trainer).to_dict()

    monkeypatch.setattr(rank_zero_only, "rank", 1)
    torch.set_num_threads(2)
    try:
        before = state()
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(fit, 0, first_in, second_in)
            first.add_done_callback(lambda _: first_out.set())
            assert first_in.wait(60)
            second = pool.submit(fit, 1, second_in, first_out)
        assert [first.result(), second.result()] == in_turn
        assert state() == before
        assert meanwhile == [(1, 2, torch.float32)] * 2
    finally:
        torch.set_num_threads(1)


def test_reports_which_change_global_styles_and_filters_are_written_one_at_a_time(
    pbc, tmp_path, monkeypatch
):
    fitted, writing, together = threading.Barrier(2, timeout=60), threading.Barrier(2), []

    def write(*_):
        try:
            together.append(writing.wait(0.5))
        except threading.BrokenBarrierError:
            together.append("alone")

    def fit(name):
        torchfjm.fit(pbc, **QUICK, output=tmp_path / name, trainer=calling("teardown", fitted.wait))

    monkeypatch.setattr(run_folder, "write_results", write)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit, "ab"))
    assert together == ["alone", "alone"]


@pytest.mark.parametrize("accelerator", ["mps", "gpu", MPSAccelerator()])
def test_apples_gpu_is_refused_with_the_reason(pbc, monkeypatch, accelerator):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(torchfjm.InputError, match=r"no float64.*accelerator to cpu"):
        torchfjm.fit(pbc, trainer={"accelerator": accelerator})


def test_apples_gpu_is_refused_under_a_users_own_trainer(pbc):
    data = training.CohortDataModule(pbc)
    data.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps")))
    with pytest.raises(torchfjm.InputError, match="no float64"):
        data.setup("fit")
