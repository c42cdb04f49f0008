"""Mini-batch training of the joint model, alone or with a network's log risk."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.data.schema import Schema
from torchfjm.estimation.optimise.criteria import Criteria
from torchfjm.nn.joint import JointModel
from torchfjm.training.distributed import processes_of
from torchfjm.training.iteration import Iteration


class GradientModule(LightningModule):
    """Maximises the marginal likelihood with AdamW, on batches from `torchfjm.nn.collate`.

    `network` maps a subject's inputs to one more term of the log hazard. Freeze any part with
    `requires_grad_(False)`. Weight decay touches the network alone. If the Trainer has a
    `max_epochs`, the rates fall to 0 over it along a cosine. The fit is finished once an epoch
    changes the log likelihood by less than the fraction `tolerance`. For the first epoch, which
    has none before it, that change is NaN.
    """

    def __init__(
        self,
        model: JointModel,
        schema: Schema,
        network: nn.Module | None = None,
        *,
        learning_rate: float = 1e-2,
        network_learning_rate: float = 1e-3,
        weight_decay: float = 1e-2,
        tolerance: float = 1e-9,
    ) -> None:
        super().__init__()
        self.model, self.schema, self.network = model, schema, network
        self.learning_rate, self.network_learning_rate = learning_rate, network_learning_rate
        self.weight_decay, self.tolerance = weight_decay, tolerance
        self.latest: Iteration | None = None
        self.history: list[list[float]] = []
        """The log likelihood, summed as the batches went by, and the criteria of every epoch."""
        self._seen: list[Tensor] = []
        self._criteria: Criteria

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups: list[dict[str, Any]] = [
            {"params": self.model.parameters(), "lr": self.learning_rate, "weight_decay": 0.0}
        ]
        if self.network is not None:
            rates = {"lr": self.network_learning_rate, "weight_decay": self.weight_decay}
            groups.append({"params": self.network.parameters(), **rates})
        return torch.optim.AdamW([group | {"peak_lr": group["lr"]} for group in groups])

    @torch.no_grad()
    def predict_log_risk(self, inputs: Any) -> Tensor:
        """The network's term for a batch of inputs, in evaluation mode."""
        if self.network is None:
            raise ValueError("This module has no network to take inputs.")
        modes = {part: part.training for part in self.network.modules()}
        log_risk = self.network.eval()(move_data_to_device(inputs, self.device))
        for part, mode in modes.items():
            part.training = mode
        return log_risk

    def on_train_start(self) -> None:
        with torch.no_grad():
            before = self.history[-1][0] if self.history else math.nan
            parameters, processes = (
                self.model.working_parameters(),
                processes_of(self.trainer.world_size),
            )
            self._criteria = Criteria(self.model, parameters, before, 1e-3, processes)

    def on_train_epoch_start(self) -> None:
        self._seen = []

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A scheduler would restore its old length, and a rate of 0, when a run is extended.
        progress = max(0, self.current_epoch / (self.trainer.max_epochs or -1))
        for group in optimizer.param_groups:
            if "peak_lr" in group:
                group["lr"] = group["peak_lr"] * (1 + math.cos(math.pi * progress)) / 2

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        subjects, inputs = (batch, None) if isinstance(batch, Batch) else batch
        if (self.network is None) != (inputs is None):
            raise ValueError("Give both a network and the SubjectDataset's inputs, or neither.")
        log_risk = None if self.network is None else self.network(inputs)
        posterior, ranking = self.model.posterior_and_ranking(subjects, log_risk)
        if posterior.subjects.constant.isinf().any():
            raise ValueError(
                "An event falls where the baseline has no jump. Train on the cohort that the "
                "model was built or fitted on."
            )
        rows = [posterior.log_likelihood, ranking]
        rows += [subjects.duration, subjects.event == 1]
        self._seen.append(torch.stack([row.detach().to(rows[0].dtype) for row in rows]))
        return -posterior.log_likelihood.mean()

    def optimizer_step(self, epoch: int, batch_idx: int, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(epoch, batch_idx, *args, **kwargs)
        # Callbacks and checkpoints get every later hook before the module does.
        if self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches:
            self._sum_up_epoch(whole=len(self._seen) > batch_idx)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, self._seen = checkpoint["history"], []
        _follow_moved_noise(checkpoint, self.model)

    @torch.no_grad()
    def _sum_up_epoch(self, whole: bool) -> None:
        """An epoch that was resumed part way has missed subjects, so its total is NaN."""
        log_likelihood, *columns = torch.cat(self._seen, 1)
        total, self._seen = log_likelihood.sum() * (1 if whole else math.nan), []
        self._criteria.processes.add_up([total])
        parameters = self.model.working_parameters()
        changes = self._criteria.update(parameters, total.item())
        self.history.append([total.item(), *changes])
        finished = changes.likelihood_change < self.tolerance
        self.latest = Iteration(
            len(self.history),
            total.item(),
            changes,
            finished,
            parameters,
            self._criteria.estimates,
            *(column.cpu() for column in columns),
        )
        self.trainer.callback_metrics["log_likelihood"] = total


def _follow_moved_noise(checkpoint: dict[str, Any], model: JointModel) -> None:
    """An optimizer's state goes by position, and the first release listed σ² second."""
    if "model.mfmm.log_noise" not in checkpoint.get("state_dict", {}):
        return
    now = [name for name, _ in model.named_parameters()].index("mfmm.family.log_noise")
    moved = {1: now} | {at + 1: at for at in range(1, now)}
    for optimizer in checkpoint.get("optimizer_states", []):
        optimizer["state"] = {moved.get(at, at): x for at, x in optimizer["state"].items()}
