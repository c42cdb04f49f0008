"""The map-reduce of a fit, and how the processes that share a cohort stay in step.

Processors round differently, so processes that each decided for themselves would part ways and
then wait for each other for ever. Two rules prevent that. Every sum over subjects is taken at the
first process's parameters, and every branch is taken on the first process's numbers.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor

from torchfjm.parallel.jobs import in_processes
from torchfjm.parallel.threads import in_threads


class Processes:
    """One process, which has nobody to talk to. A group overrides `add_up` and `agree`."""

    @property
    def is_alone(self) -> bool:
        return type(self) is Processes

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Over this process's own `items`, in threads."""
        return in_threads(work, items)

    def map_reduce(
        self,
        work: Callable[[Any], Any],
        items: Iterable[Any],
        total: Sequence[Any],
        add: Callable[[Any], Any] | None = None,
        *,
        in_turn: bool = False,
        is_compiled: bool = False,
    ) -> list[Any]:
        """Sum `work` over every process's `items` into `total`, which holds tensors or tuples.

        `work` gives sums like `total` and something to keep, unless `add` is there to add its
        result and say what to keep. Returns what is kept of this process's items, in order.
        """

        def add_sums(result: tuple[Any, Any]) -> Any:
            add_into(total, result[0])
            return result[1]

        results = map(work, items) if in_turn else in_threads(work, items, is_compiled=is_compiled)
        kept = list(map(add or add_sums, results))
        self.add_up(list(_tensors(total)))
        return kept

    def map_fits(
        self, work: Callable[[Any], Any], items: Sequence[Any], n_subjects: int = 0
    ) -> Iterator[Any]:
        """Over whole fits. Processes that share a cohort must take each of them together."""
        return in_processes(work, items, n_subjects) if self.is_alone else map(work, items)

    def add_up(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor, in place, by its sum over the processes."""

    def agree(self, tensor: Tensor) -> Tensor:
        """The first process's value of `tensor`."""
        return tensor

    def decide(self, numbers: Tensor) -> list[float]:
        """The first process's `numbers` (number), as floats to branch on."""
        return self.agree(numbers).tolist()


def add_into(total: Sequence[Any], part: Sequence[Any]) -> None:
    """Add each tensor of a tuple, or of tuples within it, to its like in `total`."""
    for whole, some in zip(_tensors(total), _tensors(part), strict=True):
        whole.add_(some)


def _tensors(nested: Sequence[Any]) -> Iterator[Tensor]:
    for each in nested:
        yield from [each] if isinstance(each, Tensor) else _tensors(each)
