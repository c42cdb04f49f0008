"""A cohort as Lightning's training data."""

from collections.abc import Iterable, Iterator
from typing import Any

from pytorch_lightning import LightningDataModule

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort


class CohortDataModule(LightningDataModule):
    """The whole cohort as the one batch of each epoch, since an EM iteration needs everyone."""

    def __init__(self, cohort: Cohort) -> None:
        super().__init__()
        self.cohort = cohort

    def train_dataloader(self) -> Iterable[Batch]:
        return _Once(Batch.from_cohort(self.cohort))

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        # EM reduces the visits on the device once, a chunk at a time, and never reads them again.
        return batch


class _Once:
    """A loader of one batch. Lightning would take a list for a collection of loaders."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch

    def __len__(self) -> int:
        return 1
