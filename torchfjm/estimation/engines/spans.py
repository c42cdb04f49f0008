"""Cutting an engine's chunks of subjects into the pieces that the cores share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchfjm.parallel.cores import even_size

TAPER = 4
"""A piece holds at most one in this many of the subjects that are left."""


class Span(NamedTuple):
    """Some of an engine's subjects, named so that a worker can find them in its own copy."""

    chunk: int
    subjects: slice


def equal_spans(sizes: Sequence[int], size: int) -> list[Span]:
    """Runs of `size` subjects, in chunks of these `sizes`."""
    return [
        Span(chunk, slice(start, start + size))
        for chunk, total in enumerate(sizes)
        for start in range(0, total, size)
    ]


def tapering_spans(sizes: Sequence[int], least: int, most: int = 2**30) -> list[Span]:
    """Pieces that shrink to about `least` subjects at the end, so that no core waits long there.

    They do not depend on the number of cores, since they fix the order of every sum.
    """
    found, left = [], sum(sizes)
    least, most = (even_size(left, x) for x in (least, most))
    for chunk, total in enumerate(sizes):
        start = 0
        while start < total:
            wanted = min(most, max(least, left // TAPER))
            size = math.ceil((total - start) / math.ceil((total - start) / wanted))
            found.append(Span(chunk, slice(start, start + size)))
            start, left = start + size, left - size
    return found
