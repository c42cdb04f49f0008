"""The model as torch modules, for use in any training loop. Nothing here imports Lightning."""

from torchfjm.data.batch import Batch, Changes
from torchfjm.data.loading import SubjectDataset, collate
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.cox.head import CoxHead
from torchfjm.nn.families.continuous import Continuous, Gaussian, Student
from torchfjm.nn.families.curvilinear import Curvilinear
from torchfjm.nn.families.discrete import Bernoulli, NegativeBinomial, Ordinal, Poisson
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.serial import SerialGaussian
from torchfjm.nn.joint import JointModel
from torchfjm.nn.predictors.association import Association, Curves, Scores
from torchfjm.nn.predictors.features import CurveFeature
from torchfjm.nn.predictors.lines import RandomLines
from torchfjm.nn.predictors.mfmm import MFMM
from torchfjm.nn.predictors.neural import NeuralAssociation
from torchfjm.nn.registry import register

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
    "Curvilinear",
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
