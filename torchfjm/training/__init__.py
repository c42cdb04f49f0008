"""The Lightning layer: EM and gradient training as LightningModules, and their callbacks."""

from torchfjm.specify.build import build_model
from torchfjm.training.callbacks import (
    LogConcordance,
    LogConvergence,
    LogParameters,
    StopWhenFinished,
)
from torchfjm.training.data import CohortDataModule
from torchfjm.training.gradient import GradientModule
from torchfjm.training.module import EMModule
from torchfjm.training.progress import IterationBar

__all__ = [
    "CohortDataModule",
    "EMModule",
    "GradientModule",
    "IterationBar",
    "LogConcordance",
    "LogConvergence",
    "LogParameters",
    "StopWhenFinished",
    "build_model",
]
