"""EM as a LightningModule."""

from typing import Any, Literal, NamedTuple

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError
from torchfjm.estimation.criteria import Changes
from torchfjm.estimation.em import EM
from torchfjm.estimation.problem import Problem
from torchfjm.nn.joint import JointModel
from torchfjm.options import FitOptions, ModelOptions


class Iteration(NamedTuple):
    """What the callbacks read after each epoch."""

    number: int
    log_likelihood: float
    changes: Changes
    finished: bool
    log_risk: Tensor
    """Given the outcomes alone: (subject)."""
    duration: Tensor
    event: Tensor


class EMModule(LightningModule):
    """Fits `model` in place. One EM iteration is one step and one epoch.

    `schema` names the parameters in the logs. `start` is a model of the same cohort to begin from,
    and `options` are the keys of a config's `fit`.
    """

    def __init__(
        self,
        model: JointModel,
        schema: Schema,
        *,
        smoothing: float | Literal["auto"] = "auto",
        start: JointModel | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.schema = model, schema
        self.smoothing = ModelOptions.parse({"smoothing": smoothing}, "model").smoothing
        with torch.no_grad():
            self.start = None if start is None else start.working_parameters()
        self.options = FitOptions.parse(options, "fit")
        self.em: EM | None = None
        self.latest: Iteration | None = None
        self._state: dict[str, Any] | None = None

    @property
    def history(self) -> list[list[float]]:
        """The log likelihood and the three criteria of every iteration."""
        return self._state["history"] if self._state else []

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met, as opposed to the limit on iterations."""
        return self.em is not None and self.em.progress.converged

    def configure_optimizers(self) -> None:
        return None

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise InputError("EM runs on one device. Set trainer.devices: 1.")

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        if self.em is None:
            problem = Problem(self.model, batch)
            self.em = EM(problem, self.options, self.smoothing, self.start, self._state)
        em = self.em
        if not em.finished:
            log_likelihood, changes = em.step()
            # Kept apart from `em`, so that a checkpoint after an interrupt holds a whole iteration.
            self._state = em.state_dict() | {"history": [*self.history, [log_likelihood, *changes]]}
        log_likelihood, *last_changes = self.history[-1]
        self.latest = Iteration(
            em.progress.iteration,
            log_likelihood,
            Changes(*last_changes),
            em.finished,
            em.ascent.point.log_risk,
            batch.duration,
            batch.event,
        )
        # For Lightning's callbacks to monitor. `self.log` is slow, and would round to float32.
        self.trainer.callback_metrics["log_likelihood"] = em.ascent.point.statistics.log_likelihood
        # Stepping Lightning's stand-in optimizer advances `global_step`, which checkpoints need.
        self.optimizers().step()  # type: ignore[union-attr]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["em"] = self._state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.em, self._state = None, checkpoint["em"]
