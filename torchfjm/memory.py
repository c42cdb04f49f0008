"""Running out of memory, as a message that says what to lower."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from torchfjm.errors import InputError

FOR_FIT = (
    "Lower model.n_basis or the ranks, or use fewer outcomes or covariates: the standard errors "
    "need memory in the square of the number of parameters. For many subjects, share them between "
    "machines with trainer.num_nodes"
)
FOR_FORECASTS = "Ask for fewer subjects or times at once, or for no intervals"
FOR_DATA = "Use fewer outcomes or subjects, or save the file as Parquet, which is read by column"

# Torch raises a plain RuntimeError on the CPU.
_TORCH = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc")


class OutOfMemoryError(InputError, MemoryError):
    """The work needs more memory than the process may have."""


@contextmanager
def explaining_memory(remedy: str) -> Iterator[None]:
    """Turn a failure to allocate, by NumPy, Arrow or torch, into an error that gives `remedy`."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _TORCH.search(str(error)):
            raise
        raise OutOfMemoryError(f"There is not enough memory. {remedy}.") from error
