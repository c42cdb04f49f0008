"""Two threads stand in for two processes, and the second one's arithmetic is a little off."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchfjm
from tests import cohorts
from torchfjm.estimation.choose import make_optimiser
from torchfjm.estimation.em import optimiser as optimisers
from torchfjm.estimation.inference.standard_errors import infer
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.nn import Batch
from torchfjm.options import split_options
from torchfjm.parallel.group import Processes


class Threads(Processes):
    def __init__(self, rank, slots, barrier):
        self.rank, self.slots, self.barrier = rank, slots, barrier

    def exchange(self, kind, tensors):
        self.slots[self.rank] = (kind, [x.clone() for x in tensors])
        self.barrier.wait()
        (kind, first), (other_kind, second) = self.slots
        self.barrier.wait()
        assert (kind, [x.shape for x in first]) == (other_kind, [x.shape for x in second])
        return first, second

    def add_up(self, tensors):
        for tensor, first, second in zip(tensors, *self.exchange("sum", tensors), strict=True):
            tensor.copy_(first + second)

    def agree(self, tensor):
        return self.exchange("broadcast", [tensor])[0][0]


class OtherRounding(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        return result * (1 + 1e-14) if function.__name__ in ("matmul", "exp") else result


def climb(cohort, part, processes, options):
    keys, steering = split_options(options | {"n_basis": 5, "shared_rank": 1, "specific_rank": 1})
    model = torchfjm.training.build_model(cohort, **dict(keys))
    batch = Batch.from_cohort(cohort.subset(part))
    run = Schedule(make_optimiser(model, batch, steering, processes), "auto")
    while not run.finished:
        run.step()
    assert run.converged
    return run.ascent.point.parameters.to_vector(), infer(run.engine, run.ascent.penalty)


@pytest.mark.parametrize(
    ("name", "many", "options"),
    [
        ("causes", 10**6, {"tolerance": 1e-3}),
        ("strata", 0, {"starts": 2}),
        ("entry", 0, {"association": "value"}),
        ("strata", 0, {"families": {"adas13": "student"}, "baseline": "breslow"}),
    ],
)
def test_processes_that_round_differently_take_the_same_steps(name, many, options, monkeypatch):
    monkeypatch.setattr(optimisers, "MANY_SUBJECTS", many)
    cohort = cohorts.extended(name, 80)[0]
    slots, barrier = [None, None], threading.Barrier(2, timeout=60)

    def process(rank):
        part = np.arange(rank, cohort.n_subjects, 2)
        with OtherRounding() if rank else torch.no_grad():
            return climb(cohort, part, Threads(rank, slots, barrier), options)

    with ThreadPoolExecutor(2) as pool:
        (first, inference), (second, _) = pool.map(process, [0, 1])
    assert torch.equal(first, second)
    _, alone = climb(cohort, np.arange(cohort.n_subjects), Processes(), options)
    assert inference.log_likelihood == pytest.approx(alone.log_likelihood, abs=0.01)
    np.testing.assert_allclose(
        inference.std_errors["coefficients"], alone.std_errors["coefficients"], rtol=0.01
    )
