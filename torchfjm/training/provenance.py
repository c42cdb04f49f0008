"""The guard that keeps a user's own Trainer from loading the checkpoint of another fit."""

import hashlib
from collections.abc import Sized
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment
from torch.utils.data import Subset

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.data.loading import SubjectDataset
from torchfjm.errors import InputError
from torchfjm.nn.predictors.outputs import weights_digest
from torchfjm.training import slurm
from torchfjm.training.data import CohortDataModule

KEY = "provenance"
FIXED_BY_DATA = ("center", "spread", "domain", "knots", "times", "strata", "span")
"""The buffers that the data and the basis decide, and that EM leaves alone."""


class Provenance:
    """Writes what an `EMModule` is fitting into Lightning's checkpoints, and compares on loading.

    A run's own checkpoint.pt does not pass through a Trainer, and has `Resumable`'s fingerprint.
    """

    def __init__(self) -> None:
        self.data: str | None = None
        """A hash of the data that the module's state came from."""

    def stamp(self, module: Any, checkpoint: dict[str, Any]) -> None:
        """Add the data and options to a checkpoint that is being saved."""
        if "state_dict" in checkpoint:
            checkpoint[KEY] = {"data": self.data, "options": _options(module)}

    def check_checkpoint(self, module: Any, checkpoint: dict[str, Any]) -> None:
        """Refuse a checkpoint of another fit. Call this before its weights replace the model's."""
        if "state_dict" not in checkpoint:
            return
        stamp, trainer = checkpoint.get(KEY), module._trainer
        _is_adopted(module, checkpoint)
        if trainer is not None and not _same_frame(module.state_dict(), checkpoint["state_dict"]):
            raise _foreign(module, "other data or another model")
        stamp = stamp or {"data": None, "options": {}}
        for name, value in _options(module).items():
            if stamp["options"].get(name, value) != value:
                raise _foreign(module, f"another value of {name}")
        cohort = _cohort_of(module)
        if cohort and stamp["data"] not in (None, cohort.portable_digest(), cohort.digest()):
            raise _foreign(module, "other data")
        self.data = cohort.portable_digest() if cohort else stamp["data"]

    def check_batch(self, module: Any, batch: Batch) -> None:
        """Note the data before the first iteration, and refuse them if the state is of others."""
        cohort = _cohort_of(module)
        digest = cohort.portable_digest() if cohort else _batch_digest(module, batch)
        if self.data not in (None, digest) and not (cohort and self.data == cohort.digest()):
            raise _foreign(module, "other data")
        self.data = digest


class JobStamp:
    """Keeps a `GradientModule` from the checkpoint that Lightning finds by itself under SLURM.

    One that is given as `ckpt_path` may be of other data, as for fine-tuning.
    """

    def __init__(self, network: torch.nn.Module | None) -> None:
        self.first_weights = "" if network is None else weights_digest(network)

    def add(self, module: Any, checkpoint: dict[str, Any], options: dict[str, Any]) -> None:
        checkpoint[KEY] = self._of(module, options) | {"job": slurm.job_id()}

    def check(self, module: Any, checkpoint: dict[str, Any], options: dict[str, Any]) -> None:
        if not _is_adopted(module, checkpoint):
            return
        stamp, ours = checkpoint[KEY], self._of(module, options)
        if not _same_frame(module.state_dict(), checkpoint["state_dict"]):
            raise _foreign(module, "other data or another model")
        if stamp["job"] in (None, slurm.job_id()):  # a network need not be seeded
            del ours["first weights"]
        for name in (name for name, value in ours.items() if stamp.get(name) != value):
            raise _foreign(module, f"other {name}")

    def _of(self, module: Any, options: dict[str, Any]) -> dict[str, Any]:
        source = module._trainer.fit_loop._data_source
        loader = module._trainer.train_dataloader or (source.is_defined() and source.dataloader())
        data = _dataset_digest(getattr(loader, "dataset", None))
        return {"data": data, "hyperparameters": options, "first weights": self.first_weights}


def _is_adopted(module: Any, checkpoint: dict[str, Any]) -> bool:
    """Whether Lightning may have picked this checkpoint up. One with no stamp is then refused."""
    path = Path(str(module._trainer and module._trainer.ckpt_path))
    is_adopted = path.name.startswith("hpc_ckpt_") and SLURMEnvironment.detect()
    if is_adopted and KEY not in checkpoint:
        raise InputError(
            f"{path} does not say which fit wrote it, and under SLURM Lightning loads any such "
            "file. Delete it. If it is this fit's own, rename it and give it as ckpt_path."
        )
    return is_adopted


def _dataset_digest(dataset: Any) -> str:
    if isinstance(dataset, Subset):
        chosen = hashlib.sha256(str(list(map(int, dataset.indices))).encode()).hexdigest()
        return _dataset_digest(dataset.dataset) + chosen
    if isinstance(dataset, SubjectDataset):
        return dataset._cohort.portable_digest()
    return str(len(dataset)) if isinstance(dataset, Sized) else ""


def _options(module: Any) -> dict[str, Any]:
    """All that decides the path of EM. The limit on iterations may be raised."""
    model = module.model
    return module.options.model_dump(mode="json", exclude={"max_iterations"}) | {
        "smoothing": module.smoothing,
        "association": [model.association.names[at] for at in model.association.linked],
        "kind": f"{type(model.mfmm).__name__} with {type(model.head.baseline).__name__}",
    }


def _same_frame(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """What can be told from the weights, which is all that a checkpoint with no stamp allows."""
    for name in ours.keys() & theirs.keys():
        mine, other = ours[name].cpu(), theirs[name].cpu()
        if mine.shape != other.shape:
            return False
        fixed = name.rpartition(".")[2] in FIXED_BY_DATA
        if fixed and not torch.allclose(mine, other.to(mine.dtype), rtol=1e-9, atol=1e-12):
            return False
    return True


def _cohort_of(module: Any) -> Cohort | None:
    data = getattr(module._trainer, "datamodule", None)
    return data.cohort if isinstance(data, CohortDataModule) else None


def _batch_digest(module: Any, batch: Batch) -> str:
    digest = hashlib.sha256()
    for tensor in (*batch._replace(changes=None), *(batch.changes or ())):
        if tensor is not None:
            digest.update(tensor.cpu().contiguous().numpy().data)
    shares = [digest.hexdigest()] * module.trainer.world_size
    if len(shares) > 1:
        torch.distributed.all_gather_object(shares, shares[0])
    return "".join(shares)


def _foreign(module: Any, difference: str) -> InputError:
    path = module._trainer and module._trainer.ckpt_path
    return InputError(
        f"The checkpoint{f' {path}' if path else ''} is of a fit with {difference}, so this fit "
        "cannot carry on from it. Remove it, and give each fit its own default_root_dir."
    )
