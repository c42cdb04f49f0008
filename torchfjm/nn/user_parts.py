"""Errors that name the user's own part which caused them."""

from torch import Tensor

from torchfjm.errors import InputError


class PartError(InputError):
    """A user's part failed at some values. A trial step of an optimiser may just be too long."""


def describe(*parts: object) -> str:
    """Those of the `parts` that are the user's own, in words. It is empty if none is."""
    kinds = [type(x) for x in parts if not type(x).__module__.startswith(("torchfjm.", "torch."))]
    return " or ".join(dict.fromkeys(x.__name__ for x in kinds))


def checked(values: Tensor, part: str, what: str) -> Tensor:
    """The `values`, unless they hold a NaN and came from a `part` that `describe` names."""
    if part and values.isnan().any():
        raise PartError(
            f"{part} gave NaN for {what}. It must give a number for any real predictor, however "
            "far out. Look for a log, a root or a division that can go out of its range."
        )
    return values
