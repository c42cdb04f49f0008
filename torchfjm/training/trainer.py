"""The Trainer behind `torchfjm.fit`: quiet, and honest about signals."""

import inspect
import logging
import signal
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningDataModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchfjm.errors import InputError, suggest
from torchfjm.training.callbacks import StopWhenFinished
from torchfjm.training.progress import IterationBar

NOT_FOR_EM = {
    "accumulate_grad_batches",
    "fast_dev_run",
    "gradient_clip_algorithm",
    "gradient_clip_val",
    "limit_train_batches",
    "overfit_batches",
}


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse what Lightning does not know, and what would spoil EM."""
    known = inspect.signature(Trainer).parameters
    for key in settings.keys() - known.keys():
        raise InputError(f"Unknown key 'trainer.{key}'. {suggest(key, known)}")
    if settings.get("precision", 64) not in (64, "64", "64-true"):
        raise InputError("EM needs float64. Leave trainer.precision out.")
    for key in settings.keys() & NOT_FOR_EM:
        raise InputError(f"trainer.{key} does not apply to EM. Leave it out.")
    if 0 in (settings.get("max_epochs"), settings.get("max_steps")):
        raise InputError("The trainer's limits allow no iteration. Leave them out.")
    if any(word in str(settings.get("strategy")) for word in ("spawn", "fork", "notebook")):
        raise InputError("That trainer.strategy would leave the fit in other processes. Use ddp.")


def make_trainer(
    settings: Mapping[str, Any],
    callbacks: Sequence[Callback] = (),
    tensorboard: Path | None = None,
    first_iteration: int = 1,
) -> Trainer:
    """A Trainer that stops when EM does. `settings` are Lightning's own arguments."""
    settings = dict(settings)
    if uses_several_processes(settings):
        settings.setdefault("strategy", "ddp")
    every = [StopWhenFinished(), *callbacks]
    if settings.pop("enable_progress_bar", True):
        every.append(IterationBar())
    if settings.get("accelerator", "auto") == "auto":  # which would pick Apple's float32-only GPU
        settings["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    defaults = {
        "devices": 1,
        "use_distributed_sampler": False,
        "max_epochs": -1,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        # After a kill, the log may be ahead of the checkpoint. `purge_step` hides that part.
        "logger": tensorboard is not None
        and TensorBoardLogger(
            tensorboard, "", "", default_hp_metric=False, purge_step=first_iteration
        ),
    }
    try:
        every += settings.pop("callbacks", None) or []
        with _quietly():
            return Trainer(**(defaults | settings), callbacks=every)
    except (MisconfigurationException, ValueError, TypeError, AttributeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"Lightning refused the trainer section: {reason:.300}") from error


def uses_several_processes(settings: Mapping[str, Any]) -> bool:
    devices = settings.get("devices", 1)
    count = len(devices) if isinstance(devices, list) else devices
    if devices == "auto":
        count = 1 if settings.get("accelerator") == "cpu" else max(1, torch.cuda.device_count())
    return count not in (1, "1") or settings.get("num_nodes", 1) != 1


def train(trainer: Trainer, module: Any, data: LightningDataModule) -> None:
    """Fit. Ctrl-C raises KeyboardInterrupt and SIGTERM exits with 143, as without Lightning."""
    try:
        with _quietly():
            trainer.fit(module, datamodule=data)
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if not trainer.received_sigterm:
            raise
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def _quietly() -> Iterator[None]:
    """Without Lightning's device lines, tips and advice about optimizers and loaders."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
