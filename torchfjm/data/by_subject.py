"""Operations on the rows of a table in which each row belongs to a subject.

`subject` gives each row's subject as a position, counted from 0.
"""

import numpy as np

from torchfjm.data.arrays import Floats, Indices, Mask


def opens_subject(subject: Indices) -> Mask:
    """Which of these sorted rows is the first of its subject."""
    return np.diff(subject, prepend=-1) != 0


def closes_subject(subject: Indices) -> Mask:
    """Which of these sorted rows is the last of its subject."""
    return np.diff(subject, append=-1) != 0


def earliest(subject: Indices, time: Floats, n_subjects: int) -> Floats:
    """(subject) Each subject's least time, or NaN for a subject who has none."""
    first = np.full(n_subjects, np.nan)
    np.fmin.at(first, subject, time)
    return first


def latest(subject: Indices, time: Floats, n_subjects: int) -> Floats:
    """(subject) Each subject's greatest time, or NaN for a subject who has none."""
    last = np.full(n_subjects, np.nan)
    np.fmax.at(last, subject, time)
    return last
