"""How good risks and forecasts are. NumPy only."""

from torchfjm.metrics.accuracy import auc, brier_score
from torchfjm.metrics.bootstrap import Interval, bootstrap_interval
from torchfjm.metrics.ranking import concordance
from torchfjm.metrics.reliability import Calibration, calibration
from torchfjm.metrics.survival import Incidence, incidence

__all__ = [
    "Calibration",
    "Incidence",
    "Interval",
    "auc",
    "bootstrap_interval",
    "brier_score",
    "calibration",
    "concordance",
    "incidence",
]
