"""A network between the markers' curves and the hazard."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchfjm.nn.hazard.rows import Rows
from torchfjm.nn.trajectories.mixed import MixedModel


class NeuralAssociation(nn.Module):
    """f(m(t), m'(t), z(t)): a log risk of any shape, which is added to the model's linear one.

    Add it with `JointModel.with_association`, and train it with `GradientModule`.

    Args:
        network: From features (..., 2 × outcome + term) to a log risk (..., 1), or (..., cause).
            The features are each outcome's current value, then each one's slope, and then the
            covariates. All are standardised, and a slope is the change over the whole domain.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: Tensor) -> Tensor:
        """The network's log risk (..., 1 or cause), in the dtype of the features."""
        like = next(self.network.parameters(), features)
        log_risk = self.network(features.to(like.dtype)).to(features.dtype)
        if log_risk.shape[:-1] != features.shape[:-1]:
            raise ValueError(
                f"From features of shape {tuple(features.shape)}, the network gave "
                f"{tuple(log_risk.shape)}. It must keep every axis but the last."
            )
        return log_risk

    @staticmethod
    def features(
        mixed: MixedModel, curves: Tensor, rows: Rows, columns: Tensor, nodes: Tensor
    ) -> Tensor:
        """(subject, node, row, feature), from the `curves` (outcome, basis, column)."""
        functions = torch.stack([mixed.basis(rows.time), mixed.basis.slope(rows.time)], 2)
        lines = torch.einsum("srkb,jbc,sca->sarkj", functions, curves, columns).flatten(2)
        markers = (nodes @ lines).unflatten(2, (rows.time.shape[1], -1))
        covariates = rows.covariates.take_along_dim(rows.episode[..., None], 1)
        return torch.cat([markers, covariates[:, None].expand(-1, nodes.shape[1], -1, -1)], 3)


@contextmanager
def evaluating(network: nn.Module | None) -> Iterator[None]:
    """With no dropout or batch statistics, and then with each part back in its own mode."""
    modes = {} if network is None else {part: part.training for part in network.modules()}
    try:
        for part in modes:
            part.training = False
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
