"""Every kind of model on CUDA, against the CPU."""

import pytest
import torch

from experiments import devices


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu():
    assert devices.main([]) == 0


def test_the_comparison_notices_a_device_that_differs(monkeypatch):
    losses = iter([1.0, 1.1])
    monkeypatch.setattr(devices, "_train", lambda *_: next(losses))
    table = devices.compare("cpu", ["paper"]).set_index("task")
    assert table.agrees.to_dict() == {"fit": True, "forecast": True, "train": False}
