"""A network between the markers' curves and the hazard."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchfjm.nn.events.rows import Rows
from torchfjm.nn.predictors.mixed import MixedModel


class NeuralAssociation(nn.Module):
    """A network's function of the markers' values, their slopes and the covariates, as a log risk.

    It is added to the model's linear log hazard. Add it with `JointModel.with_association`, which
    needs a smooth baseline, and train it with `GradientModule`.

    Args:
        network: From features (..., 2 × outcome + term) to a log risk (..., 1), or (..., cause).
            The features are each outcome's current value, then each one's slope, and then the
            covariates. All are standardised, and a slope is the change over the whole domain.

    Examples:
        >>> from torch import nn
        >>> network = nn.Sequential(nn.Linear(2 + 2 + 2, 16), nn.SiLU(), nn.Linear(16, 1))
        >>> model = torchfjm.training.build_model(cohort, baseline="spline")
        >>> model = model.with_association(torchfjm.nn.NeuralAssociation(network))
        >>> model(torchfjm.nn.Batch.from_cohort(cohort.subset(cohort.ids <= 5))).shape
        torch.Size([5])
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: Tensor) -> Tensor:
        """The network's log risk.

        Args:
            features: The values, the slopes and the covariates: (..., 2 × outcome + term).

        Returns:
            A tensor (..., 1) or (..., cause), in the dtype of the features.

        Examples:
            >>> neural = torchfjm.nn.NeuralAssociation(torch.nn.Linear(6, 1))
            >>> neural(torch.zeros(4, 15, 6)).shape
            torch.Size([4, 15, 1])
        """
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
        """The network's inputs (subject, node, row, 2 × outcome + term).

        `curves` are (outcome, basis, effect), and a subject's effects at a point are `columns`
        (subject, effect, axis) times its `nodes` (subject, node, axis).
        """
        if (functions := rows.inputs) is None:
            functions = torch.stack([mixed.basis(rows.time), mixed.basis.slope(rows.time)], 2)
        lines = torch.einsum("srkb,jbc,sca->sarkj", functions[:, :, -2:], curves, columns)
        markers = (nodes @ lines.flatten(2)).unflatten(2, (rows.time.shape[1], -1))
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
