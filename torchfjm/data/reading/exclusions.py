"""The account of what was left out, and why."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from torchfjm.data.arrays import Ids, Indices, Mask
from torchfjm.errors import ExclusionWarning


@dataclass(frozen=True)
class Exclusion:
    """Rows that could not be used as they stood, and the rule applied to them."""

    reason: str
    rule: str
    n_rows: int
    n_subjects: int
    ids: tuple[int | str, ...] = field(repr=False)

    def __str__(self) -> str:
        rows, subjects = _count(self.n_rows, "row"), _count(self.n_subjects, "subject")
        return f"{self.reason} ({rows}, {subjects}): {self.rule}"


class Ledger:
    """Tracks which subjects are still in. Each is counted under the first rule that it fails."""

    def __init__(self, ids: Ids) -> None:
        self.ids = ids
        self.kept: Mask = np.ones(len(ids), dtype=bool)
        self.exclusions: list[Exclusion] = []

    def note_rows(self, subject: Indices, reason: str, rule: str) -> None:
        """Count rows, given as the subject of each."""
        if subject.size:
            self._note(np.unique(subject[subject >= 0]), subject.size, reason, rule)

    def drop_subjects(self, unusable: Mask, row_subject: Indices, reason: str) -> None:
        """Leave subjects out, and count their rows among those of `row_subject`."""
        dropped = unusable & self.kept
        if dropped.any():
            n_rows = int(dropped[row_subject].sum())
            self._note(np.flatnonzero(dropped), n_rows, reason, "the subject is left out")
            self.kept &= ~dropped

    def _note(self, subjects: Indices, n_rows: int, reason: str, rule: str) -> None:
        ids = tuple(self.ids[subjects].tolist())
        self.exclusions.append(Exclusion(reason, rule, n_rows, len(ids), ids))


def describe(exclusions: Iterable[Exclusion]) -> str:
    return "; ".join(map(str, exclusions))


def warn_of(exclusions: tuple[Exclusion, ...], stacklevel: int) -> None:
    """One warning for all the exclusions, if there are any."""
    if exclusions:
        message = f"Some rows were not used as they stand: {describe(exclusions)}."
        warnings.warn(message, ExclusionWarning, stacklevel=stacklevel + 1)


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
