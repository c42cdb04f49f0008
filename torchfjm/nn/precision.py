"""Keeping autocast out of the likelihood."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def full_precision(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run outside any autocast region. Sums of squares that nearly cancel do not survive one."""

    @wraps(method)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return method(*args, **kwargs)
        return method(*args, **kwargs)

    return wrapped
