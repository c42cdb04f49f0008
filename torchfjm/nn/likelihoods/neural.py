"""The sampled likelihood, with a network's log risk at every node and row.

The points are placed by the linear part of the hazard, and their weights take in the network's.
"""

from typing import Any

import torch
from torch import Tensor

from torchfjm.nn.hazard.rows import Rows
from torchfjm.nn.integrate.sampling import ImportanceSampling
from torchfjm.nn.likelihoods.sampled import SampledLikelihood

TRAINING_POINTS, FORECAST_POINTS = 64, 256


class NeuralLikelihood(SampledLikelihood):
    """For a model with a `NeuralAssociation`."""

    @staticmethod
    def rule(level: int) -> Any:
        return ImportanceSampling(TRAINING_POINTS)

    @staticmethod
    def forecast_rule() -> Any:
        return ImportanceSampling(FORECAST_POINTS)

    def _beyond_lines(self, rows: Rows, columns: Tensor, nodes: Tensor) -> Tensor | None:
        neural, n_causes = self.model.neural, self.model.n_causes
        assert neural is not None
        log_risk = neural(neural.features(self.model.mfmm, self.curves, rows, columns, nodes))
        if log_risk.shape[-1] not in (1, n_causes):
            raise ValueError(
                f"The network must give 1 or {n_causes} values, not {log_risk.shape[-1]}."
            )
        return torch.broadcast_to(log_risk.mT, (*nodes.shape[:2], n_causes, log_risk.shape[2]))
