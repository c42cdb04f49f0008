"""What `Trainer.test` and `Trainer.predict` give, for either way of training."""

from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.metrics import concordance
from torchfjm.nn.joint import JointModel


class ScoringModule(LightningModule):
    model: JointModel

    def __init__(self) -> None:
        super().__init__()
        self._held_out: dict[int, float] = {}
        """The held-out concordance after each iteration, where a callback has measured it."""
        self._tested: dict[int, list[Tensor]] = {}

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Each subject's log risk of the first cause, given the batch's measurements alone."""
        subjects = self._subjects(batch)
        start = torch.zeros_like(subjects.duration) if subjects.entry is None else subjects.entry
        return self.model.posterior_and_ranking(subjects._event_free(start), None)[1]

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """The concordance is from the visits at entry, since later ones show who survived."""
        subjects = self._subjects(batch)
        if self.model.head.baseline.is_smooth or not self.model.events.happens:
            self._log_loss("test_loss", subjects)
        start = torch.zeros_like(subjects.duration) if subjects.entry is None else subjects.entry
        risk = self.model.posterior_and_ranking(subjects.until(start)._event_free(start), None)[1]
        stratum = torch.zeros_like(start) if subjects.stratum is None else subjects.stratum
        weights = torch.ones_like(start) if subjects.weights is None else subjects.weights
        columns = subjects.duration, subjects.event == 1, risk, start, stratum, weights
        self._tested.setdefault(dataloader_idx, []).append(
            torch.stack([x.to(risk) for x in columns])
        )

    def on_test_epoch_end(self) -> None:
        tested, self._tested, events = self._tested, {}, self.model.events
        for index, parts in tested.items() if events.can_end and events.n_terminal else ():
            every: Any = self.all_gather(torch.cat(parts, 1))
            columns = every.view(-1, *every.shape[-2:]).transpose(0, 1).flatten(1).cpu().numpy()
            arguments: Any = (*columns[:5], 1, columns[5])
            value = concordance(*arguments)
            suffix = f"/dataloader_idx_{index}" * (len(tested) > 1)
            self.log(f"test_concordance{suffix}", value, sync_dist=True)

    def _subjects(self, batch: Any) -> Batch:
        """What a loader gave, as the model is to read it."""
        return batch.to(self.device)

    def _log_loss(self, name: str, subjects: Batch) -> None:
        losses = -self.model(subjects)
        weights = torch.ones_like(losses) if subjects.weights is None else subjects.weights
        self.log(name, (losses * weights).mean(), batch_size=subjects.n_subjects, sync_dist=True)
