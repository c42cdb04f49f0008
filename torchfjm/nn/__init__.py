"""The model as torch modules, for use in any training loop. Nothing here imports Lightning."""

from torchfjm.data.batch import Batch, Changes
from torchfjm.data.loading import SubjectDataset, collate
from torchfjm.nn.families.continuous import Continuous, Gaussian, Student
from torchfjm.nn.families.discrete import Bernoulli, NegativeBinomial, Ordinal, Poisson
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.serial import SerialGaussian
from torchfjm.nn.hazard.association import Association, Curves, Scores
from torchfjm.nn.hazard.cox import CoxHead
from torchfjm.nn.hazard.features import CurveFeature
from torchfjm.nn.hazard.neural import NeuralAssociation
from torchfjm.nn.joint import JointModel
from torchfjm.nn.registry import register
from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.nn.trajectories.lines import RandomLines
from torchfjm.nn.trajectories.mfmm import MFMM

__all__ = [
    "MFMM",
    "Association",
    "Batch",
    "Bernoulli",
    "Changes",
    "Continuous",
    "CoxHead",
    "CurveFeature",
    "Curves",
    "Family",
    "Gaussian",
    "JointModel",
    "NegativeBinomial",
    "NeuralAssociation",
    "Ordinal",
    "Poisson",
    "RandomLines",
    "Scores",
    "SerialGaussian",
    "SplineBasis",
    "Student",
    "SubjectDataset",
    "collate",
    "register",
]
