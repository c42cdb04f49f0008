"""Values that pass from one process to another through a file in memory."""

import os
import pickle
from typing import IO, Any

import torch
from torch import Tensor

MOST_KEPT = 2**23
"""The bytes that a mailbox may keep for its next value, which saves finding new pages."""


class Mailbox:
    """It holds one value, for one reader. Forks that are made later share it."""

    def __init__(self) -> None:
        self.file = os.fdopen(os.memfd_create("torchfjm"), "r+b", buffering=0)

    def put(self, value: Any) -> None:
        self.file.seek(0)
        with os.fdopen(self.file.fileno(), "wb", closefd=False) as file:
            _Packer(file).dump(value)

    @torch.inference_mode(False)
    def get(self) -> Any:
        self.file.seek(0)
        with os.fdopen(self.file.fileno(), "rb", closefd=False) as file:
            value = pickle.load(file)
            if file.tell() > MOST_KEPT:
                self.file.truncate(0)
        return value

    def close(self) -> None:
        self.file.close()


class _Storage:
    def __init__(self, tensor: Tensor) -> None:
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        self.array = tensor.as_strided((size,), (1,), 0).numpy()

    def __reduce__(self) -> tuple[Any, ...]:
        return _aligned, (self.array,)


def _aligned(array: Any) -> Tensor:
    return torch.from_numpy(array).clone()


class _Packer(pickle.Pickler):
    """Far quicker than torch's pickles. Strides and alignment stay, since they affect rounding."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.storages: dict[tuple[int, torch.dtype], _Storage] = {}

    def reducer_override(self, x: Any) -> Any:
        if type(x) is not Tensor or x.requires_grad or x.layout != torch.strided or not x.numel():
            return NotImplemented
        if (key := (x.untyped_storage().data_ptr(), x.dtype)) not in self.storages:
            self.storages[key] = _Storage(x)
        return torch.as_strided, (self.storages[key], x.shape, x.stride(), x.storage_offset())
