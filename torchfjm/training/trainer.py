"""The Trainer behind `torchfjm.fit`: quiet, and honest about signals."""

import inspect
import signal
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers import Logger, TensorBoardLogger
from pytorch_lightning.plugins.environments import ClusterEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchfjm.code import instantiate
from torchfjm.errors import InputError, suggest
from torchfjm.training.callbacks import StopWhenFinished
from torchfjm.training.data import NO_FLOAT64
from torchfjm.training.launch import check_processes, choose_environment
from torchfjm.training.process_state import keeping_handlers, taking_turns
from torchfjm.training.progress import IterationBar

NOT_FOR_EM = {
    "accumulate_grad_batches",
    "fast_dev_run",
    "gradient_clip_algorithm",
    "gradient_clip_val",
    "limit_train_batches",
    "overfit_batches",
}


def check_settings(settings: Mapping[str, Any], by_gradient: bool = False) -> None:
    """Refuse what Lightning does not know, and what would spoil the fit."""
    known = inspect.signature(Trainer).parameters
    for key in settings.keys() - known.keys():
        raise InputError(f"Unknown key 'trainer.{key}'. {suggest(key, known)}")
    if settings.get("precision", 64) not in (64, "64", "64-true"):
        raise InputError("EM needs float64. Leave trainer.precision out.")
    if _is_apple_gpu(settings.get("accelerator")):
        raise InputError(f"{NO_FLOAT64} Set trainer.accelerator to cpu, or leave it out.")
    for key in () if by_gradient else settings.keys() & NOT_FOR_EM:
        raise InputError(f"trainer.{key} does not apply to EM. Leave it out.")
    if 0 in (settings.get("max_epochs"), settings.get("max_steps")):
        raise InputError("The trainer's limits allow no iteration. Leave them out.")
    if any(word in str(settings.get("strategy")) for word in ("spawn", "fork", "notebook")):
        raise InputError("That trainer.strategy would leave the fit in other processes. Use ddp.")


def _is_apple_gpu(accelerator: object) -> bool:
    if accelerator == "gpu":
        return sys.platform == "darwin" or MPSAccelerator.is_available()
    return accelerator == "mps" or isinstance(accelerator, MPSAccelerator)


@taking_turns()
def make_trainer(
    settings: Mapping[str, Any],
    callbacks: Sequence[Callback] = (),
    tensorboard: Path | None = None,
    first_iteration: int = 1,
) -> Trainer:
    """A Trainer that stops when EM does. `settings` are Lightning's own arguments."""
    settings = dict(instantiate(dict(settings)))
    # The model is float64 already, and Lightning would change every thread's default type.
    settings.pop("precision", None)
    several = uses_several_processes(settings)
    if several:
        settings.setdefault("strategy", "ddp")
    elif str(settings.get("strategy")).startswith("ddp"):
        del settings["strategy"]  # it would take its rank from a launcher's variables
    every = [StopWhenFinished(), *callbacks]
    if settings.pop("enable_progress_bar", True):
        every.append(IterationBar())
    if settings.get("accelerator", "auto") == "auto":  # which would pick Apple's float32-only GPU
        settings["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    defaults: dict[str, Any] = {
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
        given = settings.pop("callbacks", None) or []
        every += [given] if isinstance(given, Callback) else given
        if any(isinstance(x, Checkpoint) for x in every):
            defaults["enable_checkpointing"] = True
        _require_kind("callbacks", every, Callback)
        if not isinstance(loggers := settings.get("logger") or False, bool):
            _require_kind("logger", loggers if isinstance(loggers, Iterable) else [loggers], Logger)
        settings["plugins"] = _with_environment(settings, several)
        trainer = Trainer(**(defaults | settings), callbacks=every)
    except (MisconfigurationException, ValueError, TypeError, AttributeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"Lightning refused the trainer section: {reason:.300}") from error
    check_processes(trainer)
    # Under SLURM, Lightning would load any hpc_ckpt_*.ckpt in the working directory. This says
    # that the caller has chosen the checkpoint, which is none. No public setting does so.
    trainer._checkpoint_connector._user_managed = True
    return trainer


def _require_kind(key: str, values: Iterable[Any], kind: type) -> None:
    for value in values:
        if not isinstance(value, kind):
            raise TypeError(
                f"trainer.{key} holds {value!r:.60}, which is no {kind.__name__}. In a config, "
                "give each one's class_path and init_args."
            )


def _with_environment(settings: Mapping[str, Any], several: bool) -> list[Any]:
    """The user's plugins, and a cluster environment unless the user has brought one."""
    given = settings.get("plugins") or []
    plugins = list(given) if isinstance(given, Iterable) else [given]
    brought = [*plugins, getattr(settings.get("strategy"), "cluster_environment", None)]
    if any(isinstance(each, ClusterEnvironment) for each in brought):
        return plugins
    return [*plugins, choose_environment(several)]


def uses_several_processes(settings: Mapping[str, Any]) -> bool:
    devices = settings.get("devices", 1)
    count = len(devices) if isinstance(devices, list) else devices
    if devices == "auto":
        count = 1 if settings.get("accelerator") == "cpu" else max(1, torch.cuda.device_count())
    return count not in (1, "1") or settings.get("num_nodes", 1) != 1


def train(
    trainer: Trainer, module: Any, data: Any, held_out: Any = None, checkpoint: Path | None = None
) -> None:
    """Fit. Ctrl-C raises KeyboardInterrupt and SIGTERM exits with 143, as without Lightning."""
    try:
        # After Ctrl-C, Lightning ignores SIGINT, and undoes that only if its loop had begun.
        with keeping_handlers(signal.SIGINT, signal.SIGTERM):
            trainer.fit(module, data, held_out, ckpt_path=checkpoint, weights_only=True)
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if not trainer.received_sigterm:
            raise
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)
