"""The training rows from which formulas take their knots and scales, and find aliased terms."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.cells.labels import listing
from torchfjm.errors import InputError

MOST_VISITS = 500_000
ALIASED = 1e-6
"""The share of a column's size that the earlier ones must leave."""


def joined(parts: Iterable[Batch]) -> Batch:
    """All the subjects, or every few of a vast cohort."""
    step = 1 + sum(len(part.time) for part in parts) // MOST_VISITS
    return Batch.join(
        [x.take(torch.arange(x.n_subjects, device=x.time.device) % step == 0) for x in parts]
    )


def first_aliased(columns: Tensor) -> tuple[int, list[int]] | None:
    """The first of the `columns` (row, column) that earlier ones add up to, and those others."""
    units = torch.nn.functional.pad(columns.double(), (0, 0, 0, columns.shape[1]))
    triangle = torch.linalg.qr(units / units.norm(dim=0).clamp(min=1e-300), mode="r").R
    for at in (triangle.diagonal().abs() < ALIASED).nonzero()[:1, 0].tolist():
        weights = torch.linalg.solve(triangle[:at, :at], triangle[:at, at])
        return at, (weights.abs() > 1e-4).nonzero()[:, 0].tolist()
    return None


def refuse_aliased(columns: Tensor, labels: Sequence[str], where: str) -> None:
    if found := first_aliased(columns):
        others = list(dict.fromkeys(labels[at] for at in found[1]))
        cause = f"is aliased with {listing(others)}" if others else "is always 0"
        raise InputError(
            f"In {where}, the term {labels[found[0]]} {cause}, so it has no coefficient of its "
            "own. Take one of them out, or merge rare levels."
        )


def refuse_undefined(values: Tensor, labels: Sequence[str], is_bad: Tensor) -> None:
    """`is_bad` is a mask like the `values`, which are (..., column)."""
    if is_bad.any():
        at = (
            int(is_bad.flatten(0, -2).any(0).long().argmax())
            if is_bad.ndim > 1
            else int(is_bad.long().argmax())
        )
        raise InputError(
            f"The term {labels[at]} is {values[..., at][is_bad[..., at]].flatten()[0]:g} for some "
            "subject or time. Check the values under its log, root or division."
        )
