"""A saved model: one safetensors file, with the record in its header. There is no pickle."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from torchfjm.errors import InputError
from torchfjm.folders import locked
from torchfjm.parts import BUILT_IN, HOW_TO_ADD, OWN_FAMILIES
from torchfjm.results.migrations import FORMAT_VERSION, migrate
from torchfjm.results.network import Network
from torchfjm.results.record import ForecasterRecord, Record
from torchfjm.storage import exists, replacing

FILE_NAME = "model.safetensors"


def write_model(
    folder: Path, record: Record | ForecasterRecord, tensors: dict[str, Tensor]
) -> None:
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    text = record.model_dump_json()
    header = {
        "format_version": str(FORMAT_VERSION),
        "record": text,
        "sha256": _digest(text, tensors),
    }
    with replacing(folder / FILE_NAME) as temporary:
        temporary.write_bytes(save(tensors, header))


def tensors_of(model: nn.Module, network: Network | None) -> dict[str, Tensor]:
    tensors = {f"model.{name}": value for name, value in model.state_dict().items()}
    return tensors | {f"network.{x}": y for x, y in (network.weights if network else {}).items()}


@contextmanager
def room_for_model(folder: Path, overwrite: bool) -> Iterator[None]:
    with locked(folder):
        if exists(folder / FILE_NAME) and not overwrite:
            raise InputError(
                f"{folder} already holds a saved model. Choose another folder, or pass "
                "overwrite=True."
            )
        yield


def read_model(place: Path) -> tuple[Record | ForecasterRecord, dict[str, Tensor]]:
    """From the file, or from the folder that holds it."""
    path = place if place.is_file() else place / FILE_NAME
    if not path.is_file():
        raise InputError(
            f"There is no saved model at {place}. Give a finished run's folder, or one that "
            "Fit.save wrote."
        )
    try:
        with safe_open(path, "pt") as file:
            header = file.metadata() or {}
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
        version, text = int(header["format_version"]), header["record"]
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: permission denied. Ask for access.") from error
    except (SafetensorError, OSError, KeyError, ValueError) as error:
        raise damaged(path, "it cannot be read") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this torchfjm reads up to "
            f"{FORMAT_VERSION}. Upgrade torchfjm."
        )
    if version < 1 or header.get("sha256") != _digest(text, tensors):
        raise damaged(path, "its checksum does not match")
    try:
        record = json.loads(text)
        migrate(version, record, tensors)
        found = (Record if "counts" in record else ForecasterRecord).model_validate(record)
    except (ValueError, KeyError) as error:
        if unknown := re.search(
            r"model\.(families cannot be|association cannot have) ('\w+')", str(error)
        ):
            raise InputError(f"{path} uses the part {unknown[2]}. {HOW_TO_ADD}") from None
        raise damaged(path, "its description is not valid") from error
    for name in set(found.own_families) - OWN_FAMILIES.keys():
        raise InputError(f"{path} uses the part {name!r}. {HOW_TO_ADD}")
    hidden = OWN_FAMILIES.keys() - set(found.own_families)
    families = {x: BUILT_IN * (name in hidden) + name for x, name in found.model.families.items()}
    model = found.model.model_copy(update={"families": families})
    return found.model_copy(update={"model": model}), tensors


def damaged(path: Path, sign: str) -> InputError:
    return InputError(f"The saved model {path} is damaged: {sign}. Restore a copy, or fit again.")


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(f"{name}{list(tensors[name].shape)}".encode())
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
