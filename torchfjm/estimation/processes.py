"""How the processes that share a cohort stay in step.

Processors round differently, so processes that each decided for themselves would part ways and
then wait for each other for ever. Two rules prevent that. Every sum over subjects is taken at the
first process's parameters, and every branch is taken on the first process's numbers.
"""

from collections.abc import Sequence

from torch import Tensor


class Processes:
    """One process, which has nobody to talk to. A group overrides `add_up` and `agree`."""

    @property
    def is_alone(self) -> bool:
        return type(self) is Processes

    def add_up(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor, in place, by its sum over the processes."""

    def agree(self, tensor: Tensor) -> Tensor:
        """The first process's value of `tensor`."""
        return tensor

    def decide(self, numbers: Tensor) -> list[float]:
        """The first process's `numbers` (number), as floats to branch on."""
        return self.agree(numbers).tolist()
