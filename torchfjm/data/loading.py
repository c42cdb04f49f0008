"""A cohort for an ordinary DataLoader."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch.utils.data import Dataset, default_collate

from torchfjm.data.batch import Batch
from torchfjm.errors import InputError

if TYPE_CHECKING:
    from torchfjm.data.panel import Panel


class SubjectDataset(Dataset[Any]):
    """One subject an item. With `inputs`, in the order of `cohort.ids`, an item is a pair."""

    def __init__(self, cohort: "Panel", inputs: Any = None) -> None:
        if isinstance(inputs, Mapping) or hasattr(inputs, "iloc"):
            raise InputError(
                f"Inputs are taken by position, but a {type(inputs).__name__} goes by label. Give "
                "a tensor, an array, a list or a Dataset, in the order of cohort.ids."
            )
        if inputs is not None and len(inputs) != cohort.n_subjects:
            raise InputError(
                f"There are {len(inputs)} inputs for {cohort.n_subjects} subjects. Give one for "
                "each of cohort.ids, in that order."
            )
        self.subjects, self.inputs = Batch.from_cohort(cohort).split(1), inputs

    def __len__(self) -> int:
        return len(self.subjects)

    def __getitem__(self, index: int) -> Batch | tuple[Batch, Any]:
        subject = self.subjects[index]
        return subject if self.inputs is None else (subject, self.inputs[index])


def collate(items: Sequence[Any]) -> Batch | tuple[Batch, Any]:
    """The `collate_fn` for a `SubjectDataset`: a batch, or a batch and its stacked inputs."""
    if isinstance(items[0], Batch):
        return Batch.join(items)
    subjects, inputs = zip(*items, strict=True)
    return Batch.join(subjects), default_collate(list(inputs))
