"""Sums over risk sets under delayed entry, with no subtraction.

Taking those who have yet to enter from a running total cancels once risks differ by the precision
of a float. A segment tree instead cuts each subject's times at risk into a few aligned blocks, of
1, 2, 4 or more times. A risk set is then the sum of the blocks that hold its time.
"""

import math

import torch
from torch import Tensor


class SegmentTree:
    """Each subject is at risk at the times numbered from `low` to `high` - 1, of `size` in all."""

    def __init__(self, low: Tensor, high: Tensor, size: int) -> None:
        self.n_subjects, self.times = len(low), torch.arange(size, device=low.device)
        self.levels: list[tuple[Tensor, Tensor]] = []
        """For blocks of 1, 2, 4 or more times: the subjects who have one, and its number."""
        for _ in range(size.bit_length()):
            left, right = (((low < high) & (x % 2 == 1)).nonzero()[:, 0] for x in (low, high))
            self.levels.append((torch.cat([left, right]), torch.cat([low[left], high[right] - 1])))
            low, high = (low + 1) // 2, high // 2

    def at_risk(self, values: Tensor) -> Tensor:
        """The sums (time, any) of `values` (subject, any) over each risk set."""
        total = zeros = values.new_zeros(len(self.times), values.shape[1])
        for level, (subject, block) in enumerate(self.levels):
            total = total + zeros.index_add(0, block, values[subject])[self.times >> level]
        return total

    def log_at_risk(self, terms: Tensor) -> Tensor:
        """The log (time) of the sum of exp(`terms`) (subject) over each risk set."""
        zeros, peaks, sums = terms.new_zeros(len(self.times)), [], []
        for level, (subject, block) in enumerate(self.levels):
            own, holder = terms[subject], self.times >> level
            peak = (zeros - math.inf).scatter_reduce(0, block, own.detach(), "amax")
            sums.append(zeros.index_add(0, block, (own - peak[block]).exp())[holder])
            peaks.append(peak[holder])
        top = torch.stack(peaks).amax(0)
        return top + (torch.stack(sums) * (torch.stack(peaks) - top).exp()).sum(0).log()

    def while_at_risk(self, values: Tensor) -> Tensor:
        """The sums (subject) of `values` (time) over each subject's times at risk."""
        total = values.new_zeros(self.n_subjects)
        for level, (subject, block) in enumerate(self.levels):
            blocks = torch.zeros_like(values).index_add(0, self.times >> level, values)
            total = total.index_add(0, subject, blocks[block])
        return total
