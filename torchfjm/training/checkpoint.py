"""The checkpoint that lets a stopped run carry on."""

import io
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

from torchfjm.errors import InputError
from torchfjm.storage import exists, replacing

SECONDS_BETWEEN = 30


class Resumable(Callback):
    """Saves EM's state now and then, at the end, and when the fit is interrupted.

    `fingerprint` identifies the data and options, so that no other fit resumes from it.
    """

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path, self.fingerprint = path, fingerprint
        self.saved_at = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if time.monotonic() - self.saved_at > SECONDS_BETWEEN:
            self._save(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._save(trainer, pl_module)

    def _save(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            checkpoint = {"fingerprint": self.fingerprint}
            module.on_save_checkpoint(checkpoint)
            content = io.BytesIO()  # given a file, torch reports a full disk as a RuntimeError
            torch.save(checkpoint, content)
            with replacing(self.path) as temporary:
                temporary.write_bytes(content.getvalue())
        self.saved_at = time.monotonic()


class ResumableEpochs(Resumable):
    """Keeps Lightning's whole checkpoint, which only the end of an epoch allows."""

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["fingerprint"] = self.fingerprint

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        """The last whole epoch has been saved."""

    def _save(self, trainer: Trainer, module: Any) -> None:
        with replacing(self.path) as temporary:
            trainer.save_checkpoint(temporary)


def restore(module: Any, path: Path, fingerprints: Sequence[str]) -> None:
    """Load the checkpoint into `module`, if there is one. It must have one of the fingerprints."""
    if checkpoint := read_own_checkpoint(path, fingerprints):
        module.on_load_checkpoint(checkpoint)


def read_own_checkpoint(path: Path, fingerprints: Sequence[str]) -> dict[str, Any]:
    if (checkpoint := read_checkpoint(path)) and checkpoint["fingerprint"] not in fingerprints:
        raise InputError(
            f"The run in {path.parent} had other data or options, so it cannot be resumed with "
            "these. Restore them, or choose another --output."
        )
    return checkpoint


def read_checkpoint(path: Path) -> dict[str, Any]:
    """What `Resumable` saved, which is empty if it saved nothing."""
    if not exists(path):
        return {}
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        return checkpoint | {"fingerprint": str(checkpoint["fingerprint"])}
    except PermissionError as error:
        raise InputError(
            f"Cannot read the checkpoint {path}: {error.strerror}. Get access to it, or choose "
            "another --output."
        ) from error
    except Exception as error:  # torch raises half a dozen types for a damaged file
        raise InputError(
            f"The checkpoint {path} is damaged. Start again with --overwrite."
        ) from error
