"""The model as torch modules, for use in any training loop. Nothing here imports Lightning."""

from torchfjm.data.batch import Batch, Changes
from torchfjm.data.loading import SubjectDataset, collate
from torchfjm.nn.hazard.cox import CoxHead
from torchfjm.nn.joint import JointModel
from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.nn.trajectories.mfmm import MFMM

__all__ = [
    "MFMM",
    "Batch",
    "Changes",
    "CoxHead",
    "JointModel",
    "SplineBasis",
    "SubjectDataset",
    "collate",
]
