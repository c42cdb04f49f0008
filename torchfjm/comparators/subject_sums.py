"""One outcome's visits summed by subject, a chunk of subjects at a time."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

VISITS_IN_CHUNK = 2048


class Series(NamedTuple):
    """One outcome at every visit, sorted by subject. A missing value has weight 0."""

    subject: np.ndarray
    """(visit)"""
    design: np.ndarray
    """(visit, basis) B"""
    values: np.ndarray
    """(visit) y"""
    weight: np.ndarray
    """(visit) The diagonal of W."""


class Sums(NamedTuple):
    """All that least squares needs to know of a subject's visits."""

    gram: np.ndarray
    """(subject, basis, basis) B'WB"""
    moment: np.ndarray
    """(subject, basis) B'Wy"""


def subject_sums(series: Series) -> Iterator[Sums]:
    """The chunks depend on `series.subject` alone, so those of two outcomes line up."""
    starts = np.flatnonzero(np.diff(series.subject, prepend=-1))
    first_in_chunk = np.unique(starts // VISITS_IN_CHUNK, return_index=True)[1]
    bounds = np.append(starts, len(series.subject))
    for first, last in pairwise([*first_in_chunk, len(starts)]):
        _, design, values, weight = (each[bounds[first] : bounds[last]] for each in series)
        offsets = bounds[first : last + 1] - bounds[first]
        total = csr_array((weight, np.arange(len(weight)), offsets))
        outer = np.einsum("va,vb->vab", design, design)
        gram = (total @ outer.reshape(len(weight), -1)).reshape(-1, *outer.shape[1:])
        yield Sums(gram, total @ (design * values[:, None]))
