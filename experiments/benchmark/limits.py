"""How far a pass is from the machine's limits, and what it would ask of a GPU or a network."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning.callbacks import LambdaCallback
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchfjm
from experiments.benchmark.cohorts import Figures, pbc, seconds
from experiments.benchmark.small import start_em
from torchfjm.api.fitting import Fitting
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.parallel import sharing_cores

PRODUCTS = {"mm", "bmm", "mv", "addmm", "addmm_", "baddbmm_"}
WAITS = {"item", "tolist", "cpu", "__bool__", "__int__", "__float__", "nonzero", "unique"}
CHECKED = {"linalg_eigh", "linalg_svd"}
"""On CUDA these wait too, to read the solver's status."""


class Tally(TorchDispatchMode):
    """The arithmetic, bytes and time of every operation that is not a view."""

    def __init__(self) -> None:
        super().__init__()
        self.totals: dict[str, float] = defaultdict(float)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        start, result = time.perf_counter(), op(*args, **(kwargs or {}))
        elapsed, name = time.perf_counter() - start, op.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        if tensors and not op.is_view and name != "_unsafe_view":
            kind = "matrix products" if name in PRODUCTS else "exp" if name == "exp" else "the rest"
            largest = max(x.numel() for x in tensors)
            depth = 2 * tensors[-3].shape[-1] * result.numel() if name in PRODUCTS else largest
            self.totals["flops"] += depth
            self.totals["bytes"] += sum(
                min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors
            )
            self.totals[kind] += elapsed
        return result


class Waits(TorchFunctionMode):
    """Counts the calls at which the host would wait for a GPU."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def __torch_function__(
        self, call: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += getattr(call, "__name__", "") in WAITS | CHECKED
        return call(*args, **(kwargs or {}))


def measure(folder: Path, quick: bool) -> Figures:
    square = torch.rand(*[200 if quick else 2000] * 2, dtype=torch.float64)
    source, target = torch.ones(2, 2**16 if quick else 2**26, dtype=torch.float64)
    flop_rate = 2 * len(square) ** 3 / seconds(lambda: square @ square)
    byte_rate = 2 * source.nbytes / seconds(lambda: target.copy_(source))
    yield "matrix multiply: GFLOP/s", flop_rate / 1e9
    yield "copy: GB/s", byte_rate / 1e9

    cohort = torchfjm.simulate.dementia(500 if quick else 100_000).cohort()
    climbs = {"exact": start_em(cohort)}
    climbs["general"] = start_em(
        cohort.subset(np.arange(cohort.n_subjects // 5)), association="value"
    )
    for name, climb in climbs.items():
        for label, value in _one_pass(climb, flop_rate, byte_rate):
            yield f"{name} engine, {climb.engine.outcomes.n_subjects:,} subjects: {label}", value

    yield "host waits in the median iteration, with the defaults and logging", host_waits(pbc())
    yield (
        "host waits in the median quasi-Newton step",
        host_waits(torchfjm.simulate.dementia(3000).cohort()),
    )


def _one_pass(climb: Schedule, flop_rate: float, byte_rate: float) -> Figures:
    for _ in range(3):
        climb.step()
    engine: Any = climb.engine

    def times() -> tuple[float, float]:
        with torch.no_grad(), sharing_cores():
            jobs = (partial(work, climb.held) for work in (engine.e_step, engine.information))
            return seconds(next(jobs)), seconds(next(jobs), 1)

    fused, engine.kernel = times() if getattr(engine, "kernel", None) else None, None
    elapsed, for_information = times()
    with torch.no_grad(), Tally() as tally:
        statistics = engine.e_step(climb.held).statistics
    chunks = getattr(engine, "chunks", None) or list(engine._chunks())
    held = sum(x.nbytes for x in tree_leaves(chunks) if torch.is_tensor(x))
    yield "seconds a pass", elapsed
    yield "GFLOP", tally.totals["flops"] / 1e9
    yield "GB of inputs", held / 1e9
    yield "GB read and written by its operations", tally.totals["bytes"] / 1e9
    floor = max(tally.totals["flops"] / flop_rate, held / byte_rate)
    yield "times the floor of its arithmetic and inputs", elapsed / floor
    if fused:
        yield "kernel: seconds a pass", fused[0]
        yield "kernel: times that floor", fused[0] / floor
        yield "kernel: times faster a pass", elapsed / fused[0]
        yield "kernel: times faster the information", for_information / fused[1]
    yield "times a copy of its operations' bytes", elapsed * byte_rate / tally.totals["bytes"]
    kinds = {kind: tally.totals[kind] for kind in ("matrix products", "exp", "the rest")}
    for kind, spent in kinds.items():
        yield f"share of time in {kind}", spent / sum(kinds.values())
    yield "MB summed over processes", sum(x.nbytes for x in tree_leaves(statistics)) / 1e6


def host_waits(cohort: torchfjm.Cohort) -> float:
    marks = []
    with Waits() as waits, tempfile.TemporaryDirectory() as folder:
        mark = LambdaCallback(on_train_epoch_start=lambda *_: marks.append(waits.count))
        Fitting(cohort, ModelOptions(), FitOptions(), {"callbacks": [mark]}, Path(folder)).run()
    return float(np.median(np.diff(marks)))
