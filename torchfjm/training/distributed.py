"""The processes of `torch.distributed`, as a group that shares a cohort."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfjm.parallel import Processes


class ProcessGroup(Processes):
    """The default group, which Lightning has started."""

    def add_up(self, tensors: Sequence[Tensor]) -> None:
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        torch.distributed.all_reduce(flat)
        for tensor, part in zip(tensors, flat.split([x.numel() for x in tensors]), strict=True):
            tensor.copy_(part.view_as(tensor))

    def agree(self, tensor: Tensor) -> Tensor:
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        torch.distributed.broadcast(tensor, 0)
        return tensor


def processes_of(world_size: int) -> Processes:
    return ProcessGroup() if world_size > 1 else Processes()
