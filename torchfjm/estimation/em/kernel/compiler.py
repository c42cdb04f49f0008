"""Building a kernel with the machine's C compiler, when it is first needed.

Nothing is kept on disk. A build takes about a second, and suits only the processor that it ran on,
which on a cluster need not be the next job's.
"""

import ctypes
import logging
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from torch import Tensor

FLAGS = ("-O2", "-fno-math-errno", "-ffp-contract=fast", "-shared", "-fPIC")
FOR_THIS_PROCESSOR = ("-march=native", "-mcpu=native")
"""Compilers for ARM may know only the second."""
MOST_SECONDS = 120

Routine = Callable[[Sequence[Tensor], Sequence[Tensor], int], None]
"""It takes a source's `Inputs` and `Outputs` as contiguous tensors, and the number of subjects."""


def compiled(source: str, sizes: dict[str, int]) -> Routine | None:
    """The `run` of a C file in this folder, for these sizes. None if it cannot be built."""
    definitions = tuple(f"-D{name}={size}" for name, size in sizes.items())
    return _build(os.environ.get("CC") or "cc", source, definitions)


@cache
def _build(compiler: str, source: str, definitions: tuple[str, ...]) -> Routine | None:
    for processor in FOR_THIS_PROCESSOR:
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                library = str(Path(folder, "kernel.so"))
                files = [str(Path(__file__).with_name(source)), "-o", library, "-lm"]
                command = [*shlex.split(compiler), *FLAGS, processor, *definitions, *files]
                subprocess.run(command, check=True, capture_output=True, timeout=MOST_SECONDS)
                return _taking_tensors(ctypes.CDLL(library).run)
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            reason = getattr(error, "stderr", None) or error
            logging.getLogger("torchfjm").debug("%s was not built: %s", source, reason)
    return None


def _taking_tensors(run: Callable[..., int]) -> Routine:
    def pointers(tensors: Sequence[Tensor]) -> ctypes.Array[ctypes.c_void_p]:
        assert all(tensor.is_contiguous() and tensor.element_size() == 8 for tensor in tensors)
        return (ctypes.c_void_p * len(tensors))(*(tensor.data_ptr() for tensor in tensors))

    def routine(inputs: Sequence[Tensor], outputs: Sequence[Tensor], n_subjects: int) -> None:
        if run(pointers(inputs), pointers(outputs), ctypes.c_int64(n_subjects)):
            raise MemoryError

    return routine
