"""A cohort for an ordinary DataLoader."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from torchfjm.data.batch import Batch, Changes
from torchfjm.errors import InputError

if TYPE_CHECKING:
    from torchfjm.data.panel import Panel


class SubjectDataset(Dataset[Any]):
    """A cohort as a torch Dataset, for a DataLoader whose `collate_fn` is `collate`.

    An item is a `Batch` of one subject. With `inputs`, it is a pair of that batch and the subject's
    input, or with `at`, the list of their inputs.

    Args:
        cohort: The subjects.
        inputs: For a network: a tensor, an array, a list or a Dataset, taken by position. It has
            one entry for each of `cohort.ids`, or with `at`, one for each row of that.
        at: For inputs that change, such as a scan at each visit: a frame whose two columns are the
            id and the time of each input, on the model's clock. It may hold other subjects too.

    Examples:
        >>> dataset = torchfjm.nn.SubjectDataset(cohort, torch.zeros(cohort.n_subjects, 8))
        >>> subject, features = dataset[0]
        >>> len(dataset), subject.n_subjects, features.shape
        (312, 1, torch.Size([8]))
    """

    def __init__(self, cohort: "Panel", inputs: Any = None, at: Any = None) -> None:
        if isinstance(inputs, Mapping) or hasattr(inputs, "iloc"):
            raise InputError(
                f"Inputs are taken by position, but a {type(inputs).__name__} goes by label. Give "
                "a tensor, an array, a list or a Dataset, in the order of cohort.ids."
            )
        if at is not None and (inputs is None or len(inputs) != len(at)):
            raise InputError(f"`at` has {len(at)} rows. Give an input for each, in that order.")
        if at is None and inputs is not None and len(inputs) != cohort.n_subjects:
            raise InputError(
                f"There are {len(inputs)} inputs for {cohort.n_subjects} subjects. Give one for "
                "each of cohort.ids, in that order."
            )
        if inputs is not None and cohort.has_log_risk:
            raise InputError("These subjects have a fixed log_risk already. Give them without it.")
        batch, self.inputs = Batch.from_cohort(cohort), inputs
        self.rows: Sequence[Tensor] | None = None
        """Each subject's positions among inputs that change."""
        if at is not None:
            subject, time, rows = map(torch.from_numpy, cohort.dated_rows(at, "`at`"))
            changes = Changes(subject, time, time.new_zeros(len(time), 0))
            batch, self.rows = (
                batch._replace(risk_changes=changes),
                rows.split(subject.bincount().tolist()),
            )
        self.subjects, self._cohort = batch.split(1), cohort

    def __len__(self) -> int:
        return len(self.subjects)

    def __getitem__(self, index: int) -> Batch | tuple[Batch, Any]:
        subject = self.subjects[index]
        if self.rows is not None:
            return subject, [self.inputs[row] for row in self.rows[index].tolist()]
        return subject if self.inputs is None else (subject, self.inputs[index])


def collate(items: Sequence[Any]) -> Batch | tuple[Batch, Any]:
    """Join items of a `SubjectDataset` into a batch. Give it to a DataLoader as `collate_fn`.

    Args:
        items: Some items of the dataset.

    Returns:
        A `Batch`, or if the dataset has inputs, a pair of the batch and its stacked inputs. These
        have a row for each subject or, if they change, for each of the batch's `risk_changes`.

    Examples:
        >>> from torch.utils.data import DataLoader
        >>> dataset = torchfjm.nn.SubjectDataset(cohort, torch.zeros(cohort.n_subjects, 8))
        >>> batch, inputs = next(iter(DataLoader(dataset, 64, collate_fn=torchfjm.nn.collate)))
        >>> batch.n_subjects, inputs.shape
        (64, torch.Size([64, 8]))
    """
    if isinstance(items[0], Batch):
        return Batch.join(items)
    subjects, inputs = zip(*items, strict=True)
    batch = Batch.join(subjects)
    rows = inputs if batch.risk_changes is None else chain.from_iterable(inputs)
    return batch, default_collate(list(rows))
