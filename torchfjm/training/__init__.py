"""The Lightning layer: EM as a LightningModule, its data module, and callbacks for any Trainer."""

from torchfjm.estimation.design import build_model
from torchfjm.training.callbacks import (
    LogConcordance,
    LogConvergence,
    LogParameters,
    StopWhenFinished,
)
from torchfjm.training.data import CohortDataModule
from torchfjm.training.module import EMModule
from torchfjm.training.progress import IterationBar

__all__ = [
    "CohortDataModule",
    "EMModule",
    "IterationBar",
    "LogConcordance",
    "LogConvergence",
    "LogParameters",
    "StopWhenFinished",
    "build_model",
]
