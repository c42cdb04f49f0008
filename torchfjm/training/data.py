"""A cohort as Lightning's training data."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pytorch_lightning import LightningDataModule

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError

NO_FLOAT64 = "Apple's GPU (mps) has no float64, which the fit needs."


class CohortDataModule(LightningDataModule):
    """A cohort as the training data of an `EMModule`.

    Each epoch has one batch, which is the whole cohort or, with several processes, each one's share
    of it.

    Args:
        cohort: The subjects to fit.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from torchfjm import training
        >>> module = training.EMModule(training.build_model(cohort), cohort.schema)
        >>> trainer = Trainer(accelerator="cpu", barebones=True, max_epochs=1)
        >>> trainer.fit(module, training.CohortDataModule(cohort))
        >>> trainer.num_training_batches
        1
    """

    def __init__(self, cohort: Cohort) -> None:
        super().__init__()
        self.cohort = cohort
        self.positions = np.arange(cohort.n_subjects)
        """Where the batch's subjects stand in the cohort."""

    def setup(self, stage: str) -> None:
        # A user's own Trainer picks this device by default on a Mac.
        if self.trainer is not None and self.trainer.strategy.root_device.type == "mps":
            raise InputError(f'{NO_FLOAT64} Give the Trainer accelerator="cpu".')

    def train_dataloader(self) -> Iterable[Batch]:
        # Shared out by hand: Lightning's sampler repeats subjects, which would bias every sum.
        assert self.trainer is not None
        rank, size = self.trainer.global_rank, self.trainer.world_size
        if size > self.cohort.n_subjects:
            raise InputError("There are more processes than subjects. Lower trainer.devices.")
        mine = np.arange(rank, self.cohort.n_subjects, size)
        # Fewer visits need more nodes, and a chunk has as many as its neediest subject.
        visits = np.bincount(self.cohort.subject, minlength=self.cohort.n_subjects)
        self.positions = mine[np.argsort(visits[mine], kind="stable")]
        return _Once(Batch.from_cohort(self.cohort.subset(self.positions)))

    def test_dataloader(self) -> Iterable[Batch]:
        return _Once(Batch.from_cohort(self.cohort))

    predict_dataloader = test_dataloader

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
